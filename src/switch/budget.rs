//! `--budget`: keeps a monitor within a share of a thread's cycles, by steering its sampler.
//!
//! Unused budget is saved up to a limit, so that a burst on a quiet thread is counted in full. Once
//! half of that is gone, each window may spend its own budget and a part of what is saved, and the
//! chance that a packet is counted moves by the ratio of that to what the last window spent. Under
//! a steady load it settles on one rate, which gives tighter bounds than switching between all and
//! nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::thread::Thread;
use crate::sys::cycles;

// Times are in cycles of the time-stamp counter: two to three million a millisecond.
const WINDOW: u64 = 4_000_000;
/// The budget of this much time can be saved, or owed.
const SAVINGS: f64 = 5e8;
/// What is saved or owed is spread over this much time.
const HORIZON: f64 = 1e8;
/// A batch that seems to take longer was interrupted, which is not the monitor's doing.
const MAX_BATCH: u64 = 400_000;
/// What the timing cannot see, by the switch's profile: the shim, the fence and the timing itself.
const UNTIMED_PER_BATCH: u64 = 100;
const UNTIMED_PER_PACKET: u64 = 8;
/// Sampling cannot cut the cost of the exact totals. Where that alone passes the budget, one packet
/// is still counted for this many cycles of budget, which takes a few hundredths of it.
const BUDGET_PER_SAMPLE: f64 = 10_000.0;

/// A monitor's governors, one for each thread.
pub(super) struct Budget {
    share: f64,
    /// With what each had spent when the epoch began.
    governors: BTreeMap<Thread, (Arc<Governor>, u64)>,
    epoch_start: u64,
    /// The share of its cycles that the busiest thread spent in the last epoch.
    pub used: Option<f64>,
}

impl Budget {
    pub fn new(percent: f64) -> Self {
        Self {
            share: percent / 100.0,
            governors: BTreeMap::new(),
            epoch_start: cycles::now().unwrap_or(0),
            used: None,
        }
    }

    pub fn governor(&mut self, thread: Thread) -> Arc<Governor> {
        let new = || (Arc::new(Governor::new(self.share)), 0);
        Arc::clone(&self.governors.entry(thread).or_insert_with(new).0)
    }

    pub fn close_epoch(&mut self) {
        let spent = self.governors.values_mut().map(|(governor, before)| {
            let spent = governor.spent();
            spent.wrapping_sub(std::mem::replace(before, spent))
        });
        let now = cycles::now().unwrap_or(0);
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.epoch_start, now));
        self.used = spent
            .max()
            .map(|spent| spent as f64 / elapsed.max(1) as f64);
    }
}

/// One thread's budget for one monitor. It outlives the thread's shards, which take turns with it.
///
/// Only that thread writes it, so the atomics are plain loads and stores.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Governor {
    share: f64,
    window_start: AtomicU64,
    window_packets: AtomicU64,
    /// All cycles spent, now and when the window started.
    spent: AtomicU64,
    spent_before: AtomicU64,
    /// The bits of two floats: the cycles saved, and the packets that one sample stands for.
    saved: AtomicU64,
    exact_rate: AtomicU64,
    rate: AtomicU64,
}

impl Governor {
    fn new(share: f64) -> Self {
        Self {
            share,
            saved: (share * SAVINGS).to_bits().into(),
            exact_rate: 1f64.to_bits().into(),
            rate: 1.into(),
            ..Self::default()
        }
    }

    /// One packet in this many is to be counted, in a batch that starts `now`.
    #[inline]
    pub fn rate_at(&self, now: u64) -> u64 {
        let elapsed = now.wrapping_sub(self.window_start.load(Relaxed));
        if elapsed >= WINDOW {
            self.window_start.store(now, Relaxed);
            self.steer(elapsed as f64);
        }
        self.rate.load(Relaxed)
    }

    /// Accounts for a batch that was timed at `cycles`.
    #[inline]
    pub fn charge(&self, cycles: u64, packets: usize) {
        let packets = packets as u64;
        let cost = cycles.min(MAX_BATCH) + UNTIMED_PER_BATCH + UNTIMED_PER_PACKET * packets;
        self.spent.store(self.spent().wrapping_add(cost), Relaxed);
        (self.window_packets).store(self.window_packets.load(Relaxed) + packets, Relaxed);
    }

