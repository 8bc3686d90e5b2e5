//! Keeps a writer's history within its limits.

use std::collections::BTreeSet;

use super::facts::{Inspector, Piece};
use super::listing::Listing;
use super::roll_up::has_traffic;
use super::steps::{DAY_NS, Step, TOP_LEVEL, usual_age_ns};
use super::writer::HistoryWriter;
use crate::snapshot::SECOND_NS;
use crate::store::{Name, Place, Retention, StoreError};
use crate::sys::now_ns;

/// The epochs within this time of an alert's start or end are kept as long as hours are.
const NEAR_AN_ALERT_NS: u64 = 20 * SECOND_NS;
const AGE_NEAR_AN_ALERT_NS: u64 = 30 * DAY_NS;
/// They may take one part in this many of the size.
const SHARE_FOR_ALERTS: u64 = 10;
/// A day may go before finer pieces do only once it is older than this.
const MIN_AGE_OF_A_LOST_DAY_NS: u64 = 30 * DAY_NS;
/// Every query lists the pieces. So an idle monitor may have only this many, or one for so many
/// bytes of the size if that is more.
const MIN_PIECE_LIMIT: u64 = 100_000;
const BYTES_FOR_A_PIECE: u64 = 10_000;

pub(super) struct Trimmer<'a> {
    writer: &'a dyn HistoryWriter,
    inspector: Inspector<'a>,
    listing: &'a mut Listing,
    retention: Retention,
    /// Those of the pieces that count towards the limits.
    pub bytes: u64,
    count: u64,
    /// The steps whose roll-ups were found to lack a piece that seemed to be in them.
    pub incomplete: Vec<Step>,
}

impl<'a> Trimmer<'a> {
    pub fn new(
        writer: &'a dyn HistoryWriter,
        inspector: Inspector<'a>,
        listing: &'a mut Listing,
        retention: Retention,
    ) -> Self {
        let mut trimmer = Self {
            writer,
            inspector,
            listing,
            retention,
            bytes: 0,
            count: 0,
            incomplete: Vec::new(),
        };
        let sizes = trimmer.own().map(|piece| piece.stat.size);
        (trimmer.bytes, trimmer.count) =
            sizes.fold((0, 0), |(bytes, count), size| (bytes + size, count + 1));
        trimmer
    }

    fn is_own(&self, piece: &Piece) -> bool {
        self.writer.deletes_epochs() || piece.entry.place != Place::Epochs
    }

    fn own(&self) -> impl Iterator<Item = &Piece> {
        self.listing.all().filter(|piece| self.is_own(piece))
    }

    pub fn fits(&self) -> bool {
        let max_count = (self.retention.bytes / BYTES_FOR_A_PIECE).max(MIN_PIECE_LIMIT);
        self.bytes <= self.retention.bytes && self.count <= max_count
    }

    fn remove(&mut self, piece: &Piece) -> Result<(), StoreError> {
        if self.listing.at(piece.step).contains(piece) && self.writer.remove(piece)? {
            self.listing.remove(piece);
            (self.bytes, self.count) = (self.bytes - piece.stat.size, self.count - 1);
        }
        Ok(())
    }

    /// Deletes the epochs that ended before `oldest_ns`, and the roll-ups that have any such.
    pub fn expire(&mut self, oldest_ns: u64) -> Result<(), StoreError> {
        let mut old = Vec::new();
        for piece in self.own().filter(|it| it.entry.name.start_ns < oldest_ns) {
            let is_old = piece.entry.name.end_ns < oldest_ns
                || (piece.entry.is_rollup()
                    && (self.inspector.facts_if_any(piece)?)
                        .is_none_or(|it| it.time.start < oldest_ns));
            old.extend(is_old.then(|| piece.clone()));
        }
        old.iter().try_for_each(|piece| self.remove(piece))
    }

