//! The classic sketches as `--sketch` choices. Each sums one weight, so a monitor keeps one for
//! bytes and one for packets. Their section is a list: bytes, packets, and UnivMon's deeper levels.

use super::traits::same_kind;
use super::{
    CannotAnswer, FlowSizes, Input, Kind, Outline, Recorder, Section, Setup, Unnamed, fair_share,
};
use crate::packet::FlowKey;
use crate::sketch::classic::{Grid, Levels, Listed, Listing, Shape, UNIVMON_LEVELS};
use crate::sketch::{
    Compression, CountMin, CountSketch, Diversity, Error, Estimate, KeyHasher, MAX_MEMORY,
    MIN_MEMORY, Row, Skipper, SpaceSaving, Traffic, UnivMon,
};
use crate::snapshot::wire::{Sink, Size, Source};
use crate::snapshot::{Counts, FormatError, Measure};

pub(super) const COUNT_MIN: Kind = Kind {
    name: "countmin",
    about: "Count-Min: top, flow, changers",
    tag: *b"cmin",
    default_memory: 4 << 20,
    min_memory: 2 * MIN_MEMORY,
    input: Input::Samples,
    record: |setup| {
        pair(setup, |memory| {
            CountMin::new(memory, names(memory), setup.seed)
        })
    },
    decode: |source| decode(source, Shape::Upper, 2),
};

pub(super) const CONSERVATIVE: Kind = Kind {
    name: "conservative",
    about: "Count-Min with conservative update: as countmin, more accurately",
    tag: *b"cons",
    record: |setup| {
        pair(setup, |memory| {
            CountMin::conservative(memory, names(memory), setup.seed)
        })
    },
    ..COUNT_MIN
};

pub(super) const SPACE_SAVING: Kind = Kind {
    name: "spacesaving",
    about: "Weighted Space Saving: top, flow, changers",
    tag: *b"spsv",
    record: |setup| pair(setup, SpaceSaving::new),
    decode: |source| decode(source, Shape::Empty, 2),
    ..COUNT_MIN
};

pub(super) const COUNT_SKETCH: Kind = Kind {
    name: "countsketch",
    about: "Count Sketch: top, flow, changers",
    tag: *b"csk1",
    record: |setup| {
        let mut skipper = setup.skipper.clone();
        pair(setup, |memory| {
            count_sketch(memory, setup.seed, skipper.as_mut())
        })
    },
    decode: |source| decode(source, Shape::Signed, 2),
    ..COUNT_MIN
};

pub(super) const COUNT_SKETCH_L2: Kind = Kind {
    name: "countsketch-l2",
    about: "Count Sketch that, in sampled mode, takes --epsilon as a share of the L2 norm",
    tag: *b"csk2",
    input: Input::OwnSamples,
    ..COUNT_SKETCH
};

pub(super) const UNIVMON: Kind = Kind {
    name: "univmon",
    about: "UnivMon: top, flow, changers, and summary even in sampled mode",
    tag: *b"univ",
    default_memory: 4 << 20,
    min_memory: 16 * MIN_MEMORY,
    input: Input::OwnSamples,
    record: |setup| {
        let mut skipper = setup.skipper.clone();
        let for_bytes = setup.memory / 8;
        let packets = UnivMon::new(setup.memory - for_bytes, setup.seed)?;
        Ok(Box::new(Pair {
            bytes: count_sketch(for_bytes, setup.seed, skipper.as_mut())?,
            samples_itself: skipper.is_some(),
            packets: skipper.into_iter().fold(packets, UnivMon::accelerated),
        }))
    },
    decode: |source| decode(source, Shape::Signed, 1 + UNIVMON_LEVELS),
};

/// A sketch with counters gives one part in this many of its memory to its list.
const LIST_SHARE: usize = 4;

fn names(memory: usize) -> usize {
    CountMin::<FlowKey>::names_in(memory / LIST_SHARE)
}

