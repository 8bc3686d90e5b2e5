//! What a snapshot says besides its sketches. It is stored as JSON, under these names.

mod contents;
mod fleet;
mod pitfalls;
mod reasons;
mod remarks;
mod rollup;
mod runs;
mod tenants;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};

use serde::{Deserialize, Serialize};

pub(crate) use self::contents::{Contents, Overlap};
pub(crate) use self::fleet::{Fleet, Member, leeway_ns};
pub(crate) use self::pitfalls::Pitfalls;
pub(crate) use self::reasons::Reasons;
pub(crate) use self::remarks::{Remark, Remarks};
pub(crate) use self::rollup::Rollup;
pub(crate) use self::runs::Runs;
pub(crate) use self::tenants::{Arrivals, GuestNames, Party, Tenants};
use super::reception::{is_no_traffic, is_zero};
use super::{Measure, Reception, Scope};
use crate::packet::{Filter, KeyMask};
use crate::sketch::skipper::{Lengths, widen_if_sampled};
use crate::sketch::{Estimate, KeyHasher, Measures, Traffic};

/// Two snapshots with one identity hold the same packets.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub host: String,
    pub monitor: String,
    /// Random, and new each time that a monitor starts.
    pub run: String,
    /// The epoch's start divided by its length.
    pub epoch: u64,
    /// Tells apart a run's snapshots of one epoch.
    pub part: u64,
}

impl Identity {
    /// The identity of a new run on this host.
    pub fn new_run(monitor: &str) -> Self {
        Self {
            host: gethostname::gethostname().to_string_lossy().into_owned(),
            monitor: monitor.to_owned(),
            run: format!("{:016x}", RandomState::new().hash_one(monitor)),
            epoch: 0,
            part: 0,
        }
    }

    pub fn checksum(&self) -> u32 {
        crc32fast::hash(&serde_json::to_vec(self).unwrap_or_default())
    }
}

/// Where the keyed packets of a monitor in daemon mode went.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Paths {
    /// Counted by the daemon.
    pub normal: Traffic,
    /// Counted by the switch's fast path.
    pub fast: Traffic,
    /// Put in a ring, but in no sketch here.
    pub lost: Traffic,
}

impl Paths {
    fn plus(self, other: Self) -> Self {
        Self {
            normal: self.normal.plus(other.normal),
            fast: self.fast.plus(other.fast),
            lost: self.lost.plus(other.lost),
        }
    }
}

/// Totals, and the counters of sampling and loss.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Counts {
    /// Every frame, before any filter or sampling.
    pub total: Traffic,
    /// The frames that are in no sketch, for want of a key. An estimate if any were skipped.
    pub unkeyed: Traffic,
    /// The frames that are not IP, and have a key of their other fields. The same holds.
    #[serde(skip_serializing_if = "is_no_traffic")]
    pub not_ip: Traffic,
    /// With `--inner`: the packets that are keyed by their outer header, and may be a tunnel's.
    #[serde(skip_serializing_if = "is_no_traffic")]
    pub unopened: Traffic,
    /// The packets that sampling passed over.
    pub skipped_packets: u64,
    /// The most packets that one sample stands for.
    pub largest_weight: u64,
    pub longest_frame: u32,
    /// The packets that heavy-only insertion counted for no flow.
    pub shed_packets: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paths: Option<Paths>,
    /// The epochs whose end the switch never reported. Only their normal path is in the totals.
    #[serde(skip_serializing_if = "is_zero")]
    pub unfinished_epochs: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reception: Option<Reception>,
}

/// The longest frame that a link usually has, with a tag.
const TYPICAL_MAX_FRAME: u32 = 1518;

impl Counts {
    pub fn merge(&mut self, other: &Self) {
        *self = Self {
            total: self.total.plus(other.total),
            unkeyed: self.unkeyed.plus(other.unkeyed),
            not_ip: self.not_ip.plus(other.not_ip),
            unopened: self.unopened.plus(other.unopened),
            skipped_packets: self.skipped_packets.plus(other.skipped_packets),
            largest_weight: self.largest_weight.max(other.largest_weight),
            longest_frame: self.longest_frame.max(other.longest_frame),
            shed_packets: self.shed_packets.plus(other.shed_packets),
            paths: self
                .paths
                .into_iter()
                .chain(other.paths)
                .reduce(Paths::plus),
            unfinished_epochs: self.unfinished_epochs.plus(other.unfinished_epochs),
            reception: (self.reception.into_iter().chain(other.reception)).reduce(Reception::plus),
        };
    }

    /// As they are to a question about IP, which has no row for any other frame.
    pub fn about_ip(mut self) -> Self {
        self.unkeyed = self.unkeyed.plus(std::mem::take(&mut self.not_ip));
        self
    }

    /// As they are to a question with this key and filter.
    #[inline]
    pub fn as_asked(self, key: &KeyMask, filter: &Filter) -> Self {
        match key.needs_ip() || filter.needs_ip() {
            true => self.about_ip(),
            false => self,
        }
    }

