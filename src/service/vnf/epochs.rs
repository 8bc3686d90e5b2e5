//! The two epochs that a VNF has open, since a sender's clock is not quite its own.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::monitor::Shard;
use crate::sketch::{Measures, Traffic};
use crate::snapshot::{Counts, Identity, Reception, Remark, Snapshot};
use crate::transport::sflow::Progress;

/// An epoch stays open for half its length after its end, and at most this long.
const MAX_GRACE_NS: u64 = 1_000_000_000;

pub(super) struct VnfEpoch {
    pub number: u64,
    /// The time that it covers.
    pub start_ns: u64,
    pub end_ns: u64,
    pub shard: Shard,
    pub tally: EpochTally,
}

/// All that the shard does not count itself.
#[derive(Default)]
pub(super) struct EpochTally {
    pub reception: Reception,
    /// The totals that our switches reported.
    pub reported: Traffic,
    /// The traffic that plain sFlow samples stand for, and the packets that lost ones stand for.
    pub plain_total: Traffic,
    pub plain_lost: u64,
    /// The packets that agents say they dropped, where nothing confirms that.
    pub plain_doubtful: u64,
    /// The frames that were counted one by one, and those like them that the kernel dropped.
    pub frames: Traffic,
    pub frames_lost: u64,
    pub largest_rate: u32,
    pub longest_frame: u32,
    /// Each agent that was heard, and whether it sampled packets.
    pub agents: BTreeMap<IpAddr, bool>,
    remarks: Vec<(Remark, IpAddr)>,
    pub ports: BTreeMap<u32, String>,
}

impl EpochTally {
    /// Adds a stretch of packets that one of our switches reported. Those of its samples that
    /// arrived stand for `received`.
    pub fn add_progress(&mut self, stretch: Progress, received: Traffic) {
        self.reported = self.reported.plus(stretch.total);
        self.reception.lost = self.reception.lost.plus(stretch.sampled.minus(received));
    }

    pub fn remark(&mut self, remark: Remark, sender: IpAddr) {
        let alike = || self.remarks.iter().filter(|it| it.0 == remark);
        if !alike().any(|it| it.1 == sender) && alike().count() < Remark::MAX_NAMED {
            self.remarks.push((remark, sender));
        }
    }

    pub fn note_sampling(&mut self, rate: u32, longest_frame: u32) {
        self.largest_rate = self.largest_rate.max(rate);
        self.longest_frame = self.longest_frame.max(longest_frame);
    }

    fn counts(&self) -> Counts {
        let total = self.reported.plus(self.plain_total);
        // If no sample stands for more than itself, the lost ones explain what is missing.
        let lost_samples = if self.largest_rate > 1 {
            0
        } else {
            self.reception.lost.packets
        };
        let mut counts = Counts {
            total,
            skipped_packets: total
                .packets
                .minus(self.reception.samples)
                .minus(lost_samples),
            largest_weight: self.largest_rate.into(),
            longest_frame: self.longest_frame,
            reception: Some(Reception {
                frames: self.frames.packets,
                ..self.reception
            }),
            ..Counts::default()
        };
        counts.lose(self.plain_lost, self.plain_total);
        counts.doubt(self.plain_doubtful);
        counts.lose(self.frames_lost, self.frames);
        if self.largest_rate > 1 {
            counts.skipped_packets = counts.skipped_packets.plus(self.plain_lost);
        }
        counts
    }

    pub fn is_empty(&self) -> bool {
        self.frames.is_zero() && self.reported.is_zero() && self.reception == Reception::default()
    }
}

impl VnfEpoch {
    /// Leaves the shard empty.
    pub fn snapshot(&mut self, identity: &Identity) -> Snapshot {
        self.shard.add_counts(&self.tally.counts());
        let mut snapshot = self.shard.drain(&Identity {
            epoch: self.number,
            ..identity.clone()
        });
        let header = &mut snapshot.header;
        (header.start_ns, header.end_ns) = (self.start_ns, self.end_ns);
        if self.tally.frames.is_zero() {
            header.hosts.clear();
        }
        header
            .hosts
            .extend(self.tally.agents.keys().map(IpAddr::to_string));
        let idle = (self
            .tally
            .agents
            .iter()
            .filter(|(_, has_sampled)| !**has_sampled))
        .map(|(&agent, _)| (Remark::NoFlowSamples, agent));
        for (remark, sender) in self.tally.remarks.iter().copied().chain(idle) {
            header.remarks.add(remark, sender.to_string());
        }
        snapshot.name_ports(&self.tally.ports);
        snapshot
    }
}

pub(super) struct OpenEpochs {
    length_ns: u64,
    started_ns: u64,
    /// Adjacent, the earlier first.
    pub open: [VnfEpoch; 2],
}

impl OpenEpochs {
    pub fn new(length_ns: u64, shards: [Shard; 2], now_ns: u64) -> Self {
        let mut epochs = Self {
            length_ns,
            started_ns: now_ns,
            open: shards.map(|shard| VnfEpoch {
                number: 0,
                start_ns: 0,
                end_ns: 0,
                shard,
                tally: EpochTally::default(),
            }),
        };
        epochs.renumber(epochs.oldest_at(now_ns));
        epochs
    }

    fn oldest_at(&self, now_ns: u64) -> u64 {
        now_ns.saturating_sub(MAX_GRACE_NS.min(self.length_ns / 2)) / self.length_ns
    }

    fn renumber(&mut self, oldest: u64) {
        for (number, epoch) in (oldest..).zip(&mut self.open) {
            epoch.number = number;
            (epoch.start_ns, epoch.end_ns) =
                (number * self.length_ns, (number + 1) * self.length_ns);
        }
    }

    /// Gives `exchange` each epoch that is over. It must leave the epoch empty.
    pub fn tick(&mut self, now_ns: u64, mut exchange: impl FnMut(&mut VnfEpoch)) {
        let (oldest, started_ns) = (self.oldest_at(now_ns), self.started_ns);
        let over = oldest.wrapping_sub(self.open[0].number).min(2) as usize;
        for epoch in &mut self.open[..over] {
            clip(epoch, started_ns, now_ns);
            exchange(epoch);
        }
        self.open.rotate_left(over);
        self.renumber(oldest);
    }

    pub fn finish(mut self, now_ns: u64) -> [VnfEpoch; 2] {
        (self.open.iter_mut()).for_each(|epoch| clip(epoch, self.started_ns, now_ns));
        self.open
    }

    pub fn get(&mut self, number: u64) -> Option<&mut VnfEpoch> {
        self.open.iter_mut().find(|it| it.number == number)
    }

    /// The open epoch that is nearest to this time.
    pub fn at(&mut self, time_ns: u64) -> &mut VnfEpoch {
        &mut self.open[usize::from(time_ns >= self.open[0].end_ns)]
    }

    pub fn is_open_at(&self, time_ns: u64) -> bool {
        (self.open[0].start_ns..self.open[1].end_ns).contains(&time_ns)
    }
}

/// Cuts an epoch's time to when the VNF ran. One that lies outside keeps its time, unless it is empty.
fn clip(epoch: &mut VnfEpoch, started_ns: u64, now_ns: u64) {
    let (start_ns, end_ns) = (epoch.start_ns.max(started_ns), epoch.end_ns.min(now_ns));
    if start_ns < end_ns || epoch.tally.is_empty() {
        (epoch.start_ns, epoch.end_ns) = (start_ns, end_ns.max(start_ns));
    }
}
