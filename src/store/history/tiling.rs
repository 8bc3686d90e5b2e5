//! The pieces that answer a query: the coarsest that fit its time, and no snapshot twice.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::cover::Covers;
use super::facts::{Facts, Inspector, Piece};
use super::steps::{STEPS_NS, Step, TOP_LEVEL};
use crate::query::{MAX_STEPS, units};
use crate::snapshot::{Contents, Overlap, SECOND_NS};
use crate::store::time_window::{TimeWindow, without_jitter};
use crate::store::{
    Author, Criteria, Detail, EPOCH_JITTER_NS, Entry, Name, StoreError, StoreReader,
};
use crate::sys::ranges::{hull, shared_length};

/// A roll-up fits a time that it passes by no more than this, since epochs end a little late.
const LEEWAY_NS: u64 = 2 * EPOCH_JITTER_NS;

pub(in crate::store) struct Tiling {
    /// Newest first. A roll-up is here once for each stretch of time that it has, under that time.
    pub entries: Vec<Entry>,
    /// Those among them that the roll-ups around them lack, mostly because they came late.
    pub late: Vec<Entry>,
    /// The time that they were chosen for, widened where that was needed.
    pub time: Range<u64>,
    pub newest_ns: u64,
    pub epoch_ns: u64,
    /// In a comparison, those that end after this are its later side.
    pub cut_ns: Option<u64>,
    pub warnings: Vec<String>,
}

/// A chosen piece. Only a roll-up has its facts.
#[derive(Clone)]
struct Tile<'p> {
    piece: &'p Piece,
    facts: Option<Arc<Facts>>,
    is_late: bool,
}

impl Tile<'_> {
    fn time(&self) -> Range<u64> {
        (self.facts.as_ref()).map_or(self.piece.entry.name.time(), |facts| facts.time.clone())
    }
}

#[derive(Default)]
struct Tiles<'p> {
    all: Vec<Tile<'p>>,
    warnings: Vec<String>,
}

impl Tiles<'_> {
    fn time(&self) -> Option<Range<u64>> {
        self.all.iter().map(Tile::time).reduce(hull)
    }
}

fn fits(time: &Range<u64>, asked: &Range<u64>) -> bool {
    time.start.saturating_add(LEEWAY_NS) >= asked.start
        && time.end <= asked.end.saturating_add(LEEWAY_NS)
}

/// Whether they share more than the lateness of an epoch's end.
fn overlaps(time: &Range<u64>, asked: &Range<u64>) -> bool {
    shared_length(time, asked) > EPOCH_JITTER_NS.min(shared_length(asked, asked) / 2)
}

struct Tiler<'a> {
    inspector: Inspector<'a>,
    criteria: Criteria<'a>,
    /// The pieces of each monitor of each author, oldest first.
    series: Vec<Vec<Piece>>,
    longest_epoch_ns: u64,
    /// Coarser roll-ups are taken only where nothing finer is left.
    max_level: usize,
}