    /// Notes packets that were skipped while one in `rate` was kept.
    #[inline(always)]
    pub fn note_sampling(&mut self, skipped: u64, rate: u64) {
        self.skipped_packets += skipped;
        self.largest_weight = self.largest_weight.max(rate);
    }

    /// The lengths that a sampler goes by, for a batch with this `longest` frame.
    #[inline(always)]
    pub fn lengths(&self, longest: u32) -> Lengths {
        let Traffic { packets, bytes } = self.total;
        // Where all frames are alike, this spares a division.
        let mean = match bytes >= packets.saturating_mul(longest.into()) {
            true => longest,
            false => bytes.div_ceil(packets) as u32,
        };
        Lengths { mean, longest }
    }

    /// The mean length of the frames so far, rounded up.
    #[inline]
    pub fn mean_length(&self) -> u32 {
        self.lengths(self.longest_frame).mean
    }

    pub fn is_sampled(&self) -> bool {
        self.skipped_packets > 0 || self.largest_weight > 1
    }

    /// The most that one sample weighs, or 1 if nothing was sampled.
    pub fn step(&self, by: Measure) -> u64 {
        let largest_packet = by.of(Traffic::frame(self.longest_frame.max(1)));
        match self.is_sampled() {
            true => self.largest_weight.max(2).saturating_mul(largest_packet),
            false => 1,
        }
    }

    /// Allows for lost packets of unknown lengths. The total takes them to be `like` others.
    pub fn lose(&mut self, packets: u64, like: Traffic) {
        if packets > 0 {
            let mean = like.bytes as f64 / like.packets.max(1) as f64;
            let bytes = (packets as f64 * mean) as u64;
            self.total = self.total.plus(Traffic { packets, bytes });
            let most = self.at_most(packets);
            let reception = self.reception.get_or_insert_default();
            (reception.lost, reception.estimated) = (reception.lost.plus(most), true);
        }
    }

    /// Allows for packets that may have been lost. They are in upper bounds, and in no total.
    pub fn doubt(&mut self, packets: u64) {
        if packets > 0 {
            let most = self.at_most(packets);
            let reception = self.reception.get_or_insert_default();
            (reception.doubtful, reception.estimated) = (reception.doubtful.plus(most), true);
        }
    }

    /// The most that so many packets of unknown lengths weigh.
    fn at_most(&self, packets: u64) -> Traffic {
        Traffic::frame(self.longest_frame.max(TYPICAL_MAX_FRAME)).times(packets)
    }

    /// Adds packets whose number and lengths are known, and which no sketch has.
    pub fn add_without_detail(&mut self, traffic: Traffic) {
        self.total = self.total.plus(traffic);
        let reception = self.reception.get_or_insert_default();
        reception.lost = reception.lost.plus(traffic);
    }

    /// The same for packets that a counting thread has not handed in.
    pub fn add_uncounted(&mut self, traffic: Traffic) {
        if !traffic.is_zero() {
            self.add_without_detail(traffic);
            let reception = self.reception.get_or_insert_default();
            reception.uncounted = reception.uncounted.plus(traffic.packets);
        }
    }

    /// The same for packets that found the kernel's ring full.
    pub fn add_overflowed(&mut self, traffic: Traffic) {
        self.add_without_detail(traffic);
        let reception = self.reception.get_or_insert_default();
        reception.overflowed = reception.overflowed.plus(traffic.packets);
    }

    /// As they are to a row that is no more than one five-tuple.
    pub fn about_one_flow(mut self) -> Self {
        if let Some(reception) = &mut self.reception {
            reception.lost = reception.lost.minus(std::mem::take(&mut reception.spread));
        }
        self
    }

    /// Undoes [`Self::add_uncounted`], for packets that are about to be counted after all.
    pub fn remove_uncounted(&mut self, traffic: Traffic) {
        if let Some(reception) = &mut self.reception {
            self.total = self.total.minus(traffic);
            reception.lost = reception.lost.minus(traffic);
            reception.uncounted = reception.uncounted.minus(traffic.packets);
        }
        self.reception.take_if(|it| *it == Reception::default());
    }

    /// The most that any flow can have had of what was lost on the way here, or went under a
    /// tunnel's key.
    pub fn lost_at_most(&self, by: Measure) -> u64 {
        let Reception { lost, doubtful, .. } = self.reception.unwrap_or_default();
        match by.of(lost.plus(doubtful).plus(self.unopened)) {
            0 => 0,
            lost => self.allow_for_sampling(Estimate::exact(lost), by).upper,
        }
    }

