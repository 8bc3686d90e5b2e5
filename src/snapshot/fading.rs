//! `--half-life`: every flow's traffic, with older epochs counting exponentially less.
//!
//! Decay is applied between epochs, so it costs the forwarding thread nothing. All sums shrink as
//! time passes and none is scaled up, so they stay finite for ever. When there are too many flows,
//! a priority sample of them is kept, which leaves large ones exact and any sum unbiased.

use std::f64::consts::LN_2;

use super::kinds::{Aggregates, PRIORITY};
use super::{AddError, Counts, Header, Measure, Reception, Sketch, Snapshot};
use crate::packet::{FlowKey, Layout, Slot};
use crate::sketch::sample::{SampledSum, Sums};
use crate::sketch::{Measures, Traffic};

/// The flows that are kept for each measure.
const MAX_FLOWS: usize = 16_384;
/// A flow that has decayed below this is forgotten.
const MIN_WEIGHT: f64 = 0.001;

#[derive(Clone)]
pub(crate) struct Fading {
    pub half_life_ns: u64,
    /// The merged header of all epochs that were added, without decay.
    pub header: Header,
    pub longest_epoch_ns: u64,
    now_ns: u64,
    /// In the order of [`Measure::BOTH`].
    measures: [Decayed; 2],
    /// The most packets that one sample still stands for.
    largest_weight: f64,
    /// The packets that sampling skipped, decayed. While any remain, the sums count as sampled.
    skipped_packets: f64,
}

#[derive(Clone, Default)]
struct Decayed {
    total: f64,
    /// The part of the total that has a key and matches the filter.
    offered: f64,
    /// What was lost on the way to a VNF.
    lost: f64,
    flows: Sums<FlowKey>,
}

impl Fading {
    /// Adds an epoch of any age to `sum`, which may be empty so far.
    pub fn add(
        sum: &mut Option<Self>,
        epoch: &Snapshot,
        half_life_ns: u64,
    ) -> Result<(), AddError> {
        if epoch.overflowed().is_some() {
            return Err(AddError::Unsuitable(
                "--half-life cannot allow for packets on the fast path; --last can".to_owned(),
            ));
        }
        let (header, named) = (&epoch.header, epoch.named_beside_the_sample());
        let sampled =
            Measure::BOTH.map(|by| epoch.sketch(PRIORITY)?.contents.sampled(by, &header.counts));
        let [Some(packets), Some(bytes)] = sampled else {
            return Err(AddError::Unsuitable(
                "--half-life needs --sketch priority, in the monitor and in any list given here"
                    .to_owned(),
            ));
        };
        let repeated_before = sum
            .as_ref()
            .map(|it| it.header.tenants.repeated)
            .unwrap_or_default();
        let fading = match sum {
            Some(fading) => {
                fading.header.scope.check_same(&header.scope)?;
                fading.header.merge(header);
                fading
            }
            None => sum.insert(Self {
                half_life_ns,
                header: header.clone(),
                longest_epoch_ns: 0,
                now_ns: header.end_ns,
                measures: Default::default(),
                largest_weight: 0.0,
                skipped_packets: 0.0,
            }),
        };
        fading.advance_to(header.end_ns);
        let length_ns = header.end_ns.saturating_sub(header.start_ns);
        fading.longest_epoch_ns = fading.longest_epoch_ns.max(length_ns);
        let factor = fading.decay(fading.now_ns - header.end_ns) * fading.mean_decay(length_ns);
        fading.skipped_packets += factor * header.counts.skipped_packets as f64;
        let step = header.counts.step(Measure::Packets) as f64;
        fading.largest_weight = fading
            .largest_weight
            .max(step * fading.decay(fading.now_ns - header.end_ns));
        let repeated = fading.header.tenants.repeated;
        for ((decayed, by), sampled) in fading
            .measures
            .iter_mut()
            .zip(Measure::BOTH)
            .zip([packets, bytes])
        {
            let named = named
                .iter()
                .map(|&(key, weight)| (key, SampledSum::exact(by.of(weight))));
            decayed.offered += factor
                * (named.clone().map(|row| row.1.seen).sum::<f64>() + sampled.offered as f64);
            let mut flows = Sums::new(named.chain(sampled.sums.rows), sampled.sums.unseen);
            flows.scale(factor);
            let repeated = repeated
                .minus(header.tenants.repeated)
                .minus(repeated_before);
            decayed.total += factor * (by.of(header.counts.total) as f64 - by.of(repeated) as f64);
            decayed.lost += factor * header.counts.reception.map_or(0, |it| by.of(it.lost)) as f64;
            decayed.flows.merge(&flows);
            decayed
                .flows
                .rows
                .retain(|row| row.1.estimate() >= MIN_WEIGHT);
            decayed.flows.thin(MAX_FLOWS, header.salt());
            if decayed.flows.unseen.missed < MIN_WEIGHT {
                decayed.flows.unseen = SampledSum::default();
            }
        }
        fading.forget_names();
        Ok(())
    }