/// `None` if the epochs among `entries` are all that the query needs.
pub(in crate::store) fn tile(
    reader: &dyn StoreReader,
    entries: &[Entry],
    criteria: Criteria<'_>,
) -> Result<Option<Tiling>, StoreError> {
    if !entries
        .iter()
        .any(|entry| entry.is_rollup() && criteria.is_in_period(entry))
    {
        return Ok(None);
    }
    let mut tiler = Tiler::new(reader, entries, criteria);
    let Some(newest_ns) = tiler.newest_ns(entries)? else {
        return Ok(None);
    };
    let epoch_ns = tiler.epoch_ns()?;
    let length_ns = criteria
        .args
        .last_ns()
        .or(criteria.compares().then_some(epoch_ns));
    let start_ns = length_ns.map_or(0, |it| newest_ns.saturating_sub(without_jitter(it)));
    let asked = criteria.period.within(start_ns..u64::MAX);
    tiler.max_level = tiler.max_level(asked.start..newest_ns)?;

    let (mut tiles, mut time) = tiler.tile_all(asked.clone())?;
    let mut cut_ns = None;
    while criteria.compares()
        && cut_ns.is_none()
        && let Some(later) = tiles.time()
    {
        let length_ns = shared_length(&later, &later).max(length_ns.unwrap_or(0));
        let start_ns = later.start.saturating_sub(without_jitter(length_ns));
        let end_ns = later
            .start
            .saturating_sub(length_ns - without_jitter(length_ns));
        let (earlier, earlier_time) = tiler.tile_all(criteria.period.within(start_ns..end_ns))?;
        let reaches_in = |tile: &&Tile<'_>| tile.facts.is_some() && overlaps(&tile.time(), &later);
        // A roll-up that has a part of both sides belongs to the later one.
        let wider = earlier
            .all
            .iter()
            .filter(reaches_in)
            .map(Tile::time)
            .fold(time.clone(), hull);
        if wider != time {
            (tiles, time) = tiler.tile_all(wider)?;
            continue;
        }
        cut_ns = Some(earlier.time().map_or(0, |it| it.end));
        tiles.all.extend(earlier.all);
        tiles.warnings.extend(earlier.warnings);
        tiles.warnings.extend(widening(&tiles, &asked, &time));
        time = hull(time, earlier_time);
    }
    if cut_ns.is_none() {
        tiles.warnings.extend(widening(&tiles, &asked, &time));
    }
    if tiles.all.iter().all(|tile| tile.facts.is_none()) && tiles.warnings.is_empty() {
        return Ok(None);
    }
    let late = tiles.all.iter().filter(|tile| tile.is_late);
    let mut entries = Vec::from_iter(tiles.all.iter().flat_map(stretches));
    entries.sort_unstable_by(|a, b| b.cmp(a));
    Ok(Some(Tiling {
        entries,
        late: late.flat_map(stretches).collect(),
        time,
        newest_ns,
        epoch_ns,
        cut_ns,
        warnings: tiles.warnings,
    }))
}

fn stretches(tile: &Tile<'_>) -> Vec<Entry> {
    let entry = &tile.piece.entry;
    let stretch = |time: &Range<u64>| Entry {
        name: Name {
            start_ns: time.start,
            end_ns: time.end,
            ..entry.name
        },
        ..entry.clone()
    };
    (tile.facts.as_ref()).map_or_else(
        || vec![entry.clone()],
        |it| it.times.iter().map(stretch).collect(),
    )
}

/// Says why the time has grown from `asked` to `widened`, if it has.
fn widening(tiles: &Tiles<'_>, asked: &Range<u64>, widened: &Range<u64>) -> Option<String> {
    let taken = tiles
        .all
        .iter()
        .filter(|tile| overlaps(&tile.time(), widened));
    let too_long = taken
        .clone()
        .filter(|tile| tile.facts.is_some() && !fits(&tile.time(), asked));
    let level = too_long.map(|tile| tile.piece.step.level).max()?;
    let time = taken.map(Tile::time).reduce(hull)?;
    Some(format!(
        "the time had to widen to {} until {}, because it is kept only in steps of {}",
        units::timestamp(time.start),
        units::timestamp(time.end),
        units::step(STEPS_NS[level])
    ))
}

impl<'a> Tiler<'a> {
    fn new(reader: &'a dyn StoreReader, entries: &[Entry], criteria: Criteria<'a>) -> Self {
        let mut series = BTreeMap::<(u32, Author), Vec<Piece>>::new();
        for piece in entries
            .iter()
            .filter_map(|entry| Piece::of(reader, entry.clone()))
        {
            let key = (piece.step.monitor, piece.entry.author.clone());
            series.entry(key).or_default().push(piece);
        }
        (series.values_mut()).for_each(|pieces| pieces.sort_by_key(|piece| piece.step.start_ns));
        let epochs = entries.iter().filter(|entry| !entry.is_rollup());
        Self {
            inspector: Inspector {
                reader,
                cache: criteria.facts,
            },
            criteria,
            series: series.into_values().collect(),
            longest_epoch_ns: epochs
                .map(|entry| entry.name.length_ns())
                .max()
                .unwrap_or(0),
            max_level: 0,
        }
    }

    fn in_period(&self) -> impl Iterator<Item = &Piece> {
        (self.series.iter().flatten()).filter(|piece| self.criteria.is_in_period(&piece.entry))
    }

