//! One monitor's shards: on every lane one that counts, and a spare to swap in for it.

use std::collections::BTreeMap;

use super::counting::Stalled;
use super::lane::LaneControl;
use super::live_shard::LiveShard;
use super::thread::Thread;
use crate::monitor::Options;
use crate::sketch::Traffic;
use crate::sys::numa;

/// What a cut took out of one lane.
pub(super) struct Taken {
    pub lane: u64,
    pub thread: Thread,
    pub is_from_a_pmd: bool,
    pub contents: Contents,
}

pub(super) enum Contents {
    Shard(Box<LiveShard>),
    /// A stalled counting thread has the shard, which holds this much.
    Held(Traffic),
}

impl Taken {
    pub fn packets(&self) -> u64 {
        match &self.contents {
            Contents::Shard(live) => live.shard.packets(),
            Contents::Held(_) => 0,
        }
    }
}

/// Shards stay with their lane, whose NUMA node they lie on.
struct LaneSpares {
    node: Option<usize>,
    /// Two until one is swapped in, and none between a cut and its collection.
    shards: Vec<Box<LiveShard>>,
}

#[derive(Default)]
pub(super) struct Shards {
    spares: BTreeMap<u64, LaneSpares>,
}

/// One slot's swap on some lanes.
pub(super) struct Swap<'a> {
    pub lanes: Vec<&'a mut LaneControl>,
    pub slot: usize,
    /// Whether the shards that come out are the last of their monitor.
    pub ends: bool,
}

impl Shards {
    pub fn add_lane(&mut self, lane: &LaneControl, options: &Options) -> Result<(), String> {
        if lane.serves(options) {
            let new = || Ok::<_, String>(vec![LiveShard::new(options)?, LiveShard::new(options)?]);
            let shards = numa::on_node(lane.node, new)?;
            self.spares.insert(
                lane.id,
                LaneSpares {
                    node: lane.node,
                    shards,
                },
            );
        }
        Ok(())
    }

    pub fn remove_lane(&mut self, lane: u64) {
        self.spares.remove(&lane);
    }

    /// Swaps a spare in on each lane, once `prepare` has seen it. A lane with no spare is left empty.
    pub fn swap(
        &mut self,
        swap: Swap<'_>,
        mut prepare: impl FnMut(&mut LiveShard, &LaneControl),
    ) -> Vec<Taken> {
        let mut lanes = Vec::from_iter(swap.lanes.into_iter().map(|lane| (lane.begin_cut(), lane)));
        // The rings take time to count, and they have been cut already.
        lanes.sort_by_key(|(cut, _)| cut.is_some());
        let mut taken = Vec::new();
        for (cut, lane) in lanes {
            let mut spare = (self.spares.get_mut(&lane.id)).and_then(|spares| spares.shards.pop());
            spare.iter_mut().for_each(|spare| prepare(spare, lane));
            let contents = match lane.swap(cut, swap.slot, spare, swap.ends) {
                Ok(shard) => shard.map(Contents::Shard),
                Err(Stalled { unused, held }) => {
                    unused
                        .into_iter()
                        .for_each(|spare| self.put_back(lane.id, spare));
                    Some(Contents::Held(held))
                }
            };
            taken.extend(contents.map(|contents| Taken {
                lane: lane.id,
                thread: lane.thread,
                is_from_a_pmd: lane.is_on_a_pmd(),
                contents,
            }));
        }
        taken
    }

    /// Takes an empty shard as its lane's spare.
    pub fn put_back(&mut self, lane: u64, shard: Box<LiveShard>) {
        if let Some(spares) = self.spares.get_mut(&lane) {
            spares.shards.push(shard);
        }
    }

    /// Gives the spares' heavy parts about this many slots.
    pub fn resize(&mut self, slots: usize) {
        for LaneSpares { node, shards } in self.spares.values_mut() {
            for spare in shards {
                // Without the memory for new tables, the old ones still count correctly.
                let _ = numa::on_node(*node, || spare.shard.resize(slots));
            }
        }
    }

    fn one_of_each_lane(&self) -> impl Iterator<Item = &LiveShard> {
        (self.spares.values()).filter_map(|spares| Some(&**spares.shards.first()?))
    }

    /// The bytes that the tables take, those of the shards that are counting included.
    pub fn memory(&self) -> usize {
        2 * self
            .one_of_each_lane()
            .map(|spare| spare.shard.memory())
            .sum::<usize>()
    }

    pub fn heavy_slots(&self) -> Option<usize> {
        (self.one_of_each_lane()).find_map(|spare| Some(spare.shard.heavy_slots()?[0]))
    }
}