fn count_sketch(
    memory: usize,
    seed: u64,
    skipper: Option<&mut Skipper>,
) -> Result<CountSketch<FlowKey>, Error> {
    let names = CountSketch::<FlowKey>::names_in(memory / LIST_SHARE);
    let sketch = CountSketch::new(memory, names, seed)?;
    Ok((skipper.map(Skipper::fork).into_iter()).fold(sketch, CountSketch::sampled_by_l2))
}

fn pair<S: Listed<FlowKey> + Send + 'static>(
    setup: &Setup,
    mut new: impl FnMut(usize) -> Result<S, Error>,
) -> Result<Box<dyn Recorder>, Error> {
    Ok(Box::new(Pair {
        bytes: new(setup.memory / 2)?,
        packets: new(setup.memory / 2)?,
        samples_itself: setup.skipper.is_some(),
    }))
}

struct Pair<B, P> {
    bytes: B,
    packets: P,
    samples_itself: bool,
}

impl<B: Listed<FlowKey> + Send, P: Listed<FlowKey> + Send> Recorder for Pair<B, P> {
    fn insert(&mut self, keys: &[FlowKey], weights: &[Traffic]) {
        for (key, weight) in keys.iter().zip(weights) {
            self.bytes.update(key, weight.bytes);
            self.packets.update(key, weight.packets);
        }
    }

    fn drain(&mut self, counts: &mut Counts) -> Box<dyn Section> {
        let mut listings = [self.bytes.listings(), self.packets.listings()].concat();
        for (at, listing) in listings
            .iter_mut()
            .enumerate()
            .filter(|_| !self.samples_itself)
        {
            listing.step = counts.step(if at == 0 {
                Measure::Bytes
            } else {
                Measure::Packets
            });
        }
        self.bytes.clear();
        self.packets.clear();
        Box::new(Listings(listings))
    }

    fn memory(&self) -> usize {
        self.bytes.memory() + self.packets.memory()
    }
}

#[derive(Clone)]
struct Listings(Vec<Listing<FlowKey>>);

impl Listings {
    fn by(&self, by: Measure) -> &Listing<FlowKey> {
        &self.0[usize::from(by == Measure::Packets)]
    }
}

impl Section for Listings {
    fn duplicate(&self) -> Box<dyn Section> {
        Box::new(self.clone())
    }

    fn add(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        let mut pairs = self.0.iter_mut().zip(&same_kind::<Self>(other)?.0);
        pairs.try_for_each(|(ours, theirs)| ours.merge(theirs))?;
        Ok(Unnamed::new())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        for listing in &self.0 {
            encode_grid(&listing.grid, out);
            encode_rows(listing, out);
        }
    }

    fn size(&self) -> usize {
        self.0.iter().flat_map(sizes).sum()
    }

    /// Halves each grid or drops its smallest rows, whichever takes more room.
    fn shrink(&mut self, budget: usize, how: Compression) -> Unnamed {
        let needs = self.0.iter().map(|listing| sizes(listing).iter().sum());
        let budget = fair_share(needs.collect(), budget);
        for listing in &mut self.0 {
            loop {
                let ([grid, rows], width) = (sizes(listing), listing.grid.width());
                if grid + rows <= budget || (listing.rows.is_empty() && width <= 1) {
                    break;
                } else if width > 1 && (grid >= rows || listing.rows.is_empty()) {
                    listing.grid.fold_to(width / 2, how);
                } else {
                    listing.keep_largest(listing.rows.len() * 3 / 4);
                }
            }
        }
        Unnamed::new()
    }

    fn unlock(&mut self, hasher: KeyHasher) {
        (self.0.iter_mut()).for_each(|listing| listing.hasher = Some(hasher));
    }

    fn flows(&self) -> Option<&dyn FlowSizes> {
        Some(self)
    }