    /// The end of the newest traffic in the period, from which `--last` counts back.
    fn newest_ns(&self, entries: &[Entry]) -> Result<Option<u64>, StoreError> {
        let epochs = Vec::from_iter(entries.iter().filter(|entry| !entry.is_rollup()).cloned());
        let by_epochs = TimeWindow::new(&epochs, self.criteria).newest_ns;
        let is_later = |piece: &&Piece| {
            let is_punctual = by_epochs == 0 || piece.entry.skew_ns.unsigned_abs() <= SECOND_NS;
            piece.entry.is_rollup() && is_punctual && piece.entry.name.end_ns > by_epochs
        };
        let by_rollups = self.inspector.last_end(self.in_period().filter(is_later))?;
        let by_rollups = self.criteria.period.within(0..by_rollups.unwrap_or(0)).end;
        Ok(Some(by_epochs.max(by_rollups)).filter(|&it| it > 0))
    }

    fn epoch_ns(&self) -> Result<u64, StoreError> {
        let rollups = self.in_period().filter(|piece| piece.entry.is_rollup());
        let newest = rollups.max_by_key(|piece| piece.step.start_ns);
        let facts = newest
            .map(|piece| self.inspector.facts_if_any(piece))
            .transpose()?;
        Ok(facts.flatten().map_or(SECOND_NS, |facts| facts.epoch_ns))
    }

    fn max_level(&self, time: Range<u64>) -> Result<usize, StoreError> {
        Ok(match self.criteria.detail {
            Detail::Epochs | Detail::Finest => 0,
            Detail::Coarsest => TOP_LEVEL,
            Detail::Timeline => {
                let first_ns = self.inspector.first_start(self.in_period())?.unwrap_or(0);
                let length_ns = time.end.saturating_sub(time.start.max(first_ns));
                let has_room = |step_ns: u64| length_ns / step_ns <= MAX_STEPS as u64;
                let epoch_ns = self.epoch_ns()?;
                (STEPS_NS.iter().position(|&it| has_room(it.max(epoch_ns)))).unwrap_or(TOP_LEVEL)
            }
        })
    }

    /// The tiles of all authors, and the time that they are for. Where one author's roll-up passes
    /// the time, the others' pieces follow it.
    fn tile_all(&self, mut time: Range<u64>) -> Result<(Tiles<'_>, Range<u64>), StoreError> {
        loop {
            let mut tiles = Tiles::default();
            // All parts of an epoch are needed to tell whether it is whole.
            let near = time.start.saturating_sub(self.longest_epoch_ns)
                ..time.end.saturating_add(self.longest_epoch_ns);
            let is_near = |piece: &&Piece| match piece.entry.name.time() {
                own if piece.entry.is_rollup() => overlaps(&own, &time),
                own => own.end >= near.start && own.start < near.end,
            };
            for pieces in self.series.iter().filter(|_| !time.is_empty()) {
                let pieces = Vec::from_iter(pieces.iter().filter(is_near));
                self.tile_level(TOP_LEVEL, &pieces, &time, &mut tiles)?;
            }
            let is_wanted = |own: Range<u64>| {
                (own.end > time.start || own.start >= time.start) && own.start < time.end
            };
            tiles
                .all
                .retain(|tile| tile.facts.is_some() || is_wanted(tile.time()));
            let rollups = tiles
                .all
                .iter()
                .filter(|tile| tile.facts.is_some())
                .map(Tile::time);
            let wider = rollups
                .filter(|own| !fits(own, &time))
                .fold(time.clone(), hull);
            if wider == time {
                return Ok((tiles, time));
            }
            time = wider;
        }
    }

    /// `pieces` are one author's, oldest first, and none is above `level`.
    fn tile_level<'p>(
        &self,
        level: usize,
        pieces: &[&'p Piece],
        time: &Range<u64>,
        tiles: &mut Tiles<'p>,
    ) -> Result<(), StoreError> {
        if level == 0 {
            tiles.all.extend(pieces.iter().map(|&piece| Tile {
                piece,
                facts: None,
                is_late: false,
            }));
            return Ok(());
        }
        let step_of = |piece: &Piece| -> Step { piece.step.at(level) };
        for pieces in pieces.chunk_by(|a, b| step_of(a) == step_of(b)) {
            let (own, finer): (Vec<_>, Vec<_>) =
                pieces.iter().partition(|it| it.step.level == level);
            let mut rollups = Vec::new();
            for piece in own {
                match self.inspector.facts(piece) {
                    Ok(facts) if overlaps(&facts.time, time) => rollups.push((piece, facts)),
                    Ok(_) => {}
                    Err(error @ StoreError::Server(_)) => return Err(error),
                    Err(error) => tiles.warnings.push(format!(
                        "the roll-up {} is left out: {error}",
                        piece.entry.name
                    )),
                }
            }
            match rollups.is_empty() {
                true => self.tile_level(level - 1, &finer, time, tiles)?,
                false => self.tile_step(&rollups, &finer, time, tiles)?,
            }
        }
        Ok(())
    }

