//! One pass over a writer's history: delete what is too old, roll up what is due, and make the rest fit.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::facts::{FactCache, Inspector, Piece};
use super::listing::Listing;
use super::roll_up::Roller;
use super::steps::{STEPS_NS, Step};
use super::trim::Trimmer;
use super::writer::HistoryWriter;
use crate::snapshot::SECOND_NS;
use crate::store::{Entry, Name, Place, Retention, StoreError};
use crate::sys::now_ns;

/// A step is rolled up this long after its last epoch should have come.
const SETTLE_NS: u64 = 5 * SECOND_NS;
/// `--keep-for` deletes a roll-up whole, so none is longer than one part in this many of it.
const STEPS_IN_THE_AGE_LIMIT: u64 = 4;
/// While a backlog is rolled up, history may grow by one part in this many before its oldest goes.
const GROWTH_IN_A_BACKLOG: u64 = 4;
const TOO_SLOW: &str = "roll-ups cannot keep up with new epochs, so the oldest traffic is deleted to \
    stay within --keep-size; give this process more processor time, or use longer epochs";

pub(crate) struct Compactor {
    writer: Box<dyn HistoryWriter>,
    cache: FactCache,
    /// The highest stamp of an epoch in the listing before. A listing may miss a file that arrives
    /// meanwhile, but none that was there for the one before.
    earlier_stamp: Option<u64>,
    /// The steps that needed no more work, each with a digest of the pieces that it had then.
    settled: BTreeMap<Step, u64>,
    /// The epochs near alerts that have been copied.
    copied: BTreeSet<Name>,
    /// Above this size, traffic is deleted although roll-ups are still due. It is set by the first
    /// pass that leaves any, and comes down once traffic has been deleted.
    ceiling: Option<u64>,
}

/// What a pass has done.
#[derive(Default)]
pub(crate) struct Pass {
    pub rollups: usize,
    /// Whether more roll-ups are due, or another process had the turn.
    pub has_more: bool,
    /// Whether the caller has ended the roll-ups early.
    pub is_cut_short: bool,
    pub warnings: Vec<String>,
    /// How long it took to list the store.
    pub listing_time: Duration,
}

/// Changes whenever any of the pieces does.
fn digest<'a>(pieces: impl Iterator<Item = &'a Piece>) -> u64 {
    let mix = |digest: u64, word: u64| {
        (digest ^ word)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(32)
    };
    pieces.fold(0, |digest, it| {
        [it.stat.stamp, it.stat.size, it.entry.name.end_ns]
            .into_iter()
            .fold(digest, mix)
    })
}

/// The steps that may have a roll-up by now, each after those inside it.
fn due_steps(listing: &Listing, retention: Retention, now_ns: u64) -> Vec<Step> {
    let (mut steps, mut last) = (BTreeSet::new(), None);
    for piece in listing.all() {
        let nearest = piece.step.above().next();
        if std::mem::replace(&mut last, nearest) != nearest {
            steps.extend(piece.step.above());
        }
    }
    let is_due = |step: &Step| {
        let wait_ns = SETTLE_NS.saturating_add(listing.epoch_ns(step.monitor));
        let suits_the_age_limit = STEPS_NS[step.level]
            <= retention.age_ns() / STEPS_IN_THE_AGE_LIMIT
            && now_ns.saturating_sub(step.start_ns) < retention.age_ns();
        !listing.at(*step).is_empty()
            || (suits_the_age_limit && step.time().end.saturating_add(wait_ns) <= now_ns)
    };
    let mut steps = Vec::from_iter(steps.into_iter().filter(is_due));
    steps.sort_by_key(|step| (step.time().end, step.level));
    steps
}

impl Compactor {
    pub fn new(writer: impl HistoryWriter + 'static) -> Self {
        Self {
            writer: Box::new(writer),
            cache: FactCache::default(),
            earlier_stamp: None,
            settled: BTreeMap::new(),
            copied: BTreeSet::new(),
            ceiling: None,
        }
    }

