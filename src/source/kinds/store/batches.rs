//! Merges a store's snapshots on all cores, a batch at a time.
//!
//! The batches depend only on the snapshots, so an answer is the same on any machine, and a server
//! meets the same batches again as its window moves on.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::thread::{self, ScopedJoinHandle};

use crate::snapshot::{Seed, Snapshot};
use crate::source::cache::{Cache, Parts, Sum};
use crate::source::error::SourceError;
use crate::store::history::STEPS_NS;
use crate::store::{Entry, Name, StoreError, StoreReader};

const MAX_SNAPSHOTS: usize = 32;
const MAX_BYTES: u64 = 8 << 20;
/// Each takes a batch and its sum in memory.
const MAX_THREADS: usize = 8;
/// A batch lies within the first step that has room for this many of its snapshots.
const MIN_ROOM: u64 = 20;

/// Cuts entries, which come newest first, into batches.
pub(super) struct Batching {
    /// No batch has entries that end on both sides of this.
    pub cut_ns: Option<u64>,
    /// Whether a batch may have several times, and not just several hosts.
    pub spans_time: bool,
}

impl Batching {
    fn belong_together(&self, a: &Entry, b: &Entry) -> bool {
        let (ours, theirs) = (a.stored_name(), b.stored_name());
        let middle = |name: Name| name.start_ns / 2 + name.end_ns / 2;
        let room_ns = ours.length_ns().saturating_mul(MIN_ROOM).max(1);
        let step_ns = STEPS_NS
            .into_iter()
            .find(|&it| it >= room_ns)
            .unwrap_or(room_ns);
        let is_near = match self.spans_time {
            true => middle(ours) / step_ns == middle(theirs) / step_ns,
            false => ours.time().contains(&middle(theirs)),
        };
        is_near
            && self
                .cut_ns
                .is_none_or(|cut_ns| (a.name.end_ns > cut_ns) == (b.name.end_ns > cut_ns))
    }

    pub fn batches(&self, store: &dyn StoreReader, entries: &[Entry]) -> Vec<Parts> {
        let (mut batches, mut bytes) = (Vec::<Parts>::new(), 0);
        for entry in entries {
            let stat = store.stat(entry);
            let size = stat.map_or(0, |it| it.size);
            bytes += size;
            let has_room = |batch: &Parts| batch.len() < MAX_SNAPSHOTS && bytes <= MAX_BYTES;
            match batches.last_mut() {
                Some(batch) if has_room(batch) && self.belong_together(&batch[0].0, entry) => {
                    batch.push((entry.clone(), stat))
                }
                _ => {
                    batches.push(vec![(entry.clone(), stat)]);
                    bytes = size;
                }
            }
        }
        batches
    }
}

/// `None` if anything is amiss.
fn merge(parts: &Parts, encoded: Vec<Vec<u8>>, seed: &Seed) -> Option<Arc<Sum>> {
    let (mut headers, mut identities, mut sum) = (Vec::new(), BTreeSet::new(), None);
    for ((entry, _), bytes) in parts.iter().zip(encoded) {
        let mut part = Snapshot::decode(&bytes).ok()?;
        entry.label(&mut part.header);
        identities
            .insert(part.header.identity.clone())
            .then_some(())?;
        headers.push(part.header.clone());
        part.unlock(seed);
        part.keep_seconds();
        part.merge_into(&mut sum).ok()?;
    }
    Some(Arc::new(Sum {
        headers,
        snapshot: sum?,
    }))
}

enum Pending<'scope> {
    Done(Option<Arc<Sum>>),
    Merging(ScopedJoinHandle<'scope, Option<Arc<Sum>>>),
}

/// Calls `each` with every batch in turn. It has no sum if its snapshots must be read one by one,
/// which then tells what is amiss.
pub(super) fn merge_each(
    store: &dyn StoreReader,
    batches: &[Parts],
    cache: &Cache,
    seed: &Seed,
    mut each: impl FnMut(&Parts, Option<Arc<Sum>>) -> Result<(), SourceError>,
) -> Result<(), SourceError> {
    let threads = thread::available_parallelism().map_or(1, |it| it.get().min(MAX_THREADS));
    thread::scope(|scope| {
        let start = |parts| -> Result<_, SourceError> {
            if let Some(sum) = cache.sum_of(parts) {
                return Ok(Pending::Done(Some(sum)));
            }
            let encoded = match parts.iter().map(|(entry, _)| store.read(entry)).collect() {
                Ok(encoded) => encoded,
                Err(error @ StoreError::Server(_)) => return Err(error.into()),
                Err(_) => return Ok(Pending::Done(None)),
            };
            let work =
                move || merge(parts, encoded, seed).inspect(|it| cache.keep(parts.clone(), it));
            let thread = thread::Builder::new()
                .name("merge".to_owned())
                .spawn_scoped(scope, work);
            Ok(thread.map_or(Pending::Done(None), Pending::Merging))
        };
        let (mut waiting, mut pending) = (batches.iter(), VecDeque::new());
        for parts in batches {
            for next in waiting.by_ref().take(threads + 1 - pending.len()) {
                pending.push_back(start(next)?);
            }
            let sum = match pending.pop_front() {
                Some(Pending::Merging(thread)) => thread.join().unwrap_or(None),
                Some(Pending::Done(sum)) => sum,
                None => None,
            };
            each(parts, sum)?;
        }
        Ok(())
    })
}
