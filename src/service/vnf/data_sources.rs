//! Tells from the counters of a plain agent's data sources how many packets its samples missed.
//!
//! A gap in a source's sequence numbers is believed as far as lost datagrams explain it. Its `drops`
//! are not believed by themselves: some agents report one counter on every port, and some add a
//! running total again with each sample. So these count only as far as the sample pool has more
//! packets than the samples stand for.

use ahash::HashMap;

use crate::sketch::Measures;
use crate::transport::sflow::FlowSample;

/// A counter that jumps further has been reset.
pub(super) const MAX_JUMP: u32 = 1 << 24;
/// Loss is not seen in the samples of further data sources.
const MAX_SOURCES: usize = 4096;
/// No datagram has more samples, unless it is a jumbo frame.
const SAMPLES_IN_A_DATAGRAM: u64 = 32;

struct DataSource {
    /// As in its newest sample.
    number: u32,
    pool: u32,
    drops: u32,
    /// The packets in its pool that no sample and no loss stands for. Sampling is random, so it
    /// wanders on both sides of 0.
    surplus: i64,
}

/// What a sample tells of others, in the packets that those stand for.
#[derive(Default)]
pub(super) struct Findings {
    pub in_lost_datagrams: u64,
    pub dropped: u64,
    pub doubtful: u64,
    /// Whether the sample itself was taken for lost.
    pub was_missed: bool,
}

#[derive(Default)]
pub(super) struct DataSources {
    sources: HashMap<[u32; 2], DataSource>,
    /// The most samples that lost datagrams can have held, less the gaps that they have explained.
    unexplained: u64,
    /// The `drops` of the agent's newest sample.
    last_drops: u32,
    /// Whether `drops` has gone down from one sample to the next, as a shared counter cannot.
    has_separate_drops: bool,
}

fn rise(from: u32, to: u32) -> u64 {
    Some(to.wrapping_sub(from))
        .filter(|&it| it < MAX_JUMP)
        .map_or(0, u64::from)
}

impl DataSources {
    pub fn are_several(&self) -> bool {
        self.sources.len() > 1
    }

    pub fn note_lost_datagrams(&mut self, count: u32, samples_in_each: usize) {
        let each = SAMPLES_IN_A_DATAGRAM.max(2 * samples_in_each as u64);
        self.unexplained = self.unexplained.plus(u64::from(count) * each);
    }

    /// How many datagrams, at least, lie between this sample and the newest of its source.
    pub fn datagrams_away(&self, sample: &FlowSample<'_>) -> Option<u64> {
        let ahead = (sample.number).wrapping_sub(self.sources.get(&sample.source)?.number);
        Some(u64::from(ahead.cast_signed().unsigned_abs()) / (8 * SAMPLES_IN_A_DATAGRAM))
    }

    /// `is_late` says that the sample's datagram was missed before.
    #[inline]
    pub fn add(&mut self, sample: &FlowSample<'_>, is_late: bool) -> Findings {
        let shared_rise = rise(self.last_drops, sample.drops);
        if !is_late {
            self.has_separate_drops |= sample.drops < self.last_drops;
            self.last_drops = sample.drops;
        }
        let Some(source) = self.sources.get_mut(&sample.source) else {
            if self.sources.len() < MAX_SOURCES {
                let (number, pool, drops, surplus) = (sample.number, sample.pool, sample.drops, 0);
                (self.sources).insert(
                    sample.source,
                    DataSource {
                        number,
                        pool,
                        drops,
                        surplus,
                    },
                );
            }
            return Findings::default();
        };
        if is_late && sample.number.wrapping_sub(source.number).cast_signed() <= 0 {
            return Findings {
                was_missed: true,
                ..Findings::default()
            };
        }
        let rate = u64::from(sample.rate);
        let gap = rise(source.number.wrapping_add(1), sample.number);
        let missed = gap.min(self.unexplained);
        self.unexplained -= missed;
        let drops = rise(source.drops, sample.drops);

        let accounted = ((1 + missed) * rate).cast_signed();
        source.surplus = match sample.pool.wrapping_sub(source.pool).cast_signed() {
            growth @ 0.. => source.surplus.saturating_add(i64::from(growth) - accounted),
            _ => 0,
        };
        // An agent may skip the numbers of the samples that it drops.
        let claimed = drops.max(gap - missed) * rate;
        let dropped = claimed.min(source.surplus.max(0).cast_unsigned());
        source.surplus -= dropped.cast_signed();
        (source.number, source.pool, source.drops) = (sample.number, sample.pool, sample.drops);

        let own_drops = if self.has_separate_drops {
            drops
        } else {
            drops.min(shared_rise)
        };
        Findings {
            in_lost_datagrams: missed * rate,
            dropped,
            doubtful: (own_drops * rate).minus(dropped),
            was_missed: false,
        }
    }
}
