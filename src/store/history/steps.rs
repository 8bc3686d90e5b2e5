//! The steps of history, and how long each is kept in proportion to the others.

use std::ops::Range;

use crate::snapshot::SECOND_NS;
use crate::store::{Entry, Name, Place};

const MINUTE_NS: u64 = 60 * SECOND_NS;
const HOUR_NS: u64 = 60 * MINUTE_NS;
pub(super) const DAY_NS: u64 = 24 * HOUR_NS;

/// The length of a roll-up at each level. Level 0 is the epochs, whatever their length. Each step
/// is a multiple of the one before, and they begin at multiples of themselves since 1970.
pub(crate) const STEPS_NS: [u64; 7] = [
    0,
    10 * SECOND_NS,
    MINUTE_NS,
    10 * MINUTE_NS,
    HOUR_NS,
    6 * HOUR_NS,
    DAY_NS,
];
pub(super) const TOP_LEVEL: usize = STEPS_NS.len() - 1;

/// The ages at which a store of the default size lets the default monitor's pieces go. In any other
/// store they are all longer or shorter by one factor.
const USUAL_AGES_NS: [u64; STEPS_NS.len()] = [
    10 * MINUTE_NS,
    20 * MINUTE_NS,
    DAY_NS,
    36 * HOUR_NS,
    30 * DAY_NS,
    32 * DAY_NS,
    60 * DAY_NS,
];

/// The usual age for a piece of about this length.
pub(super) fn usual_age_ns(length_ns: u64) -> u64 {
    let longest = length_ns.saturating_add(length_ns / 2);
    USUAL_AGES_NS[STEPS_NS.partition_point(|&step_ns| step_ns <= longest) - 1]
}

/// One step of one monitor. At level 0 it is the start of an epoch.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Step {
    pub monitor: u32,
    pub level: usize,
    pub start_ns: u64,
}

impl Step {
    /// `None` for a roll-up whose name has no step of ours.
    pub fn of(entry: &Entry) -> Option<Self> {
        let Name {
            monitor, start_ns, ..
        } = entry.stored_name();
        let level = match entry.place {
            Place::Rollups(name) => {
                let fits = |&it: &u64| it == name.length_ns() && it > 0 && start_ns % it == 0;
                STEPS_NS.iter().position(fits)?
            }
            _ => 0,
        };
        Some(Self {
            monitor,
            level,
            start_ns,
        })
    }

    /// The step of a higher level that this one starts in.
    pub fn at(self, level: usize) -> Self {
        let start_ns = self.start_ns - self.start_ns % STEPS_NS[level];
        Self {
            level,
            start_ns,
            ..self
        }
    }

    /// Those of all higher levels, nearest first.
    pub fn above(self) -> impl Iterator<Item = Self> {
        (self.level + 1..=TOP_LEVEL).map(move |level| self.at(level))
    }

    pub fn time(self) -> Range<u64> {
        self.start_ns..self.start_ns.saturating_add(STEPS_NS[self.level])
    }

    /// The name of its roll-up of this variant.
    pub fn name(self, variant: u32) -> Name {
        Name {
            end_ns: self.time().end,
            start_ns: self.start_ns,
            monitor: self.monitor,
            identity: variant,
        }
    }
}