    /// Takes either a step's roll-ups and the pieces that they lack, or finer pieces.
    fn tile_step<'p>(
        &self,
        rollups: &[(&'p Piece, Arc<Facts>)],
        finer: &[&'p Piece],
        time: &Range<u64>,
        tiles: &mut Tiles<'p>,
    ) -> Result<(), StoreError> {
        let level = rollups[0].0.step.level;
        let mut pieces = Vec::from_iter(rollups.iter().map(|it| it.0).chain(finer.iter().copied()));
        pieces.sort_by_key(|piece| Reverse(piece.step.level));
        let covers = || Covers::of(self.inspector, pieces.iter().copied());
        let is_apt =
            |(_, facts): &(_, Arc<Facts>)| fits(&facts.time, time) && !self.was_partly_read(facts);
        let whole = (level <= self.max_level && rollups.iter().all(is_apt))
            .then(covers)
            .transpose()?;
        if !whole.as_ref().is_some_and(Covers::are_whole) {
            let mut parts = Tiles::default();
            self.tile_level(level - 1, finer, time, &mut parts)?;
            if self.have_all_of(&parts, rollups, time)? {
                tiles.all.append(&mut parts.all);
                tiles.warnings.append(&mut parts.warnings);
                return Ok(());
            }
        }
        let covers = whole.map_or_else(covers, Ok)?;
        if !covers.are_whole() {
            let name = rollups[0].0.entry.name;
            tiles.warnings.push(format!(
                "the roll-up {name} lacks a host that came late, so the totals may be too low"
            ));
        }
        let chosen = (covers.chosen())
            .filter(|(piece, facts)| !piece.entry.is_rollup() || overlaps(&facts.time, time))
            .map(|(piece, facts)| (piece, Some(facts)));
        let unreadable = covers.unreadable.iter().filter(|it| !it.entry.is_rollup());
        let taken = BTreeMap::from_iter(chosen.chain(unreadable.map(|piece| (piece, None))));
        for piece in pieces {
            tiles.all.extend(taken.get(piece).map(|facts| Tile {
                piece,
                facts: facts.filter(|_| piece.entry.is_rollup()).cloned(),
                is_late: piece.step.level < level,
            }));
        }
        Ok(())
    }

    fn was_partly_read(&self, facts: &Facts) -> bool {
        let read = self
            .criteria
            .read_before
            .and_then(|it| it.get(&facts.monitor));
        read.is_some_and(|read| read.overlap(&facts.contents) == Overlap::Part)
    }

    /// Whether `parts` have every snapshot that the roll-ups have of this time.
    fn have_all_of(
        &self,
        parts: &Tiles<'_>,
        rollups: &[(&Piece, Arc<Facts>)],
        time: &Range<u64>,
    ) -> Result<bool, StoreError> {
        let mut contents = Contents::default();
        for tile in &parts.all {
            (self.inspector.facts_if_any(tile.piece)?.iter())
                .for_each(|it| contents.add(&it.contents));
        }
        Ok(rollups.iter().all(|(_, facts)| {
            let (length_ns, jitter_ns) = (
                facts.epoch_ns,
                facts.epoch_ns - without_jitter(facts.epoch_ns),
            );
            let before =
                facts.time.start / length_ns..time.start.saturating_add(jitter_ns) / length_ns;
            let after = time.end.saturating_sub(jitter_ns).div_ceil(length_ns)
                ..facts.time.end.div_ceil(length_ns);
            contents.contains(&facts.contents.without(before).without(after))
        }))
    }
}