    /// Makes roll-ups for as long as `goes_on` says, which is told how many there are so far.
    pub fn pass(&mut self, goes_on: &dyn Fn(usize) -> bool) -> Result<Pass, StoreError> {
        let mut pass = Pass::default();
        if !self.writer.acquire()? {
            pass.has_more = true;
            return Ok(pass);
        }
        let outcome = self.work(&mut pass, goes_on);
        self.writer.release();
        outcome.map(|()| pass)
    }

    /// Returns the listing, and the highest stamp of an epoch in it.
    fn list(&mut self) -> Result<(Listing, u64), StoreError> {
        let entries = self.writer.entries()?.into_iter();
        let pieces =
            Vec::from_iter(entries.filter_map(|entry| Piece::of(self.writer.reader(), entry)));
        let epochs = pieces.iter().filter(|it| it.entry.place == Place::Epochs);
        let stamp = epochs.map(|it| it.stat.stamp).max().unwrap_or(0);
        Ok((Listing::new(pieces), stamp))
    }

    fn inspector(&self) -> Inspector<'_> {
        Inspector {
            reader: self.writer.reader(),
            cache: &self.cache,
        }
    }

    fn work(&mut self, pass: &mut Pass, goes_on: &dyn Fn(usize) -> bool) -> Result<(), StoreError> {
        let checked = self
            .earlier_stamp
            .map_or_else(|| self.list().map(|it| it.1), Ok)?;
        let start = Instant::now();
        let (retention, (mut listing, stamp)) = (self.writer.retention()?, self.list()?);
        (self.earlier_stamp, pass.listing_time) = (Some(stamp), start.elapsed());

        if let oldest_ns @ 1.. = now_ns().saturating_sub(retention.age_ns()) {
            Trimmer::new(&*self.writer, self.inspector(), &mut listing, retention)
                .expire(oldest_ns)?;
            self.writer.remove_alerts_before(oldest_ns)?;
        }
        // A full disk fails the roll-ups, and then trimming is needed most.
        let rolled = self.roll_up(&mut listing, retention, checked, pass, goes_on);
        pass.has_more |= rolled.is_err();
        let trimmed = self.trim(&mut listing, retention, pass);
        pass.has_more |= matches!(trimmed, Ok(false));
        rolled.and(trimmed).map(drop)
    }

    fn roll_up(
        &mut self,
        listing: &mut Listing,
        retention: Retention,
        checked: u64,
        pass: &mut Pass,
        goes_on: &dyn Fn(usize) -> bool,
    ) -> Result<(), StoreError> {
        let digest_of =
            |listing: &Listing, step| digest(listing.at(step).iter().chain(listing.inside(step)));
        let steps = due_steps(listing, retention, now_ns());
        let due = BTreeSet::from_iter(&steps);
        self.settled.retain(|step, _| due.contains(step));
        for &step in &steps {
            if self.settled.get(&step) == Some(&digest_of(listing, step)) {
                continue;
            }
            if !goes_on(pass.rollups) {
                (pass.has_more, pass.is_cut_short) = (true, true);
                break;
            }
            let roller = Roller {
                writer: &*self.writer,
                inspector: self.inspector(),
                checked,
            };
            let rolled = roller.roll_up(listing, step)?;
            pass.rollups += rolled.pieces.len();
            pass.warnings.extend(rolled.warnings);
            rolled
                .pieces
                .into_iter()
                .for_each(|piece| listing.insert(piece));
            self.settled.insert(step, digest_of(listing, step));
        }
        Ok(())
    }

    /// Says whether it is done. It is not if it has found a roll-up that needs more work.
    fn trim(
        &mut self,
        listing: &mut Listing,
        retention: Retention,
        pass: &mut Pass,
    ) -> Result<bool, StoreError> {
        let has_backlog = pass.has_more;
        let inspector = Inspector {
            reader: self.writer.reader(),
            cache: &self.cache,
        };
        let mut trimmer = Trimmer::new(&*self.writer, inspector, listing, retention);
        let grown = |bytes: u64| bytes.saturating_add(bytes / GROWTH_IN_A_BACKLOG);
        self.ceiling = has_backlog.then(|| {
            self.ceiling
                .unwrap_or(grown(trimmer.bytes.max(retention.bytes)))
        });
        let copies_epochs = !self.writer.deletes_epochs();
        if trimmer.fits() && !copies_epochs {
            return Ok(true);
        }
        let near_alerts = trimmer.near_alerts()?;
        trimmer.thin_out(&near_alerts, !has_backlog)?;
        let is_done = trimmer.incomplete.is_empty();
        if self
            .ceiling
            .map_or(is_done, |ceiling| trimmer.bytes > ceiling)
        {
            trimmer.drop_oldest()?;
            self.ceiling = self.ceiling.map(|_| grown(retention.bytes));
            if has_backlog && !copies_epochs {
                pass.warnings.push(TOO_SLOW.to_owned());
            }
        }
        for step in trimmer.incomplete {
            self.settled.remove(&step);
        }
        if copies_epochs {
            self.copy(listing, near_alerts)?;
        }
        Ok(is_done)
    }

    /// Copies these epochs to the roll-ups, where the server leaves them alone.
    fn copy(&mut self, listing: &Listing, epochs: BTreeSet<Name>) -> Result<(), StoreError> {
        self.copied.retain(|name| epochs.contains(name));
        let kept = listing
            .all()
            .filter(|piece| piece.entry.place == Place::Kept);
        self.copied.extend(kept.map(|piece| piece.entry.name));
        for piece in listing.all().filter(|piece| !piece.entry.is_rollup()) {
            let name = piece.entry.name;
            let is_settled = name.end_ns.saturating_add(SETTLE_NS) <= now_ns();
            if epochs.contains(&name)
                && is_settled
                && !self.copied.contains(&name)
                && let Some(facts) = self.inspector().facts_if_any(piece)?
            {
                let bytes = self.writer.reader().read(&piece.entry)?;
                let copy = Entry {
                    place: Place::Kept,
                    ..piece.entry.clone()
                };
                self.writer.put(copy, &facts.monitor, &bytes, None)?;
                self.copied.insert(name);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::super::FolderHistory;
    use super::*;
    use crate::store::Author;
    use crate::store::directory::Directory;

    #[test]
    fn a_backlog_that_never_ends_grows_a_quarter_past_what_was_found_and_then_past_the_size() {
        const EPOCH_BYTES: usize = 100;
        let folder = tempfile::tempdir().unwrap();
        let retention = Retention {
            bytes: 8 * EPOCH_BYTES as u64,
            ..Retention::default()
        };
        let history = FolderHistory::new(Directory::new(folder.path()), Author::Owner, retention);
        let (mut compactor, mut end_ns) = (Compactor::new(history), SECOND_NS);
        let mut add_epochs = |count| {
            for _ in 0..count {
                end_ns += SECOND_NS;
                let name = Name {
                    end_ns,
                    start_ns: end_ns - SECOND_NS,
                    monitor: 0,
                    identity: 0,
                };
                fs::write(folder.path().join(name.to_string()), [0; EPOCH_BYTES]).unwrap();
            }
            let warnings = compactor.pass(&|_| false).unwrap().warnings;
            let left = fs::read_dir(folder.path()).unwrap().count();
            (left, warnings == [TOO_SLOW])
        };
        assert_eq!(add_epochs(40), (40, false));
        assert_eq!(add_epochs(10), (50, false));
        assert_eq!(add_epochs(1), (8, true));
        assert_eq!(add_epochs(2), (10, false));
        assert_eq!(add_epochs(1), (8, true));
    }
}
