//! The time of day for a forwarding thread, from the cycle counter. Asking the system for it may
//! take a system call.

use std::sync::OnceLock;
use std::time::{Duration, Instant, SystemTime};

use super::cycles;

/// The counter's rate is measured over at least this long, and better as the switch runs on.
const FIRST_MEASUREMENT: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    cycles: u64,
    ns: u64,
    ns_per_cycle: f64,
}

impl Clock {
    /// A clock that is right now. `None` where there is no cycle counter.
    pub fn set() -> Option<Self> {
        static FIRST: OnceLock<Option<(u64, Instant)>> = OnceLock::new();
        let (first_cycles, first) = (*FIRST.get_or_init(|| beside_the_counter(Instant::now)))?;
        std::thread::sleep(FIRST_MEASUREMENT.saturating_sub(first.elapsed()));
        let (cycles, (since_first, since_1970)) =
            beside_the_counter(|| (first.elapsed(), SystemTime::UNIX_EPOCH.elapsed()))?;
        Some(Self {
            cycles,
            ns: since_1970.unwrap_or_default().as_nanos() as u64,
            ns_per_cycle: since_first.as_nanos() as f64 / cycles.wrapping_sub(first_cycles) as f64,
        })
    }

    #[inline]
    pub fn now_ns(&self) -> u64 {
        self.ns_at(cycles::now().unwrap_or(self.cycles))
    }

    /// The time at which the counter read `cycles`.
    #[inline]
    pub fn ns_at(&self, cycles: u64) -> u64 {
        let elapsed = cycles.wrapping_sub(self.cycles) as i64;
        (self.ns).saturating_add_signed((elapsed as f64 * self.ns_per_cycle) as i64)
    }
}

/// Reads a time and the counter together: the quickest of a few tries, as any may be interrupted.
fn beside_the_counter<T>(read: impl Fn() -> T) -> Option<(u64, T)> {
    let tries = (0..4).filter_map(|_| Some((cycles::now()?, read(), cycles::now()?)));
    let (_, time, after) = tries.min_by_key(|(before, _, after)| after.wrapping_sub(*before))?;
    Some((after, time))
}
