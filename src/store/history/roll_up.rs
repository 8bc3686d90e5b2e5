//! Makes the roll-ups of one step, or adds to them what has come since.

use super::cover::{Cover, Covers};
use super::facts::{Inspector, Piece};
use super::listing::Listing;
use super::steps::{STEPS_NS, Step};
use super::writer::HistoryWriter;
use crate::snapshot::{FormatError, RollupBuilder, Snapshot};
use crate::store::{Author, Entry, NO_SNAPSHOT, Place, SKEWED, Stat, StoreError};

pub(super) struct Roller<'a> {
    pub writer: &'a dyn HistoryWriter,
    pub inspector: Inspector<'a>,
    /// The listing has every epoch with a lower stamp.
    pub checked: u64,
}

#[derive(Default)]
pub(super) struct Rolled {
    pub pieces: Vec<Piece>,
    pub warnings: Vec<String>,
}

/// The collectors' lists of hosts whose clocks are off have no traffic.
pub(super) fn has_traffic(piece: &Piece) -> bool {
    piece.entry.author != Author::Collector(SKEWED)
}

impl Roller<'_> {
    pub fn roll_up(&self, listing: &Listing, step: Step) -> Result<Rolled, StoreError> {
        let (own, mut rolled) = (listing.at(step), Rolled::default());
        let inside = || listing.inside(step).filter(|piece| has_traffic(piece));
        // A single piece is as good as its roll-up.
        if own.len() + inside().take(2).count() < 2 || inside().next().is_none() {
            return Ok(rolled);
        }
        if own.is_empty() && self.was_deleted(listing, step)? {
            return Ok(rolled);
        }
        let covers = Covers::of(self.inspector, own.iter().chain(inside()))?;
        let is_plain = covers.by_variant.len() == 1 && covers.unreadable.is_empty();
        for (variant, mut cover) in covers.by_variant {
            let earlier = own.iter().find(|it| it.entry.name.identity == variant);
            if earlier.is_some_and(|it| covers.unreadable.contains(it) && !self.is_damaged(it)) {
                continue;
            }
            if !cover.is_whole() {
                let afresh = Covers::of(self.inspector, inside())?
                    .by_variant
                    .remove(&variant);
                match afresh.filter(|it| it.is_whole() && it.contents.contains(&cover.contents)) {
                    Some(afresh) => cover = afresh,
                    None => self.add_late_hosts(&mut cover)?,
                }
            }
            let name = step.name(variant);
            if !cover.is_whole() {
                let cause = "a host came late, and its own snapshots are gone";
                rolled
                    .warnings
                    .push(format!("the roll-up {name} stays incomplete: {cause}"));
            }
            if cover.chosen.len() < 2 && earlier.is_none_or(|it| *it == cover.chosen[0].0) {
                continue;
            }
            let checked = if is_plain && cover.is_whole() {
                self.checked
            } else {
                0
            };
            match self.merge(&cover, step, checked) {
                Ok(rollup) => rolled
                    .pieces
                    .extend(self.store(&rollup, &cover, step, earlier)?),
                Err(StoreError::Unmergeable(cause)) => rolled
                    .warnings
                    .push(format!("cannot make the roll-up {name}: {cause}")),
                Err(error) => return Err(error),
            }
        }
        Ok(rolled)
    }

    /// Whether the nearest roll-up around the step has all that is in it.
    fn was_deleted(&self, listing: &Listing, step: Step) -> Result<bool, StoreError> {
        let Some(around) = step
            .above()
            .map(|it| listing.at(it))
            .find(|it| !it.is_empty())
        else {
            return Ok(false);
        };
        let inside = listing.inside(step).filter(|piece| has_traffic(piece));
        let covers = Covers::of(self.inspector, around.iter().chain(inside))?;
        Ok(covers.are_whole()
            && covers
                .chosen()
                .all(|(piece, _)| piece.step.level > step.level))
    }

    /// One that only a newer release can read, or that could not be read just now, is not.
    fn is_damaged(&self, piece: &Piece) -> bool {
        match self.inspector.facts(piece) {
            Err(StoreError::Format(error)) => !matches!(error, FormatError::TooNew(_)),
            _ => false,
        }
    }

    /// A merged epoch cannot be taken apart, so what has joined it is taken from the hosts' own epochs.
    fn add_late_hosts(&self, cover: &mut Cover) -> Result<(), StoreError> {
        let reader = self.inspector.reader;
        let epochs = cover
            .left_over()
            .filter(|(piece, _)| !piece.entry.is_rollup());
        let epochs = Vec::from_iter(epochs.cloned());
        let Some(start_ns) = epochs.iter().map(|(_, facts)| facts.time.start).min() else {
            return Ok(());
        };
        let monitor = Some(&*epochs[0].1.monitor);
        let mut entries = reader.list(false, monitor, &|_, from_ns| from_ns <= start_ns)?;
        entries.sort_unstable_by_key(|entry| entry.name.start_ns);
        for (merged, facts) in &epochs {
            let (hosts, name) = (
                cover.contents.lacking_hosts(&facts.contents),
                merged.entry.name,
            );
            let from = entries.partition_point(|it| {
                it.name.start_ns < name.start_ns.saturating_sub(name.length_ns())
            });
            let near = entries[from..]
                .iter()
                .take_while(|it| it.name.start_ns < name.end_ns);
            let is_of_those = |entry: &&Entry| match &entry.author {
                Author::Host(host) => hosts.iter().any(|it| **it == **host),
                _ => true,
            };
            for piece in near
                .filter(is_of_those)
                .filter_map(|it| Piece::of(reader, it.clone()))
            {
                let own = self.inspector.facts_if_any(&piece)?;
                if let Some(own) = own.filter(|own| {
                    own.variant == facts.variant && facts.contents.contains(&own.contents)
                }) {
                    cover.offer(&piece, own);
                }
            }
        }
        Ok(())
    }

    fn merge(&self, cover: &Cover, step: Step, checked: u64) -> Result<Snapshot, StoreError> {
        let (mut builder, cannot) = (RollupBuilder::default(), StoreError::Unmergeable);
        for (Piece { entry, .. }, _) in &cover.chosen {
            let bytes = self.inspector.reader.read(entry)?;
            let mut part = Snapshot::decode(&bytes).map_err(|error| cannot(error.to_string()))?;
            entry.label(&mut part.header);
            builder
                .add(part, bytes.len())
                .map_err(|error| cannot(error.to_string()))?;
        }
        let rollup = builder.finish(step.start_ns, STEPS_NS[step.level], checked, NO_SNAPSHOT);
        rollup.ok_or_else(|| cannot("it has no parts".to_owned()))
    }

    fn store(
        &self,
        rollup: &Snapshot,
        cover: &Cover,
        step: Step,
        earlier: Option<&Piece>,
    ) -> Result<Option<Piece>, StoreError> {
        let (name, parts) = (step.name(rollup.header.variant()), cover.chosen.iter());
        let newest = parts
            .map(|(piece, _)| &piece.entry)
            .max_by_key(|entry| entry.name);
        let entry = Entry {
            name,
            author: cover.chosen[0].0.entry.author.clone(),
            skew_ns: newest.map_or(0, |entry| entry.skew_ns),
            place: Place::Rollups(name),
            listed: Stat::default(),
        };
        let monitor = &rollup.header.identity.monitor;
        let stored = self.writer.put(entry, monitor, &rollup.encode(), earlier)?;
        Ok(stored.and_then(|entry| Piece::of(self.inspector.reader, entry)))
    }
}
