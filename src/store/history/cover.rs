//! Chooses among pieces of one time so that each snapshot is in just one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::facts::{Facts, Inspector, Piece};
use super::steps::Step;
use crate::snapshot::{Contents, Overlap};
use crate::store::StoreError;

/// Pieces of one variant that share no snapshot.
#[derive(Default)]
pub(super) struct Cover {
    pub chosen: Vec<(Piece, Arc<Facts>)>,
    pub contents: Contents,
    /// The pieces of which only a part was among the chosen when they were offered. A collector's
    /// epoch becomes one when a host joins it late.
    partial: Vec<(Piece, Arc<Facts>)>,
}

impl Cover {
    /// Says whether the piece was chosen.
    pub fn offer(&mut self, piece: &Piece, facts: Arc<Facts>) -> bool {
        let overlap = self.contents.overlap(&facts.contents);
        match overlap {
            Overlap::Nothing => {
                self.contents.add(&facts.contents);
                self.chosen.push((piece.clone(), facts));
            }
            Overlap::Part => self.partial.push((piece.clone(), facts)),
            Overlap::All => {}
        }
        overlap == Overlap::Nothing
    }

    /// The offered pieces that have snapshots which the chosen ones lack.
    pub fn left_over(&self) -> impl Iterator<Item = &(Piece, Arc<Facts>)> {
        (self.partial.iter()).filter(|(_, facts)| !self.contents.contains(&facts.contents))
    }

    pub fn is_whole(&self) -> bool {
        self.left_over().next().is_none()
    }
}

#[derive(Default)]
pub(super) struct Covers {
    pub by_variant: BTreeMap<u32, Cover>,
    pub unreadable: Vec<Piece>,
}

impl Covers {
    /// Prefers the `pieces` that come first. A roll-up must come before those inside it.
    pub fn of<'p>(
        inspector: Inspector<'_>,
        pieces: impl Iterator<Item = &'p Piece>,
    ) -> Result<Self, StoreError> {
        let mut covers = Self::default();
        let mut rollups = BTreeMap::<Step, Vec<(&Piece, Arc<Facts>)>>::new();
        for piece in pieces {
            let mut around = piece
                .step
                .above()
                .filter_map(|step| rollups.get(&step))
                .flatten();
            if around.any(|(rollup, facts)| inspector.seems_inside(piece, rollup, facts)) {
                continue;
            }
            drop(around);
            let Some(facts) = inspector.facts_if_any(piece)? else {
                covers.unreadable.push(piece.clone());
                continue;
            };
            let cover = covers.by_variant.entry(facts.variant).or_default();
            if cover.offer(piece, Arc::clone(&facts)) && piece.entry.is_rollup() {
                rollups.entry(piece.step).or_default().push((piece, facts));
            }
        }
        Ok(covers)
    }

    pub fn chosen(&self) -> impl Iterator<Item = &(Piece, Arc<Facts>)> {
        self.by_variant.values().flat_map(|cover| &cover.chosen)
    }

    pub fn are_whole(&self) -> bool {
        self.by_variant.values().all(Cover::is_whole)
    }
}