    /// The epochs to keep longer. Those near the newest alerts come first, while there is room.
    pub fn near_alerts(&self) -> Result<BTreeSet<Name>, StoreError> {
        let (mut kept, mut room) = (BTreeSet::new(), self.retention.bytes / SHARE_FOR_ALERTS);
        let monitors = BTreeSet::from_iter(self.listing.all().map(|piece| piece.step.monitor));
        for alert in self.inspector.reader.alert_names()?.into_iter().rev() {
            let end_ns = alert.time_ns.saturating_add(NEAR_AN_ALERT_NS);
            let near = monitors.iter().flat_map(|&monitor| {
                let reach_ns = NEAR_AN_ALERT_NS.saturating_add(self.listing.epoch_ns(monitor));
                self.listing
                    .starting_in(monitor, 0, alert.time_ns.saturating_sub(reach_ns)..end_ns)
            });
            let mut near = Vec::from_iter(near.filter(|piece| has_traffic(piece)));
            near.sort_by_key(|piece| piece.entry.name.start_ns.abs_diff(alert.time_ns));
            for piece in near {
                if !kept.contains(&piece.entry.name) {
                    let Some(left) = room.checked_sub(piece.stat.size) else {
                        return Ok(kept);
                    };
                    room = left;
                    kept.insert(piece.entry.name);
                }
            }
        }
        Ok(kept)
    }

    /// Deletes pieces whose traffic stays in coarser ones, until the rest fits. If it `may_lose`
    /// traffic, days that are over a month old take their turns too.
    pub fn thin_out(
        &mut self,
        near_alerts: &BTreeSet<Name>,
        may_lose: bool,
    ) -> Result<(), StoreError> {
        let starts = self.listing.all().map(|piece| piece.entry.name.start_ns);
        let newest_ns = starts.max().unwrap_or(0).min(now_ns());
        let age_ns = |piece: &Piece| newest_ns.saturating_sub(piece.entry.name.end_ns);
        let overdue = |piece: &Piece| {
            let name = piece.entry.name;
            let usual_ns = match !piece.entry.is_rollup() && near_alerts.contains(&name) {
                true => AGE_NEAR_AN_ALERT_NS,
                false => usual_age_ns(name.length_ns()),
            };
            age_ns(piece) as f64 / usual_ns as f64
        };
        let mut order = Vec::from_iter(self.own().map(|piece| (overdue(piece), piece.clone())));
        order.sort_by(|a, b| {
            b.0.total_cmp(&a.0)
                .then(a.1.step.level.cmp(&b.1.step.level))
        });
        for (_, piece) in order {
            if self.fits() {
                break;
            } else if !has_traffic(&piece) || self.is_in_coarser_pieces(&piece)? {
                self.remove(&piece)?;
            } else if may_lose
                && piece.step.level == TOP_LEVEL
                && age_ns(&piece) > MIN_AGE_OF_A_LOST_DAY_NS
            {
                // What is left inside would be rolled up again.
                let inside = self.listing.inside(piece.step).filter(|it| self.is_own(it));
                let mut all =
                    Vec::from_iter(self.listing.at(piece.step).iter().chain(inside).cloned());
                all.reverse();
                all.iter().try_for_each(|piece| self.remove(piece))?;
            }
        }
        Ok(())
    }

    /// Whether there are roll-ups around the piece, and each has all of it.
    fn is_in_coarser_pieces(&mut self, piece: &Piece) -> Result<bool, StoreError> {
        let around = piece
            .step
            .above()
            .filter(|&step| !self.listing.at(step).is_empty());
        let (around, was_read) = (Vec::from_iter(around), self.inspector.has_read(piece));
        if around.is_empty() {
            return Ok(false);
        }
        let Some(facts) = self.inspector.facts_if_any(piece)? else {
            return Ok(false);
        };
        let mut is_in_any = false;
        for step in around {
            let Some(rollup) = self
                .listing
                .at(step)
                .iter()
                .find(|it| it.entry.name.identity == facts.variant)
            else {
                continue;
            };
            let rollup = self.inspector.facts_if_any(rollup)?;
            if !rollup.is_some_and(|it| it.contents.contains(&facts.contents)) {
                self.incomplete
                    .extend(piece.step.above().filter(|_| !was_read));
                return Ok(false);
            }
            is_in_any = true;
        }
        Ok(is_in_any)
    }

    /// Deletes the oldest pieces until the rest fits. The newest always stays.
    pub fn drop_oldest(&mut self) -> Result<(), StoreError> {
        let mut pieces = Vec::from_iter(self.own().cloned());
        pieces.sort_by_key(|piece| (piece.entry.name.end_ns, piece.step.level));
        pieces.pop();
        for piece in pieces {
            if !self.fits() {
                self.remove(&piece)?;
            }
        }
        Ok(())
    }
}
