//! Skipper for frames, with its guarantee by packets and by bytes at once.
//!
//! By packets, no sample may stand for more than N/Γ of them. By bytes, none may stand for more
//! than that share of all bytes, which a long frame would at the same rate. So a frame that is longer
//! than the mean is sampled by its bytes, as in Weighted Skipper, and any other by packet. That at
//! most doubles the samples. Each sample still stands for a whole number of frames like it.

use super::Skipper;

/// The lengths that decide how a batch is sampled.
#[derive(Clone, Copy)]
pub(crate) struct Lengths {
    /// Of all frames so far, rounded up.
    pub mean: u32,
    /// Of the batch.
    pub longest: u32,
}

impl Skipper {
    /// Decides anew on a frame that is longer than the `mean`. Returns how many frames it stands
    /// for, or 0 if it is skipped.
    #[inline]
    pub(crate) fn weigh_long_frame(&mut self, length: u32, mean: u32) -> u64 {
        let (bytes_per_sample, length) = (self.rate.saturating_mul(mean.into()), u64::from(length));
        let luck = u128::from(self.exponentials.bits());
        // The rate is over half of the quotient, so most frames are skipped without a division.
        if (luck * u128::from(bytes_per_sample)) >> 64 >= u128::from(2 * length) {
            return 0;
        }
        let rate = (bytes_per_sample / length).max(1);
        rate * u64::from((luck * u128::from(rate)) >> 64 == 0)
    }

    /// Sees a batch of frames if it skips all of them at the present rate, and returns whether it did.
    #[inline(always)]
    pub(crate) fn skip_frames(&mut self, count: u64, lengths: Lengths) -> bool {
        let skips = lengths.longest <= lengths.mean
            && count <= self.gap
            && count <= self.period_end.saturating_sub(self.seen);
        if skips {
            (self.seen, self.gap) = (self.seen + count, self.gap - count);
        }
        skips
    }

    /// As [`Self::add_batch`], for frames whose lengths `length_of` gives.
    #[inline(always)]
    pub(crate) fn add_frames(
        &mut self,
        count: usize,
        lengths: Lengths,
        length_of: impl Fn(usize) -> u32,
        mut keep: impl FnMut(usize, u64),
    ) {
        if lengths.longest <= lengths.mean {
            return self.add_batch(count, keep);
        }
        for at in 0..count {
            if let weight @ 1.. = self.add_frame(length_of(at), lengths.mean) {
                keep(at, weight);
            }
        }
    }

    /// Sees one frame. Returns how many it stands for, or 0 if it is skipped.
    #[inline]
    pub(crate) fn add_frame(&mut self, length: u32, mean: u32) -> u64 {
        let by_packet = self.add();
        match length > mean {
            true => self.weigh_long_frame(length, mean),
            false => by_packet.unwrap_or(0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One frame in 500 is a jumbo frame of one flow, which has 23% of the bytes.
    #[test]
    fn rare_long_frames_keep_the_guarantee_by_bytes_and_by_packets() {
        const EPSILON: f64 = 0.05;
        const FRAMES: u64 = 400_000;
        let length_of = |number: u64| if number % 500 == 499 { 9000 } else { 60 };
        let bytes = (0..FRAMES).map(|it| u64::from(length_of(it))).sum::<u64>() as f64;
        let mut all_runs = 0.0;
        for seed in 0..60 {
            let mut skipper = Skipper::new(EPSILON, 0.01, seed).unwrap();
            let (mut jumbo_bytes, mut small_packets) = (0.0, 0.0);
            for first in (0..FRAMES).step_by(32) {
                let longest = (first..first + 32).map(length_of).max().unwrap();
                let length_of = |at: usize| length_of(first + at as u64);
                skipper.add_frames(
                    32,
                    Lengths { mean: 78, longest },
                    length_of,
                    |at, weight| match length_of(at) {
                        60 => small_packets += weight as f64,
                        length => jumbo_bytes += f64::from(length) * weight as f64,
                    },
                );
            }
            assert!((jumbo_bytes - 800.0 * 9000.0f64).abs() < EPSILON * bytes / 2.0);
            assert!((small_packets - 399_200.0f64).abs() < EPSILON * FRAMES as f64);
            all_runs += jumbo_bytes / (800.0 * 9000.0) / 60.0;
        }
        assert!((all_runs - 1.0f64).abs() < 0.01, "{all_runs}");
    }

    #[test]
    fn skipping_a_whole_batch_changes_no_pick() {
        let [mut plain, mut hasty] = [(); 2].map(|()| Skipper::new(0.2, 0.01, 1).unwrap());
        let (lengths, mut skipped) = (
            Lengths {
                mean: 60,
                longest: 60,
            },
            0,
        );
        for _ in 0..5000 {
            let (mut expected, mut picked) = (Vec::new(), Vec::new());
            plain.add_batch(32, |at, weight| expected.push((at, weight)));
            match hasty.skip_frames(32, lengths) {
                true => skipped += 1,
                false => hasty.add_batch(32, |at, weight| picked.push((at, weight))),
            }
            assert_eq!(picked, expected);
        }
        assert!(skipped > 3000, "{skipped}");
    }

    #[test]
    fn a_long_frame_stands_for_one_on_average() {
        let mut skipper = Skipper::steered(1);
        skipper.set_least_rate(100);
        for length in [101, 1500, 3400, 5100, 9000, 70_000] {
            let sum: u64 = (0..1_000_000)
                .map(|_| skipper.weigh_long_frame(length, 100))
                .sum();
            assert!(sum.abs_diff(1_000_000) < 40_000, "{length}: {sum}");
        }
    }
}