    /// The total, with its bounds.
    pub fn whole(&self, by: Measure) -> Estimate {
        let estimate = by.of(self.total);
        match self.reception.filter(|it| it.estimated) {
            None => Estimate::exact(estimate),
            Some(reception) => {
                let lost = by.of(reception.lost);
                let most_lost = lost.plus(by.of(reception.doubtful));
                let (lower, upper) = (estimate.minus(lost), estimate.plus(most_lost));
                self.allow_for_sampling(
                    Estimate {
                        estimate,
                        lower,
                        upper,
                    },
                    by,
                )
            }
        }
    }

    fn allow_for_sampling(&self, counted: Estimate, by: Measure) -> Estimate {
        widen_if_sampled(counted, self.step(by), 1.0)
    }

    /// No packet weighs more by the length in its id. It is rounded up, so that tags and tunnels rarely change it.
    pub fn heaviest_with_id(&self) -> Traffic {
        let length = self.longest_frame.max(2048).checked_next_power_of_two();
        Traffic::frame(length.unwrap_or(u32::MAX))
    }

    pub fn totals(&self) -> Totals {
        let reception = self.reception.unwrap_or_default();
        Totals {
            packets: self.total.packets,
            bytes: self.total.bytes,
            unkeyed_packets: self.unkeyed.packets.min(self.total.packets),
            estimated: match self.unfinished_epochs > 0 || reception.estimated {
                true => vec!["packets", "bytes", "unkeyed_packets"],
                false => Vec::from_iter(
                    (self.is_sampled() || !reception.lost.is_zero()).then_some("unkeyed_packets"),
                ),
            },
            paths: self.paths,
            reception: self.reception,
            skipped_packets: self.skipped_packets,
            shed_packets: self.shed_packets,
        }
    }
}

/// [`Counts`] as every answer and `sketch/show` give them. This form is not stored.
#[derive(Serialize)]
pub(crate) struct Totals {
    pub packets: u64,
    pub bytes: u64,
    pub unkeyed_packets: u64,
    /// The totals above that are not exact.
    pub estimated: Vec<&'static str>,
    /// The packets that sampling passed over.
    pub skipped_packets: u64,
    /// The packets that heavy-only insertion counted for no flow.
    pub shed_packets: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paths: Option<Paths>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reception: Option<Reception>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub identity: Identity,
    /// The time covered, in nanoseconds since 1970. Both are 0 where packets had no times.
    pub start_ns: u64,
    pub end_ns: u64,
    /// How much of that time the snapshots of a merge lack. Their reader sets it.
    #[serde(skip)]
    pub missing_ns: u64,
    /// The hosts whose packets are in here.
    pub hosts: BTreeSet<String>,
    /// The name behind each `port` and `out_port` value, if the keys have those.
    pub ports: BTreeMap<u32, String>,
    pub scope: Scope,
    /// The monitor's options, for people to read.
    pub options: String,
    pub counts: Counts,
    #[serde(default, skip_serializing_if = "Reasons::is_empty")]
    pub reasons: Reasons,
    #[serde(default, rename = "overlap", skip_serializing_if = "Runs::are_apart")]
    pub runs: Runs,
    #[serde(default, skip_serializing_if = "Remarks::is_empty")]
    pub remarks: Remarks,
    #[serde(default, skip_serializing_if = "Pitfalls::is_empty")]
    pub pitfalls: Pitfalls,
    #[serde(default, skip_serializing_if = "Tenants::is_empty")]
    pub tenants: Tenants,
    /// A merge drops it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rollup: Option<Box<Rollup>>,
    #[serde(flatten)]
    pub fleet: Fleet,
}

impl Header {
    /// The time that was measured.
    pub fn seconds(&self) -> f64 {
        self.end_ns.minus(self.start_ns).minus(self.missing_ns) as f64 / 1e9
    }

    /// Decides the random choices that are made in this snapshot, and differs between snapshots.
    pub fn salt(&self) -> u64 {
        let seed = u64::from_str_radix(&self.scope.seed_digest, 16).unwrap_or_default();
        let Traffic { packets, bytes } = self.counts.total;
        KeyHasher::new(seed).words(&[self.start_ns, self.end_ns, packets, bytes])
    }

    pub fn merge(&mut self, other: &Self) {
        let is_newer = other.end_ns >= self.end_ns;
        self.pitfalls.merge(&other.pitfalls);
        self.remarks = Remarks::of_merge(self, other);
        self.runs = Runs::of_merge(self, other);
        self.rollup = None;
        Fleet::merge(self, other);
        if self.end_ns == 0 {
            self.start_ns = other.start_ns;
        } else if other.end_ns != 0 {
            self.start_ns = self.start_ns.min(other.start_ns);
        }
        self.end_ns = self.end_ns.max(other.end_ns);
        self.missing_ns = self.missing_ns.plus(other.missing_ns);
        self.hosts.extend(other.hosts.iter().cloned());
        self.ports.extend(other.ports.clone());
        self.counts.merge(&other.counts);
        self.reasons.merge(&other.reasons);
        Tenants::merge(self, &other.tenants, is_newer);
    }
}
