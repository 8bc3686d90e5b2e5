//! A sub-agent that speaks plain sFlow. Totals, loss and restarts have to be inferred.

use ahash::HashMap;

use super::epochs::{EpochTally, OpenEpochs};
use super::sequence::{Arrival, Sequence};
use crate::sketch::Measures;
use crate::transport::sflow::{Datagram, FlowSample};

/// The checksums of this many of the newest datagrams are kept, to tell a repeat from a restart.
const REMEMBERED_DATAGRAMS: usize = 256;
/// Some agents count their uptime in whole seconds, and datagrams are held up.
const UPTIME_SLACK_MS: u32 = 2000;
/// A data source's counter that jumps further has been reset.
const MAX_JUMP: u32 = 1 << 24;
/// Loss is not seen in the samples of further data sources.
const MAX_SOURCES: usize = 4096;

pub(super) struct PlainAgent {
    sequence: Sequence<u64>,
    /// By the low bits of the sequence number.
    checksums: Box<[Option<(u32, u32)>; REMEMBERED_DATAGRAMS]>,
    /// The uptime in its newest datagram, and when that datagram came.
    uptime_ms: u32,
    heard_ns: u64,
    /// Since when all its datagrams have had old sequence numbers.
    stale_since_ns: Option<u64>,
    /// Each data source's newest sequence number, and its drops.
    sources: HashMap<[u32; 2], [u32; 2]>,
    /// Its datagrams so far, and the packets that their samples stand for.
    datagrams: u64,
    packets: u64,
    /// Packets that were tallied as lost before any data source showed its gap.
    presumed_lost: u64,
    pub rate: u32,
    pub longest_frame: u32,
}

fn milliseconds(from_ns: u64, to_ns: u64) -> u32 {
    (to_ns.minus(from_ns) / 1_000_000)
        .try_into()
        .unwrap_or(u32::MAX)
}

impl PlainAgent {
    /// Counts from this datagram on.
    pub fn new(datagram: &Datagram<'_>, now_ns: u64) -> Self {
        Self {
            sequence: Sequence::after(datagram.number.wrapping_sub(1)),
            checksums: Box::new([None; REMEMBERED_DATAGRAMS]),
            uptime_ms: datagram.uptime_ms,
            heard_ns: now_ns,
            stale_since_ns: None,
            sources: HashMap::default(),
            datagrams: 0,
            packets: 0,
            presumed_lost: 0,
            rate: 0,
            longest_frame: 0,
        }
    }

    fn has_restarted(&mut self, datagram: &Datagram<'_>, checksum: u32, now_ns: u64) -> bool {
        let remembered = self.checksums[datagram.number as usize % REMEMBERED_DATAGRAMS];
        if let Some((_, earlier)) = remembered.filter(|it| it.0 == datagram.number) {
            return earlier != checksum;
        }
        let age = self.sequence.age_of(datagram.number).cast_signed();
        let later_ms = datagram
            .uptime_ms
            .wrapping_sub(self.uptime_ms)
            .cast_signed();
        let has_just_booted = datagram.uptime_ms
            <= milliseconds(self.heard_ns, now_ns).saturating_add(UPTIME_SLACK_MS);
        if has_just_booted && later_ms < -UPTIME_SLACK_MS.cast_signed() {
            return true;
        }
        // It has restarted if an old sequence number has a later uptime, or if only old ones come.
        age >= 0
            && (later_ms > 0
                || milliseconds(*self.stale_since_ns.get_or_insert(now_ns), now_ns)
                    > UPTIME_SLACK_MS)
    }

    /// Tallies the datagram, and returns the epoch for its samples unless they are to be left out.
    pub fn receive(
        &mut self,
        datagram: &Datagram<'_>,
        bytes: &[u8],
        epochs: &mut OpenEpochs,
        now_ns: u64,
    ) -> Option<u64> {
        let (checksum, mut epoch) = (crc32fast::hash(bytes), epochs.at(now_ns));
        if self.has_restarted(datagram, checksum, now_ns) {
            epoch.tally.reception.restarts += 1;
            *self = Self::new(datagram, now_ns);
        }
        let arrival = self.sequence.arrive(datagram.number, epoch.number);
        match arrival {
            Arrival::Old => return None,
            Arrival::Late(number) => {
                epoch = epochs.get(number)?;
                let reception = &mut epoch.tally.reception;
                reception.lost_datagrams = reception.lost_datagrams.minus(1);
            }
            Arrival::Newest(missing) => {
                epoch.tally.reception.lost_datagrams += u64::from(missing);
                (self.uptime_ms, self.heard_ns) = (datagram.uptime_ms, now_ns);
            }
        }
        self.stale_since_ns = None;
        self.checksums[datagram.number as usize % REMEMBERED_DATAGRAMS] =
            Some((datagram.number, checksum));
        let lost_before = epoch.tally.plain_lost;
        for sample in &datagram.samples {
            self.add_sample(
                sample,
                matches!(arrival, Arrival::Late(_)),
                &mut epoch.tally,
            );
        }
        self.datagrams += 1;
        // A gap may hold samples of data sources that are not heard again soon.
        if let Arrival::Newest(missing @ 1..MAX_JUMP) = arrival
            && (self.sources.len() > 1 || datagram.samples.is_empty())
        {
            let likely = self
                .packets
                .div_ceil(self.datagrams)
                .saturating_mul(missing.into());
            let unseen = likely.minus(epoch.tally.plain_lost.minus(lost_before));
            self.presumed_lost = self.presumed_lost.plus(unseen);
            epoch.tally.plain_lost = epoch.tally.plain_lost.plus(unseen);
        }
        Some(epoch.number)
    }

    #[inline]
    fn add_sample(&mut self, sample: &FlowSample<'_>, is_late: bool, tally: &mut EpochTally) {
        (self.rate, self.longest_frame) = (sample.rate, self.longest_frame.max(sample.length));
        tally.plain_total = tally.plain_total.plus(sample.weight());
        tally.reception.estimated = true;
        self.packets = self.packets.plus(sample.rate.into());
        let Some([number, drops]) = self.sources.get_mut(&sample.source) else {
            if self.sources.len() < MAX_SOURCES {
                self.sources
                    .insert(sample.source, [sample.number, sample.drops]);
            }
            return;
        };
        let ahead = sample.number.wrapping_sub(*number);
        if is_late && ahead.cast_signed() <= 0 {
            tally.plain_lost = tally.plain_lost.minus(sample.rate.into());
            return;
        }
        let [missed, dropped] = [ahead.wrapping_sub(1), sample.drops.wrapping_sub(*drops)]
            .map(|jump| u64::from(if jump < MAX_JUMP { jump } else { 0 }) * u64::from(sample.rate));
        let tallied = missed.min(self.presumed_lost);
        self.presumed_lost -= tallied;
        tally.plain_lost = tally.plain_lost.plus(missed - tallied + dropped);
        (*number, *drops) = (sample.number, sample.drops);
    }
}
