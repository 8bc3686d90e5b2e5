//! Sketches that are nothing but counters, to some of which each key adds its weight.
//!
//! They merge by addition, and recovery can treat each as a matrix. "SketchVisor: Robust Network
//! Measurement for Software Packet Processing" turns the bits of the distinct counters among them
//! into counters for that reason.

mod combiner;
mod deltoid;
mod occupancy;
mod peeling;
mod reversible;
#[cfg(test)]
mod tests;
mod twolevel;

pub(crate) use combiner::Combiner;
pub(crate) use peeling::Decoded;

use super::hash::SplitMix;
use super::{Error, Key, KeyHasher, prefault};

/// A key as bytes. The first is 1 if it has the longer of two lengths, and those beyond are 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Code(pub [u8; 48]);

impl Default for Code {
    fn default() -> Self {
        Self([0; 48])
    }
}

impl Code {
    pub fn is_long(&self) -> bool {
        self.0[0] != 0
    }
}

impl Key for Code {
    #[inline(always)]
    fn hash_with(&self, hasher: &KeyHasher) -> u64 {
        let (words, _) = self.0.as_chunks();
        hasher.words::<6>(&std::array::from_fn(|at| u64::from_le_bytes(words[at])))
    }
}

/// The two lengths of a sketch's codes, each at least 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Lengths {
    pub short: usize,
    pub long: usize,
}

/// Which counters a key adds to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    Deltoid(Lengths),
    Reversible(Lengths),
    /// In each row, one level of one bucket. A level gets half as many keys as the one before.
    Levels {
        rows: usize,
        levels: usize,
    },
    /// A key's buckets each hold a distinct counter of its peers.
    Peers,
}

/// Rows of buckets, each of `depth` counters.
#[derive(Clone, Copy, Default)]
pub(crate) struct Segment {
    pub rows: usize,
    pub depth: usize,
}

impl Layout {
    /// Only long codes use the second.
    pub fn segments(self) -> [Segment; 2] {
        match self {
            Self::Deltoid(lengths) => deltoid::segments(lengths),
            Self::Reversible(lengths) => reversible::segments(lengths),
            Self::Levels { rows, levels } => [
                Segment {
                    rows,
                    depth: levels,
                },
                Segment::default(),
            ],
            Self::Peers => [twolevel::SEGMENT, Segment::default()],
        }
    }

    /// The bytes that each unit of width takes.
    pub fn column_size(self) -> usize {
        self.segments()
            .iter()
            .map(|it| 8 * it.rows * it.depth)
            .sum()
    }
}

/// A key's bucket in a row. Rows whose widths divide each other fold by summing neighbours.
#[inline(always)]
fn bucket(hash: u64, row: usize, width: usize) -> usize {
    (((in_row(hash, row) >> 32) * width as u64) >> 32) as usize
}

#[inline(always)]
fn in_row(hash: u64, row: usize) -> u64 {
    SplitMix(hash ^ (row as u64) << 56).next()
}

/// The next width that `width` folds to.
pub(crate) fn narrower(width: usize) -> Option<usize> {
    let factor = (2..=width).find(|&factor| width.is_multiple_of(factor))?;
    Some(width / factor)
}

#[derive(Clone)]
pub(crate) struct Counters {
    pub layout: Layout,
    pub width: usize,
    /// Segment after segment, as far as they have been used.
    pub values: Vec<u64>,
}

impl Counters {
    /// With room for any key.
    pub fn new(layout: Layout, width: usize) -> Result<Self, Error> {
        Ok(Self {
            layout,
            width,
            values: prefault::table(layout.column_size() / 8 * width, 0)?.into(),
        })
    }

    /// The number of counters in the first `segments`.
    pub fn len_of(&self, segments: usize) -> usize {
        let used = self.layout.segments().into_iter().take(segments);
        used.map(|it| it.rows * it.depth * self.width).sum()
    }

    pub fn segments_used(&self) -> usize {
        (0..2)
            .filter(|&it| self.len_of(it) < self.values.len())
            .count()
    }

    pub fn make_room(&mut self, segments: usize) {
        (self.values).resize(self.len_of(segments).max(self.values.len()), 0);
    }

    /// Takes out the first `segments`, and leaves them empty.
    pub fn take(&mut self, segments: usize) -> Self {
        let length = self.len_of(segments);
        let values = self.values[..length].iter_mut().map(std::mem::take);
        Self {
            values: values.collect(),
            ..*self
        }
    }

    /// Calls `each` with the place of every counter that a key adds to. `peer` is a hash.
    #[inline(always)]
    pub fn cells(
        (layout, width): (Layout, usize),
        hasher: &KeyHasher,
        (code, peer): (&Code, u64),
        each: impl FnMut(usize),
    ) {
        let hash = code.hash_with(hasher);
        match layout {
            Layout::Deltoid(lengths) => deltoid::cells(lengths, width, code, hash, each),
            Layout::Reversible(lengths) => reversible::cells(lengths, width, hasher, code, each),
            Layout::Levels { rows, levels } => occupancy::cells(rows, levels, width, hash, each),
            Layout::Peers => twolevel::cells(width, hash, peer, each),
        }
    }

    /// Needs room for the key. A weight that is negated in two's complement is taken away.
    #[inline]
    pub fn add(&mut self, hasher: &KeyHasher, (code, peer): (&Code, u64), weight: u64) {
        match self.layout {
            Layout::Deltoid(lengths) => deltoid::add(self, lengths, hasher, code, weight),
            layout => Self::cells((layout, self.width), hasher, (code, peer), |at| {
                self.values[at] = self.values[at].wrapping_add(weight);
            }),
        }
    }

    pub fn merge(&mut self, other: &Self) -> Result<(), Error> {
        let width = self.width.min(other.width);
        if self.layout != other.layout || !self.width.max(other.width).is_multiple_of(width) {
            return Err(Error::Mismatch("shapes"));
        }
        self.fold_to(width);
        self.make_room(other.segments_used());
        other.add_folded_to(self);
        Ok(())
    }

    /// `width` must divide the present one.
    pub fn fold_to(&mut self, width: usize) {
        if width < self.width {
            let mut folded = Self {
                layout: self.layout,
                width,
                values: Vec::new(),
            };
            folded.make_room(self.segments_used());
            self.add_folded_to(&mut folded);
            *self = folded;
        }
    }

    fn add_folded_to(&self, sum: &mut Self) {
        let factor = self.width / sum.width;
        let used = self
            .layout
            .segments()
            .into_iter()
            .take(self.segments_used());
        for (at, Segment { depth, .. }) in used.enumerate() {
            let (ours, start) = (self.len_of(at)..self.len_of(at + 1), sum.len_of(at));
            let groups = self.values[ours].chunks(depth * factor);
            for (sums, group) in sum.values[start..].chunks_mut(depth).zip(groups) {
                for bucket in group.chunks(depth) {
                    (sums.iter_mut().zip(bucket)).for_each(|(a, b)| *a = a.saturating_add(*b));
                }
            }
        }
    }
}