    /// Keeps only the names of the flows that are left.
    fn forget_names(&mut self) {
        let (Ok(layout), true) = (
            Layout::of(self.header.scope.stored_key()),
            self.header.scope.has_senders(),
        ) else {
            return;
        };
        let rows = self.measures.iter().flat_map(|it| &it.flows.rows);
        let ids =
            |key| [Slot::Sender, Slot::Receiver].map(|slot| layout.unpack(key).slot(slot) as u32);
        let used: ahash::HashSet<u32> = rows.flat_map(|row| ids(row.0)).collect();
        (self.header.tenants.parties)
            .retain(|id, party| party.aliases.iter().chain([id]).any(|id| used.contains(id)));
    }

    /// Makes `epoch` the next in time, though the clock may have been stepped.
    pub fn expect(&mut self, epoch: &Header) {
        self.now_ns = epoch.start_ns.min(epoch.end_ns);
        self.header.end_ns = epoch.end_ns;
    }

    fn advance_to(&mut self, time_ns: u64) {
        let factor = self.decay(time_ns.saturating_sub(self.now_ns));
        self.now_ns = self.now_ns.max(time_ns);
        self.largest_weight *= factor;
        self.skipped_packets *= factor;
        for decayed in &mut self.measures {
            decayed.total *= factor;
            decayed.offered *= factor;
            decayed.lost *= factor;
            decayed.flows.scale(factor);
        }
    }

    fn decay(&self, age_ns: u64) -> f64 {
        (-(age_ns as f64) / self.half_life_ns as f64).exp2()
    }

    /// The decay of traffic that is spread evenly over the last `length_ns`.
    fn mean_decay(&self, length_ns: u64) -> f64 {
        let exponent = length_ns as f64 / self.half_life_ns as f64 * LN_2;
        if length_ns == 0 {
            1.0
        } else {
            -(-exponent).exp_m1() / exponent
        }
    }

    pub fn memory(&self) -> usize {
        (self.measures.iter().map(|it| size_of_val(&*it.flows.rows))).sum()
    }

    /// The time covered, decayed like the traffic. A sum divided by this is a rate.
    pub fn seconds(&self) -> f64 {
        self.header.seconds() * self.mean_decay((self.header.seconds() * 1e9) as u64)
    }

    /// A snapshot of the decayed traffic, for queries of the sizes of flows.
    pub fn snapshot(&self) -> Snapshot {
        let traffic = |of: fn(&Decayed) -> f64| {
            let [packets, bytes] = self.measures.each_ref().map(|it| of(it).round() as u64);
            Traffic { packets, bytes }
        };
        let counts = Counts {
            total: traffic(|it| it.total),
            largest_weight: self.largest_weight.ceil() as u64,
            skipped_packets: self.skipped_packets.round() as u64,
            // These two only raise bounds, which hold without the decay.
            unkeyed: self.header.counts.unkeyed,
            not_ip: self.header.counts.not_ip,
            longest_frame: self.header.counts.longest_frame,
            reception: self.header.counts.reception.map(|all| Reception {
                lost: traffic(|it| it.lost),
                ..all
            }),
            ..Counts::default()
        };
        let contents = Box::new(Aggregates {
            sums: self.measures.each_ref().map(|it| it.flows.clone()),
            offered: traffic(|it| it.offered),
            capacity: MAX_FLOWS,
            salt: 0,
        });
        let (header, kind) = (
            Header {
                counts,
                ..self.header.clone()
            },
            PRIORITY,
        );
        Snapshot::new(header, vec![Sketch { kind, contents }], None)
    }
}
