//! What a monitor costs the forwarding thread, in the time-stamp counter cycles that OVS reports.

/// Reading the counter costs as much as counting a packet, so only one batch in this many is
/// timed. It is prime, so as not to keep step with the shard's queue.
const BATCHES_PER_TIMING: u32 = 13;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Meter {
    until_timing: u32,
    cycles: u64,
    packets: u64,
}

impl Meter {
    /// The time, if this batch is one to time or `always` is set.
    #[inline(always)]
    pub fn start(&mut self, always: bool) -> Option<u64> {
        let due = self.until_timing == 0;
        self.until_timing = if due {
            BATCHES_PER_TIMING
        } else {
            self.until_timing
        } - 1;
        if due || always { now() } else { None }
    }

    /// Counts a batch of `packets` that began at `start`, and returns its cycles.
    #[inline(always)]
    pub fn stop(&mut self, start: u64, packets: usize) -> u64 {
        let cycles = now().unwrap_or(start).saturating_sub(start);
        self.cycles += cycles;
        self.packets += packets as u64;
        cycles
    }

    pub fn merge(&mut self, other: Self) {
        self.cycles += other.cycles;
        self.packets += other.packets;
    }

    pub fn per_packet(&self) -> Option<f64> {
        (self.packets > 0).then(|| self.cycles as f64 / self.packets as f64)
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
#[inline(always)]
pub(crate) fn now() -> Option<u64> {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    Some(unsafe { std::arch::x86_64::_rdtsc() })
}

#[cfg(not(target_arch = "x86_64"))]
pub(crate) fn now() -> Option<u64> {
    None
}