    fn flow_diversity(&self, _: &Counts) -> Result<Diversity, CannotAnswer> {
        match Levels(&self.0[1..]) {
            Levels([_]) => Err(CannotAnswer::WrongSketch),
            levels if levels.was_thinned() => Err(CannotAnswer::Sampled),
            levels => Ok(levels.diversity()),
        }
    }
}

impl FlowSizes for Listings {
    fn named(&self, by: Measure) -> Box<dyn Iterator<Item = (FlowKey, Estimate)> + '_> {
        Box::new(self.by(by).rows.iter().map(|row| (row.key, row.weight)))
    }

    fn sizer(&self, by: Measure) -> Box<dyn Fn(&FlowKey) -> Estimate + '_> {
        Box::new(self.by(by).lookup())
    }

    fn outline(&self, by: Measure, _: &Counts) -> Outline {
        let listing = self.by(by);
        Outline {
            total: listing.total,
            unnamed_at_most: listing.unnamed_at_most,
            step: listing.step,
            certain: listing.is_certain(),
            saturated: listing.is_saturated(),
            locked: listing.hasher.is_none() && listing.grid.shape != Shape::Empty,
            undecoded: 0,
        }
    }
}

/// The bytes of the grid, and of the rest.
fn sizes(listing: &Listing<FlowKey>) -> [usize; 2] {
    let (mut grid, mut rows) = (Size(0), Size(0));
    encode_grid(&listing.grid, &mut grid);
    encode_rows(listing, &mut rows);
    [grid.0, rows.0]
}

fn encode_grid(grid: &Grid, out: &mut impl Sink) {
    out.number(grid.width() as u64);
    out.sparse(&grid.counters, |out, counter| {
        out.number((counter << 1 ^ counter >> 63) as u64);
    });
}

fn encode_rows(listing: &Listing<FlowKey>, out: &mut impl Sink) {
    let (capacity, rows) = (listing.capacity as u64, listing.rows.len() as u64);
    for number in [
        listing.total,
        listing.step,
        listing.unnamed_at_most,
        capacity,
        rows,
    ] {
        out.number(number);
    }
    for Row { key, hash, weight } in &listing.rows {
        out.key(key);
        if listing.grid.shape != Shape::Empty {
            out.bytes(&hash.to_le_bytes());
        }
        out.number(weight.lower);
        out.number(weight.estimate - weight.lower);
        out.number(weight.upper - weight.estimate);
    }
}

fn decode(
    source: &mut Source<'_>,
    shape: Shape,
    count: usize,
) -> Result<Box<dyn Section>, FormatError> {
    let listings = (0..count).map(|_| decode_listing(source, shape));
    Ok(Box::new(Listings(listings.collect::<Result<_, _>>()?)))
}

fn decode_listing(source: &mut Source<'_>, shape: Shape) -> Result<Listing<FlowKey>, FormatError> {
    let width = source.up_to(MAX_MEMORY / 8)?;
    if (width == 0) != (shape == Shape::Empty) {
        return Err(FormatError::Damaged("its counters have a wrong width"));
    }
    let counters = source.sparse(shape.rows() * width, |source| {
        match source
            .number()
            .map(|it| (it >> 1) as i64 ^ -((it & 1) as i64))?
        {
            ..0 if shape == Shape::Upper => Err(FormatError::Damaged("a counter is negative")),
            counter => Ok(counter),
        }
    })?;
    let (total, step, unnamed_at_most) = (source.number()?, source.number()?, source.number()?);
    let (capacity, rows) = source.rows(|source| {
        let hash = if shape == Shape::Empty {
            [0; 8]
        } else {
            source.array()?
        };
        Ok((u64::from_le_bytes(hash), source.bounds(Source::number)?))
    })?;
    Ok(Listing {
        rows,
        capacity,
        unnamed_at_most,
        total,
        step: step.max(1),
        grid: Grid { shape, counters },
        hasher: None,
    })
}
