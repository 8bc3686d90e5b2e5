//! What a monitor costs the forwarding thread, in the time-stamp counter cycles that OVS reports.

/// Reading the counter costs as much as counting a packet, so only one batch in this many is
/// timed. It is prime, so as not to keep step with the shard's queue.
const BATCHES_PER_TIMING: u32 = 13;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Meter {
    until_timing: u32,
    cycles: u64,
    packets: u64,
}

impl Meter {
    /// Runs `work`, which handles a batch of `packets`.
    #[inline(always)]
    pub fn batch(&mut self, packets: usize, work: impl FnOnce()) {
        let start = if self.until_timing == 0 { now() } else { None };
        self.until_timing = self
            .until_timing
            .checked_sub(1)
            .unwrap_or(BATCHES_PER_TIMING - 1);
        work();
        if let Some(start) = start {
            self.cycles += now().unwrap_or(start).saturating_sub(start);
            self.packets += packets as u64;
        }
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
fn now() -> Option<u64> {
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    Some(unsafe { std::arch::x86_64::_rdtsc() })
}

#[cfg(not(target_arch = "x86_64"))]
fn now() -> Option<u64> {
    None
}
