//! The section that counts the flows of an Elastic Sketch, however many epochs are merged.
//!
//! It is apart from the sketch's own, so that readers who do not know it can skip it.

use std::any::Any;

use super::kinds::{ELASTIC, FlowSummary};
use super::wire::{Sink, Size, Source, Tag};
use super::{FormatError, Snapshot};
use crate::sketch::Registers;

pub(super) const TAG: Tag = *b"flow";
/// A snapshot that must shrink keeps it only if it takes at most one part in this many.
const LARGEST_SHARE: usize = 6;

pub(super) fn encode(registers: &Registers, out: &mut impl Sink) {
    out.sparse(&*registers.0, Sink::byte);
}

pub(super) fn decode(source: &mut Source<'_>) -> Result<Registers, FormatError> {
    let mut registers = Registers::default();
    let rank = |source: &mut Source<'_>| Ok(source.up_to(Registers::LARGEST_RANK)? as u8);
    let ranks = source.sparse(registers.0.len(), rank)?;
    registers.0.copy_from_slice(&ranks);
    Ok(registers)
}

impl Snapshot {
    pub(super) fn flow_count(&self) -> Option<&Registers> {
        self.section::<FlowSummary>(ELASTIC)?.keys.as_ref()
    }

    pub(super) fn flow_count_size(&self) -> Option<usize> {
        self.flow_count()
            .map(|it| Size::of(|size| encode(it, size)))
    }

    pub(super) fn set_flow_count(&mut self, keys: Option<Registers>) {
        for sketch in &mut self.sketches {
            if let Some(summary) =
                (&mut *sketch.contents as &mut dyn Any).downcast_mut::<FlowSummary>()
            {
                summary.keys = keys;
                return;
            }
        }
    }

    /// Drops the count if it would take much of `budget` from the sketches. Returns whether it did.
    pub(super) fn fit_flow_count(&mut self, budget: usize) -> bool {
        let whole = || self.envelope_size() + self.sketch_sizes();
        let is_too_large =
            self.flow_count_size() > Some(budget / LARGEST_SHARE) && whole() > budget;
        if is_too_large {
            self.set_flow_count(None);
        }
        is_too_large
    }
}