    fn spent(&self) -> u64 {
        self.spent.load(Relaxed)
    }

    #[cold]
    fn steer(&self, elapsed: f64) {
        let float = |bits: &AtomicU64| f64::from_bits(bits.load(Relaxed));
        let spent = self.spent().wrapping_sub(self.spent_before.load(Relaxed)) as f64;
        let (budget, limit) = (self.share * elapsed, self.share * SAVINGS);
        let saved = (float(&self.saved) + budget - spent).clamp(-limit, limit);
        let allowed = (budget + saved * elapsed / HORIZON).max(budget / 2.0);
        // One window's cost is noisy, so it moves the rate only part of the way, unless it was long.
        let damping = (elapsed / WINDOW as f64 / 4.0).min(1.0);
        let excess = (spent / allowed).min(4.0).powf(damping);
        let sparsest = self.window_packets.load(Relaxed) as f64 * BUDGET_PER_SAMPLE / budget;
        let rate = match saved > limit / 2.0 {
            true => 1.0,
            false => (float(&self.exact_rate) * excess).min(sparsest).max(1.0),
        };

        self.spent_before.store(self.spent(), Relaxed);
        self.window_packets.store(0, Relaxed);
        self.saved.store(saved.to_bits(), Relaxed);
        self.exact_rate.store(rate.to_bits(), Relaxed);
        self.rate.store(rate.round() as u64, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 2_000_000_000;

    /// A thread on a made-up clock, where a counted packet costs `cost` cycles.
    struct Simulation {
        governor: Governor,
        now: u64,
        cost: u64,
    }

    impl Simulation {
        fn new(cost: u64) -> Self {
            let governor = Governor::new(0.03);
            Self {
                governor,
                now: SECOND,
                cost,
            }
        }

        /// Returns the share of cycles spent, and the least and the greatest rate.
        fn run(&mut self, cycles: u64, batch: usize, every: u64) -> (f64, u64, u64) {
            let (before, mut rates) = (self.governor.spent(), Vec::new());
            let end = self.now + cycles;
            while self.now < end {
                let rate = self.governor.rate_at(self.now);
                let cost = self.cost * batch as u64 / rate;
                self.governor.charge(cost, batch);
                rates.push(rate);
                self.now += every.max(cost);
            }
            rates.sort_unstable();
            let share = (self.governor.spent() - before) as f64 / cycles as f64;
            (share, rates[0], rates[rates.len() - 1])
        }
    }

    #[test]
    fn a_busy_thread_settles_on_its_budget_at_one_rate() {
        for cost in [100, 300, 2000] {
            let mut thread = Simulation::new(cost);
            let (first, ..) = thread.run(SECOND, 32, 25_000);
            let (share, least, greatest) = thread.run(SECOND, 32, 25_000);
            assert!(first < 0.03 * 1.3, "{cost}: {first}");
            assert!((0.029..0.031).contains(&share), "{cost}: {share}");
            assert!(
                greatest <= least + 1 + least / 10,
                "{cost}: {least} to {greatest}"
            );
        }
    }

    #[test]
    fn a_light_load_and_a_short_burst_are_counted_in_full() {
        let mut thread = Simulation::new(100);
        assert_eq!(thread.run(SECOND, 32, 130_000).2, 1);
        assert_eq!(thread.run(SECOND / 50, 32, 25_000).2, 1);
    }

    #[test]
    fn the_first_packet_after_a_lull_is_counted() {
        let mut thread = Simulation::new(100);
        assert!(thread.run(SECOND, 32, 25_000).2 > 1);
        thread.now += SECOND / 2;
        assert_eq!(thread.run(SECOND, 1, 2_000_000).2, 1);
    }

    #[test]
    fn some_packets_are_counted_where_the_totals_alone_pass_the_budget() {
        let (_, _, greatest) = Simulation::new(100).run(SECOND, 1, 1000);
        assert!((300..=340).contains(&greatest), "{greatest}");
    }
}
