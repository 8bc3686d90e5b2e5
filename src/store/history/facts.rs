//! What the header of a stored piece says about its place in history.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use super::steps::Step;
use crate::snapshot::{Contents, SECOND_NS, Snapshot};
use crate::store::{Author, Entry, Place, Stat, StoreError, StoreReader};
use crate::sys::lock;

/// A cache starts afresh once its facts take this much memory.
const MAX_CACHED: usize = 16 << 20;

/// An epoch or a roll-up, as it was when it was listed.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Piece {
    pub entry: Entry,
    pub stat: Stat,
    pub(super) step: Step,
}

impl Piece {
    /// `None` if it is gone, or has no place among our steps.
    pub fn of(reader: &dyn StoreReader, entry: Entry) -> Option<Self> {
        Some(Self {
            step: Step::of(&entry)?,
            stat: reader.stat(&entry)?,
            entry,
        })
    }
}

pub(crate) struct Facts {
    pub monitor: String,
    pub variant: u32,
    pub epoch_ns: u64,
    /// From its first snapshot to its last, and the stretches in that which have any.
    pub time: Range<u64>,
    pub times: Vec<Range<u64>>,
    pub contents: Contents,
    /// Of a roll-up: it has every epoch of its time that has a lower stamp.
    checked: u64,
}

/// Spares reading a piece again.
#[derive(Default)]
pub(crate) struct FactCache(Mutex<Cached>);

#[derive(Default)]
struct Cached {
    facts: BTreeMap<Piece, Arc<Facts>>,
    memory: usize,
}

#[derive(Clone, Copy)]
pub(crate) struct Inspector<'a> {
    pub reader: &'a dyn StoreReader,
    pub cache: &'a FactCache,
}

impl Inspector<'_> {
    pub(super) fn has_read(&self, piece: &Piece) -> bool {
        lock(&self.cache.0).facts.contains_key(piece)
    }

    pub fn facts(&self, piece: &Piece) -> Result<Arc<Facts>, StoreError> {
        if let Some(facts) = lock(&self.cache.0).facts.get(piece) {
            return Ok(Arc::clone(facts));
        }
        let mut header = Snapshot::decode_header(&self.reader.read(&piece.entry)?)?;
        piece.entry.label(&mut header);
        let facts = Arc::new(Facts {
            variant: header.variant(),
            epoch_ns: header.epoch_ns().unwrap_or(SECOND_NS),
            time: header.start_ns..header.end_ns,
            times: header.times(),
            contents: Contents::of(&header),
            checked: header.rollup.map_or(0, |rollup| rollup.checked),
            monitor: header.identity.monitor,
        });
        let mut cached = lock(&self.cache.0);
        if cached.memory > MAX_CACHED {
            *cached = Cached::default();
        }
        cached.memory += facts.contents.memory() + size_of_val(&facts.times[..]);
        cached.facts.insert(piece.clone(), Arc::clone(&facts));
        Ok(facts)
    }

    /// `None` if only this piece cannot be read.
    pub fn facts_if_any(&self, piece: &Piece) -> Result<Option<Arc<Facts>>, StoreError> {
        match self.facts(piece) {
            Err(error @ StoreError::Server(_)) => Err(error),
            facts => Ok(facts.ok()),
        }
    }

    /// Whether `finer`, which starts in the step of `rollup`, was there when that was made. This
    /// saves reading it, and is never the ground for deleting it.
    pub(super) fn seems_inside(&self, finer: &Piece, rollup: &Piece, facts: &Facts) -> bool {
        let time = finer.entry.name.time();
        let later = facts.times.partition_point(|it| it.start <= time.start);
        let is_covered = facts.times[..later]
            .last()
            .is_some_and(|it| time.end <= it.end);
        let names_its_variant =
            finer.entry.is_rollup() || matches!(finer.entry.author, Author::Collector(_));
        let was_there = match finer.entry.place {
            Place::Epochs => is_covered && finer.stat.stamp < facts.checked,
            Place::Kept => is_covered,
            Place::Rollups(_) => finer.stat.stamp < rollup.stat.stamp,
        };
        was_there
            && facts.checked > 0
            && (!names_its_variant || finer.entry.name.identity == facts.variant)
            && !self.has_read(finer)
    }

    /// When the first of the pieces starts.
    pub fn first_start<'p>(
        &self,
        pieces: impl Iterator<Item = &'p Piece>,
    ) -> Result<Option<u64>, StoreError> {
        self.least(pieces, |time| time.start)
    }

    /// When the last of them ends.
    pub fn last_end<'p>(
        &self,
        pieces: impl Iterator<Item = &'p Piece>,
    ) -> Result<Option<u64>, StoreError> {
        Ok(self
            .least(pieces, |time| Reverse(time.end))?
            .map(|end| end.0))
    }

    /// A roll-up may have less than its name says, so those that could have the least are read.
    fn least<'p, T: Ord + Copy>(
        &self,
        pieces: impl Iterator<Item = &'p Piece>,
        of: impl Fn(&Range<u64>) -> T,
    ) -> Result<Option<T>, StoreError> {
        let by_name = |piece: &&Piece| of(&piece.entry.name.time());
        let (mut rollups, epochs): (Vec<_>, Vec<_>) = pieces.partition(|it| it.entry.is_rollup());
        let mut least = epochs.iter().map(by_name).min();
        rollups.sort_by_key(by_name);
        for rollup in rollups {
            if least.is_some_and(|least| least <= by_name(&rollup)) {
                break;
            }
            let own = self.facts_if_any(rollup)?.map(|facts| of(&facts.time));
            least = least.into_iter().chain(own).min();
        }
        Ok(least)
    }
}
