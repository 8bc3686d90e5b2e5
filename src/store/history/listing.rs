//! All pieces of one writer, by their steps.

use std::collections::BTreeMap;
use std::ops::Range;

use super::facts::Piece;
use super::steps::Step;

pub(super) struct Listing(BTreeMap<Step, Vec<Piece>>);

impl Listing {
    pub fn new(mut pieces: Vec<Piece>) -> Self {
        pieces.sort_unstable();
        let mut listing = Self(BTreeMap::new());
        for piece in pieces {
            listing.0.entry(piece.step).or_default().push(piece);
        }
        listing
    }

    /// It takes the place of one with its name.
    pub fn insert(&mut self, piece: Piece) {
        self.remove(&piece);
        self.0.entry(piece.step).or_default().push(piece);
    }

    pub fn remove(&mut self, gone: &Piece) {
        let place = |piece: &Piece| (piece.entry.name, piece.entry.place);
        if let Some(pieces) = self.0.get_mut(&gone.step) {
            pieces.retain(|piece| place(piece) != place(gone));
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &Piece> {
        self.0.values().flatten()
    }

    /// The roll-ups of this step, one for each variant.
    pub fn at(&self, step: Step) -> &[Piece] {
        self.0.get(&step).map_or(&[], Vec::as_slice)
    }

    /// A monitor's pieces of one level that start in `time`, oldest first.
    pub fn starting_in(
        &self,
        monitor: u32,
        level: usize,
        time: Range<u64>,
    ) -> impl DoubleEndedIterator<Item = &Piece> {
        let step = |start_ns| Step {
            monitor,
            level,
            start_ns,
        };
        self.0
            .range(step(time.start)..step(time.end))
            .flat_map(|(_, pieces)| pieces)
    }

    /// The finer pieces that start in this step, coarsest first.
    pub fn inside(&self, step: Step) -> impl Iterator<Item = &Piece> {
        let levels = (0..step.level).rev();
        levels.flat_map(move |level| self.starting_in(step.monitor, level, step.time()))
    }

    /// The length of the monitor's newest epoch.
    pub fn epoch_ns(&self, monitor: u32) -> u64 {
        let newest = self.starting_in(monitor, 0, 0..u64::MAX).next_back();
        newest.map_or(0, |piece| piece.entry.name.length_ns())
    }
}
