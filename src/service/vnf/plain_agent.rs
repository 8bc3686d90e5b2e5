//! A sub-agent that speaks plain sFlow. Totals, loss and restarts have to be inferred.

use std::net::IpAddr;

use super::data_sources::{DataSources, MAX_JUMP};
use super::epochs::{EpochTally, OpenEpochs};
use super::sequence::{Arrival, Sequence};
use crate::sketch::Measures;
use crate::snapshot::Remark;
use crate::transport::sflow::{Datagram, FlowSample};

/// The checksums of this many of the newest datagrams are kept, to tell a repeat from a restart.
const REMEMBERED_DATAGRAMS: usize = 256;
/// Some agents count their uptime in whole seconds, and datagrams are held up.
const UPTIME_SLACK_MS: i64 = 2000;
/// Datagrams may wait this long in a queue, and in the socket's buffer.
const MAX_DELAY_MS: i64 = 60_000;
/// An agent may send this many datagrams at once, and beyond that this many in a millisecond, or
/// this many times as fast as before.
const BURST: i64 = 64;
const USUAL_PACE: i64 = 10;
const SPEED_UP: i64 = 4;
/// Its pace is known once it has been heard for this long.
const PACE_KNOWN_MS: i64 = 1000;
/// A restarted agent is noticed among its first so many datagrams.
pub(super) const FIRST_DATAGRAMS: u32 = 16;

/// A datagram as it arrived.
pub(super) struct Heard<'a> {
    pub from: IpAddr,
    pub datagram: &'a Datagram<'a>,
    pub checksum: u32,
    pub now_ns: u64,
}

pub(super) struct PlainAgent {
    sequence: Sequence<u64>,
    /// By the low bits of the sequence number.
    checksums: Box<[Option<(u32, u32)>; REMEMBERED_DATAGRAMS]>,
    /// The source address and the uptime of its newest datagram, and when that came.
    pub from: IpAddr,
    uptime_ms: u32,
    heard_ns: u64,
    /// The source address that it had before, if that has changed.
    earlier_from: Option<IpAddr>,
    /// How far its sequence number and its uptime have come since it was first heard.
    numbers_covered: i64,
    ms_covered: i64,
    sources: DataSources,
    /// Its datagrams so far, and the packets that their samples stand for.
    datagrams: u64,
    packets: u64,
    /// Packets that were tallied as lost before any data source showed its gap.
    presumed_lost: u64,
    pub rate: u32,
    pub longest_frame: u32,
}

impl PlainAgent {
    /// Counts from this datagram on.
    pub fn new(heard: &Heard<'_>) -> Self {
        Self {
            sequence: Sequence::after(heard.datagram.number.wrapping_sub(1)),
            checksums: Box::new([None; REMEMBERED_DATAGRAMS]),
            from: heard.from,
            uptime_ms: heard.datagram.uptime_ms,
            heard_ns: heard.now_ns,
            earlier_from: None,
            numbers_covered: 0,
            ms_covered: 0,
            sources: DataSources::default(),
            datagrams: 0,
            packets: 0,
            presumed_lost: 0,
            rate: 0,
            longest_frame: 0,
        }
    }

    pub fn has_sent_from(&self, from: IpAddr) -> bool {
        self.from == from || self.earlier_from == Some(from)
    }

    fn later_ms(&self, datagram: &Datagram<'_>) -> i64 {
        (datagram
            .uptime_ms
            .wrapping_sub(self.uptime_ms)
            .cast_signed())
        .into()
    }

    /// How far a datagram is from the one that this agent would send next, roughly in datagrams.
    /// `None` if it must be from another switch of the same name, or from after a restart.
    pub fn distance(&self, heard: &Heard<'_>) -> Option<u64> {
        let datagram = heard.datagram;
        let remembered = self.checksums[datagram.number as usize % REMEMBERED_DATAGRAMS];
        if let Some((_, earlier)) = remembered.filter(|it| it.0 == datagram.number) {
            return (earlier == heard.checksum).then_some(0);
        }
        let ahead = -i64::from(self.sequence.age_of(datagram.number).cast_signed());
        let later_ms = self.later_ms(datagram);
        let elapsed_ms = (heard.now_ns.minus(self.heard_ns) / 1_000_000).cast_signed();
        let is_possible = match ahead {
            1.. => self.may_follow(ahead, later_ms, elapsed_ms),
            _ => self.may_be_earlier(datagram, ahead, later_ms),
        };
        let by_samples = (datagram.samples.iter()).find_map(|it| self.sources.datagrams_away(it));
        let by_clock = later_ms.abs_diff(elapsed_ms) / UPTIME_SLACK_MS.cast_unsigned();
        is_possible.then(|| ahead.abs_diff(1).max(by_samples.unwrap_or(0)) + by_clock)
    }

