//! Tells lost, late and repeated datagrams by their sequence numbers, which wrap.

use std::collections::VecDeque;

/// This many gaps are remembered. A datagram of an older gap is lost for good.
const MAX_GAPS: usize = 32;

#[derive(Debug, PartialEq)]
pub(super) enum Arrival<Place> {
    /// The newest so far, with so many missing before it.
    Newest(u32),
    /// One that was missing, and what its loss was charged to.
    Late(Place),
    /// It came before, or is too old to tell.
    Old,
}

/// A run of missing datagrams.
struct Gap<Place> {
    first: u32,
    count: u32,
    charged_to: Place,
}

pub(super) struct Sequence<Place> {
    newest: u32,
    /// The newest first.
    gaps: VecDeque<Gap<Place>>,
}

impl<Place: Copy> Sequence<Place> {
    pub fn after(newest: u32) -> Self {
        Self {
            newest,
            gaps: VecDeque::new(),
        }
    }

    /// If there is a gap before this datagram, its loss is `charged_to` that place.
    pub fn arrive(&mut self, number: u32, charged_to: Place) -> Arrival<Place> {
        let ahead = number.wrapping_sub(self.newest);
        if ahead.cast_signed() > 0 {
            self.remember(self.newest.wrapping_add(1), ahead - 1, charged_to);
            self.newest = number;
            return Arrival::Newest(ahead - 1);
        }
        let place = (self.gaps.iter()).position(|gap| number.wrapping_sub(gap.first) < gap.count);
        let Some(Gap {
            first,
            count,
            charged_to,
        }) = place.and_then(|it| self.gaps.remove(it))
        else {
            return Arrival::Old;
        };
        let before = number.wrapping_sub(first);
        self.remember(first, before, charged_to);
        self.remember(number.wrapping_add(1), count - before - 1, charged_to);
        Arrival::Late(charged_to)
    }

    /// Whether this number is in a gap.
    pub fn misses(&self, number: u32) -> bool {
        (self.gaps.iter()).any(|gap| number.wrapping_sub(gap.first) < gap.count)
    }

    /// How many datagrams ago this number was the newest.
    pub fn age_of(&self, number: u32) -> u32 {
        self.newest.wrapping_sub(number)
    }

    fn remember(&mut self, first: u32, count: u32, charged_to: Place) {
        if count > 0 {
            self.gaps.truncate(MAX_GAPS - 1);
            self.gaps.push_front(Gap {
                first,
                count,
                charged_to,
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Arrival::{Late, Newest, Old};
    use super::*;

    #[test]
    fn each_number_is_taken_once_across_the_wrap() {
        let mut sequence = Sequence::after(u32::MAX - 1);
        let arrivals = [2, 0, 0, u32::MAX, 2, 3, 1, u32::MAX - 1].map(|it| sequence.arrive(it, it));
        assert_eq!(
            arrivals,
            [
                Newest(3),
                Late(2),
                Old,
                Late(2),
                Old,
                Newest(0),
                Late(2),
                Old
            ]
        );
    }
}
