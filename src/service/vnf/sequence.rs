//! Tells lost, late and repeated datagrams by their sequence numbers, which wrap.

use std::collections::VecDeque;

/// A datagram that is missing from an older gap is lost for good.
const GAPS: usize = 32;

#[derive(Debug, PartialEq)]
pub(super) enum Arrival<B> {
    /// The newest so far, with so many missing before it.
    Newest(u32),
    /// One that was missing, and where its loss was booked.
    Late(B),
    /// It came before, or is too old to tell.
    Old,
}

/// A run of missing datagrams.
struct Gap<B> {
    first: u32,
    count: u32,
    booking: B,
}

pub(super) struct Sequence<B> {
    newest: u32,
    /// The newest first.
    gaps: VecDeque<Gap<B>>,
}

impl<B: Copy> Sequence<B> {
    pub fn after(newest: u32) -> Self {
        Self {
            newest,
            gaps: VecDeque::new(),
        }
    }

    /// `booking` is for the gap before this datagram, if there is one.
    pub fn arrive(&mut self, number: u32, booking: B) -> Arrival<B> {
        let ahead = number.wrapping_sub(self.newest);
        if ahead.cast_signed() > 0 {
            self.remember(self.newest.wrapping_add(1), ahead - 1, booking);
            self.newest = number;
            return Arrival::Newest(ahead - 1);
        }
        let place = (self.gaps.iter()).position(|gap| number.wrapping_sub(gap.first) < gap.count);
        let Some(Gap {
            first,
            count,
            booking,
        }) = place.and_then(|it| self.gaps.remove(it))
        else {
            return Arrival::Old;
        };
        let before = number.wrapping_sub(first);
        self.remember(first, before, booking);
        self.remember(number.wrapping_add(1), count - before - 1, booking);
        Arrival::Late(booking)
    }

    /// How many datagrams ago this number was the newest.
    pub fn age_of(&self, number: u32) -> u32 {
        self.newest.wrapping_sub(number)
    }

    fn remember(&mut self, first: u32, count: u32, booking: B) {
        if count > 0 {
            self.gaps.truncate(GAPS - 1);
            self.gaps.push_front(Gap {
                first,
                count,
                booking,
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