    fn may_follow(&self, ahead: i64, later_ms: i64, elapsed_ms: i64) -> bool {
        let at_its_pace = |ms: i64| match self.ms_covered {
            ..PACE_KNOWN_MS => 0,
            covered => (SPEED_UP * self.numbers_covered).saturating_mul(ms) / covered,
        };
        let most = match later_ms - elapsed_ms {
            _ if later_ms < -UPTIME_SLACK_MS => 0,
            delay if delay <= UPTIME_SLACK_MS => {
                let ms = later_ms.max(elapsed_ms);
                BURST + (USUAL_PACE * ms).max(at_its_pace(ms))
            }
            delay if delay <= MAX_DELAY_MS => BURST + at_its_pace(later_ms),
            _ => 1,
        };
        ahead <= most
    }

    fn may_be_earlier(&self, datagram: &Datagram<'_>, ahead: i64, later_ms: i64) -> bool {
        let is_in_its_past = -ahead < self.numbers_covered
            && (-self.ms_covered.min(MAX_DELAY_MS)..=0).contains(&later_ms);
        let may_have_restarted = datagram.number <= FIRST_DATAGRAMS;
        is_in_its_past && (self.sequence.misses(datagram.number) || !may_have_restarted)
    }

    /// Tallies the datagram, and returns the epoch for its samples unless they are to be left out.
    pub fn receive(&mut self, heard: &Heard<'_>, epochs: &mut OpenEpochs) -> Option<u64> {
        let (datagram, mut epoch) = (heard.datagram, epochs.at(heard.now_ns));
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
                (self.sources).note_lost_datagrams(missing, datagram.samples.len());
                self.numbers_covered += i64::from(missing) + 1;
                self.ms_covered += self.later_ms(datagram).max(0);
                if heard.from != self.from {
                    self.earlier_from = Some(self.from);
                }
                (self.from, self.uptime_ms, self.heard_ns) =
                    (heard.from, datagram.uptime_ms, heard.now_ns);
            }
        }
        self.checksums[datagram.number as usize % REMEMBERED_DATAGRAMS] =
            Some((datagram.number, heard.checksum));
        let (lost_before, doubtful_before) = (epoch.tally.plain_lost, epoch.tally.plain_doubtful);
        for sample in &datagram.samples {
            self.add_sample(
                sample,
                matches!(arrival, Arrival::Late(_)),
                &mut epoch.tally,
            );
        }
        if epoch.tally.plain_doubtful > doubtful_before {
            epoch
                .tally
                .remark(Remark::DoubtfulDrops, datagram.sender(heard.from));
        }
        self.datagrams += 1;
        // A gap may hold samples of data sources that are not heard again soon.
        if let Arrival::Newest(missing @ 1..MAX_JUMP) = arrival
            && (self.sources.are_several() || datagram.samples.is_empty())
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
        let found = self.sources.add(sample, is_late);
        // The samples that were lost before a copy are taken to be copies too.
        if sample.is_copy {
            return;
        }
        (self.rate, self.longest_frame) = (sample.rate, self.longest_frame.max(sample.length));
        tally.plain_total = tally.plain_total.plus(sample.weight());
        tally.reception.estimated = true;
        self.packets = self.packets.plus(sample.rate.into());
        if found.was_missed {
            tally.plain_lost = tally.plain_lost.minus(sample.rate.into());
        }
        let tallied = found.in_lost_datagrams.min(self.presumed_lost);
        self.presumed_lost -= tallied;
        let lost = found.in_lost_datagrams - tallied + found.dropped;
        tally.plain_lost = tally.plain_lost.plus(lost);
        tally.plain_doubtful = tally.plain_doubtful.plus(found.doubtful);
    }
}
