//! The time that a capture covers, although its clock may have been set while it ran.

use crate::query::units;

/// No capture falls silent for longer than this, so such a step is of the clock.
const MAX_STEP_NS: u64 = 90 * 86_400 * 1_000_000_000;
/// Further steps are taken for silences.
const MAX_STRETCHES: usize = 16;

/// Times between which the clock was not set.
#[derive(Clone, Copy, Default)]
struct Stretch {
    first: u64,
    last: u64,
    packets: u64,
}

impl Stretch {
    #[inline]
    fn is_near(&self, time: u64) -> bool {
        self.first
            .saturating_sub(time)
            .max(time.saturating_sub(self.last))
            <= MAX_STEP_NS
    }
}

#[derive(Default)]
pub(super) struct CaptureTime {
    /// That of the last packet comes first.
    stretches: Vec<Stretch>,
}

impl CaptureTime {
    #[inline]
    pub fn add(&mut self, time: u64) {
        if !self.stretches.first().is_some_and(|it| it.is_near(time)) {
            self.step_to(time);
        }
        let Stretch {
            first,
            last,
            packets,
        } = &mut self.stretches[0];
        (*first, *last, *packets) = (time.min(*first), time.max(*last), *packets + 1);
    }

    #[cold]
    fn step_to(&mut self, time: u64) {
        match self.stretches.iter().position(|it| it.is_near(time)) {
            Some(at) => self.stretches.swap(0, at),
            None if self.stretches.len() == MAX_STRETCHES => {}
            None => self.stretches.insert(
                0,
                Stretch {
                    first: time,
                    last: time,
                    packets: 0,
                },
            ),
        }
    }

    /// The earliest and the latest time so far.
    pub fn extremes(&self) -> (u64, u64) {
        let spans = self.stretches.iter().map(|it| (it.first, it.last));
        spans
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
            .unwrap_or_default()
    }

    /// As long as all stretches together, and ending with the one that has most packets. A clock
    /// that has not been set is early, so among equals that is the latest.
    pub fn without_steps(&self) -> (u64, u64) {
        let length =
            (self.stretches.iter()).fold(0u64, |sum, it| sum.saturating_add(it.last - it.first));
        let main = self.stretches.iter().max_by_key(|it| (it.packets, it.last));
        let end = main.map_or(0, |it| it.last).max(length);
        (end - length, end)
    }

    pub fn warning(&self, in_epochs: bool) -> Option<String> {
        let (first, last) = self.extremes();
        let (first, last) = (units::timestamp(first), units::timestamp(last));
        let outcome = match in_epochs {
            true => "rates over that step are too low, and --since or --until leaves it out",
            false => "the step is left out of the time and the rates",
        };
        (self.stretches.len() > 1).then(|| {
            format!("its times run from {first} to {last} with a step of months, as if the clock was set meanwhile; {outcome}")
        })
    }
}
