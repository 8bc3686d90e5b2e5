//! `ovs-sketch-max-memory`: what monitors take, reckoned before anything is allocated.
//!
//! Tables and rings have fixed sizes, and a monitor whose own would pass the limit is refused. The
//! histories share what is left.

use super::counting::LaneRing;
use super::datapath::Datapath;
use super::settings::MAX_MEMORY;
use crate::monitor::{Options, Shard};
use crate::query::units;
use crate::snapshot::Measure;
use crate::transport::{KeyRing, SampleQueue};

/// What a monitor takes for each lane: a shard, its spare, and a way out of the switch.
#[derive(Clone, Copy)]
pub(super) struct Footprint {
    bytes_per_lane: usize,
    takes_records: bool,
}

impl Footprint {
    pub fn of(options: &Options) -> Self {
        let bytes_per_lane = match (options.fast_path, &options.forward) {
            // A fast path is small, and only making one tells its size.
            (Some(_), _) => {
                KeyRing::BYTES + 2 * Shard::for_switch(options, 0).map_or(0, |shard| shard.memory())
            }
            (None, Some(_)) => SampleQueue::BYTES,
            (None, None) => 2 * (options.memory + Shard::memory_beside_tables(options)),
        };
        Self {
            bytes_per_lane,
            takes_records: options.forward.is_none(),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "with it, the tables and rings of all monitors would take {} for {threads} polling threads, \
     and other_config:{MAX_MEMORY} is {}; give a smaller --memory, or raise that limit",
    size(*.sum),
    size(*.limit)
)]
pub(super) struct OverLimit {
    sum: usize,
    limit: usize,
    threads: usize,
}

pub(super) fn size(bytes: usize) -> String {
    units::cell(bytes as u64, Measure::Bytes)
}

/// The lanes that monitors have or are about to get, and the limit.
pub(super) struct MemoryLimit {
    threads: usize,
    rings: usize,
    /// As many as there will be if any monitor takes records.
    rings_wanted: usize,
    pub bytes: usize,
}

impl MemoryLimit {
    pub fn of(datapath: &Datapath) -> Self {
        let rings = datapath.rings().count();
        let pmds = datapath
            .lanes
            .values()
            .filter(|lane| lane.is_on_a_pmd())
            .count();
        Self {
            threads: datapath.polling_threads().len(),
            rings,
            rings_wanted: if datapath.placement().threads > 0 {
                pmds
            } else {
                rings
            },
            bytes: datapath.settings.max_memory,
        }
    }

    /// What the tables and rings of these monitors take together.
    pub fn sum(&self, monitors: impl Iterator<Item = Footprint>) -> usize {
        let (mut tables, mut rings) = (0, self.rings);
        for monitor in monitors {
            let behind_rings = if monitor.takes_records {
                self.rings_wanted
            } else {
                0
            };
            tables += monitor.bytes_per_lane * (self.threads + behind_rings);
            rings = rings.max(behind_rings);
        }
        tables + rings * LaneRing::BYTES
    }

    pub fn check(&self, monitors: impl Iterator<Item = Footprint>) -> Result<(), OverLimit> {
        match self.sum(monitors) {
            sum if sum <= self.bytes => Ok(()),
            sum => Err(OverLimit {
                sum,
                limit: self.bytes,
                threads: self.threads,
            }),
        }
    }
}
