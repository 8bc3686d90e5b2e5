//! The sketches that are only counters, as `--sketch` choices. Their default sizes are those of
//! "SketchVisor: Robust Network Measurement for Software Packet Processing".

mod counting;
mod section;

use counting::ArrayRecorder;
pub(crate) use section::Arrays;

use super::{Input, Kind};
use crate::packet::{FlowKey, KeyMask, Packer};
use crate::sketch::linear::{Code, Layout, Lengths};
use crate::sketch::{Key, KeyHasher, MIN_MEMORY};

pub(super) const DELTOID: Kind = Kind {
    name: "deltoid",
    about: "Deltoid: top, flow, changers. It is slow, and meant for --mode daemon",
    tag: *b"delt",
    default_memory: 80 << 20,
    min_memory: 16 * MIN_MEMORY,
    input: Input::Samples,
    record: |setup| ArrayRecorder::record(setup, Design::Deltoid),
    decode: |source| Arrays::decode(source, Design::Deltoid),
};

pub(super) const REVERSIBLE: Kind = Kind {
    name: "reversible",
    about: "A reversible sketch: as deltoid, in less memory and less accurately",
    tag: *b"revs",
    default_memory: 12 << 20,
    record: |setup| ArrayRecorder::record(setup, Design::Reversible),
    decode: |source| Arrays::decode(source, Design::Reversible),
    ..DELTOID
};

pub(super) const TWO_LEVEL: Kind = Kind {
    name: "twolevel",
    about: "TwoLevel: spreaders, for the monitor's --key and --distinct",
    tag: *b"twol",
    default_memory: 40 << 20,
    input: Input::EveryPair,
    record: |setup| ArrayRecorder::record(setup, Design::TwoLevel),
    decode: |source| Arrays::decode(source, Design::TwoLevel),
    ..DELTOID
};

pub(super) const FM: Kind = Kind {
    name: "fm",
    about: "Flajolet-Martin: summary's distinct flows",
    tag: *b"flma",
    default_memory: 2304 << 10,
    min_memory: MIN_MEMORY,
    input: Input::EveryKey,
    record: |setup| ArrayRecorder::record(setup, Design::Fm),
    decode: |source| Arrays::decode(source, Design::Fm),
};

pub(super) const K_MIN: Kind = Kind {
    name: "kmin",
    about: "k minimum values: summary's distinct flows",
    tag: *b"kmin",
    record: |setup| ArrayRecorder::record(setup, Design::KMin),
    decode: |source| Arrays::decode(source, Design::KMin),
    ..FM
};

pub(super) const LINEAR_COUNTING: Kind = Kind {
    name: "linearcounting",
    about: "Linear Counting: summary's distinct flows, up to 80,000 by default",
    tag: *b"linc",
    default_memory: 336 << 10,
    record: |setup| ArrayRecorder::record(setup, Design::LinearCounting),
    decode: |source| Arrays::decode(source, Design::LinearCounting),
    ..FM
};

pub(super) const MRAC: Kind = Kind {
    name: "mrac",
    about: "A multi-resolution array of counters: sizes, and summary's distinct flows",
    tag: *b"mrac",
    default_memory: 36 << 10,
    record: |setup| ArrayRecorder::record(setup, Design::Mrac),
    decode: |source| Arrays::decode(source, Design::Mrac),
    ..FM
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Design {
    Deltoid,
    Reversible,
    TwoLevel,
    Fm,
    KMin,
    LinearCounting,
    Mrac,
}

impl Design {
    /// All widths are this one doubled, or divided, so that any two fold.
    fn usual_width(self) -> usize {
        match self {
            Self::Deltoid | Self::Reversible | Self::TwoLevel => 4000,
            Self::Fm | Self::KMin => 2048,
            Self::LinearCounting => 10_000,
            Self::Mrac => 500,
        }
    }

    fn sizes_flows(self) -> bool {
        matches!(self, Self::Deltoid | Self::Reversible)
    }
}

/// What decides a sketch's counters, besides its width.
#[derive(Clone, PartialEq, Eq)]
struct Shape {
    design: Design,
    packer: Packer,
    /// In TwoLevel.
    distinct: Option<KeyMask>,
}

impl Shape {
    /// The first array counts packets. A second counts bytes, or in TwoLevel each key's peers.
    fn layouts(&self) -> Vec<Layout> {
        let [short, long] = self.packer.lengths();
        let (lengths, levels) = (Lengths { short, long }, |rows, levels| Layout::Levels {
            rows,
            levels,
        });
        match self.design {
            Design::Deltoid => vec![Layout::Deltoid(lengths); 2],
            Design::Reversible => vec![Layout::Reversible(lengths); 2],
            Design::TwoLevel => vec![Layout::Reversible(lengths), Layout::Peers],
            Design::Fm | Design::KMin => vec![levels(4, 32)],
            Design::LinearCounting => vec![levels(4, 1)],
            Design::Mrac => vec![levels(1, 8)],
        }
    }

    fn column_size(&self) -> usize {
        self.layouts().into_iter().map(Layout::column_size).sum()
    }

    fn code(&self, key: &FlowKey) -> Code {
        Code(self.packer.pack(*key))
    }

    fn peer(&self, key: &FlowKey, hasher: &KeyHasher) -> u64 {
        (self.distinct).map_or(0, |distinct| {
            distinct
                .union(&self.packer.mask)
                .apply(*key)
                .hash_with(hasher)
        })
    }
}
