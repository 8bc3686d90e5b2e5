//! Arrays of counters in a snapshot. Keys are decoded when a question needs them, after all merges.

use std::sync::OnceLock;

use super::{Design, Shape};
use crate::packet::{FlowKey, KeyMask, Packer};
use crate::sketch::linear::{Code, Counters, Decoded, narrower};
use crate::sketch::{
    Compression, Distribution, Diversity, Error, Estimate, KeyHasher, MAX_MEMORY, Measures, Traffic,
};
use crate::snapshot::kinds::traits::same_kind;
use crate::snapshot::kinds::{CannotAnswer, FlowSizes, Outline, Section, Unnamed};
use crate::snapshot::wire::{Sink, Size, Source};
use crate::snapshot::{Counts, FormatError, Measure};

/// Small flows are expected to stay hidden. Decoding has failed if one part in this many does.
const FAILED: u64 = 4;

#[derive(Clone)]
pub(crate) struct Arrays {
    pub(super) shape: Shape,
    pub(super) total: Traffic,
    pub(super) parts: Vec<Counters>,
    pub(super) hasher: Option<KeyHasher>,
    pub(super) decoded: [OnceLock<Decoded>; 2],
}

impl Arrays {
    fn part(&self, by: Measure) -> usize {
        usize::from(by == Measure::Bytes && self.shape.design.sizes_flows())
    }

    fn decoded(&self, by: Measure) -> &Decoded {
        let at = self.part(by);
        self.decoded[at].get_or_init(|| self.parts[at].decode(self.hasher.as_ref()))
    }

    /// Whether it tells keys by the counters that are in use, and not by their weight.
    pub fn counts_keys(&self) -> bool {
        self.parts.len() == 1
    }

    /// The counters of a measure, with room for these keys, and the places of each key's.
    pub fn matrix(&self, by: Measure, keys: &[FlowKey]) -> Option<(Counters, Vec<Vec<usize>>)> {
        let (hasher, mut counters) = (self.hasher?, self.parts[self.part(by)].clone());
        let cells = keys.iter().map(|key| {
            let (code, mut cells) = (self.shape.code(key), Vec::new());
            counters.make_room(1 + usize::from(code.is_long()));
            Counters::cells(
                (counters.layout, counters.width),
                &hasher,
                (&code, 0),
                |at| cells.push(at),
            );
            cells
        });
        let cells = cells.collect();
        Some((counters, cells))
    }

    /// The sketch with other counters for a measure, which hold `more` traffic. It knows no other.
    pub fn with_matrix(&self, by: Measure, counters: Counters, more: Traffic) -> Self {
        let empty = |part: &Counters| Counters {
            values: Vec::new(),
            ..*part
        };
        let mut parts: Vec<_> = self.parts.iter().map(empty).collect();
        parts[self.part(by)] = counters;
        Self {
            shape: self.shape.clone(),
            total: self.total.plus(more),
            parts,
            hasher: self.hasher,
            decoded: Default::default(),
        }
    }

    /// TwoLevel's `--distinct`.
    pub fn distinct(&self) -> Option<KeyMask> {
        self.shape.distinct
    }

    /// TwoLevel's keys with their peers, which are no more than their packets, and all pairs.
    pub fn peers(&self) -> Option<(Vec<(FlowKey, Estimate)>, Estimate)> {
        let codes: Vec<Code> = self
            .decoded(Measure::Packets)
            .keys
            .keys()
            .copied()
            .collect();
        let peers = self.parts[1].peers(&self.hasher?, &codes);
        let row = |((key, packets), peers): ((FlowKey, Estimate), Estimate)| {
            (key, peers.map(|it| it.max(1).min(packets.upper)))
        };
        let pairs = self.parts[1].pairs().map(|it| it.min(self.total.packets));
        Some((
            self.named(Measure::Packets).zip(peers).map(row).collect(),
            pairs,
        ))
    }

    fn write(&self, out: &mut impl Sink) {
        out.mask(&self.shape.packer.mask);
        self.shape.distinct.iter().for_each(|it| out.mask(it));
        out.traffic(self.total);
        out.number(self.parts[0].width as u64);
        for part in &self.parts {
            out.number(part.segments_used() as u64);
            out.sparse(&part.values, Sink::number);
        }
    }

    pub(super) fn decode(
        source: &mut Source<'_>,
        design: Design,
    ) -> Result<Box<dyn Section>, FormatError> {
        let shape = Shape {
            design,
            packer: Packer::new(source.mask()?),
            distinct: (design == Design::TwoLevel)
                .then(|| source.mask())
                .transpose()?,
        };
        let (total, width) = (
            source.traffic()?,
            source.up_to(4 * MAX_MEMORY / shape.column_size())?,
        );
        if width == 0 {
            return Err(FormatError::Damaged("its counters have a wrong width"));
        }
        let part = |layout| {
            let mut part = Counters {
                layout,
                width,
                values: Vec::new(),
            };
            let count = part.len_of(source.up_to(2)?);
            part.values = source.sparse(count, Source::number)?;
            Ok(part)
        };
        Ok(Box::new(Self {
            parts: shape
                .layouts()
                .into_iter()
                .map(part)
                .collect::<Result<_, FormatError>>()?,
            shape,
            total,
            hasher: None,
            decoded: Default::default(),
        }))
    }
}

impl Section for Arrays {
    fn duplicate(&self) -> Box<dyn Section> {
        Box::new(self.clone())
    }

    fn add(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        let other = same_kind::<Self>(other)?;
        if self.shape != other.shape {
            return Err(Error::Mismatch("--key or --distinct"));
        }
        (self.parts.iter_mut().zip(&other.parts))
            .try_for_each(|(ours, theirs)| ours.merge(theirs))?;
        (self.total, self.hasher) = (self.total.plus(other.total), self.hasher.or(other.hasher));
        self.decoded = Default::default();
        Ok(Unnamed::new())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.write(out);
    }

    fn size(&self) -> usize {
        Size::of(|size| self.write(size))
    }

    fn shrink(&mut self, budget: usize, _: Compression) -> Unnamed {
        while let Some(width) = narrower(self.parts[0].width).filter(|_| self.size() > budget) {
            self.parts.iter_mut().for_each(|part| part.fold_to(width));
            self.decoded = Default::default();
        }
        Unnamed::new()
    }

    fn unlock(&mut self, hasher: KeyHasher) {
        (self.hasher, self.decoded) = (Some(hasher), Default::default());
    }

    fn flows(&self) -> Option<&dyn FlowSizes> {
        self.shape.design.sizes_flows().then_some(self)
    }

    fn keys(&self) -> Box<dyn Iterator<Item = FlowKey> + '_> {
        let measures = Measure::BOTH.into_iter().filter(|_| !self.counts_keys());
        Box::new(measures.flat_map(|by| self.named(by)).map(|row| row.0))
    }

    fn flow_distribution(&self, counts: &Counts) -> Result<Distribution, CannotAnswer> {
        if self.shape.design != Design::Mrac {
            return Err(CannotAnswer::WrongSketch);
        }
        let (sizes, share) = self.parts[0].sizes();
        Ok(Distribution {
            sizes,
            diversity: self.flow_diversity(counts)?,
            only_counted: false,
            thinning: share.recip() as u64,
        })
    }

    fn flow_diversity(&self, _: &Counts) -> Result<Diversity, CannotAnswer> {
        let keys = match self.shape.design {
            Design::KMin => self.parts[0].keys_by_smallest(),
            _ if self.counts_keys() => self.parts[0].keys(),
            _ => return Err(CannotAnswer::WrongSketch),
        };
        Ok(Diversity {
            distinct: keys.map(|it| it.min(self.total.packets)),
            certain: self.total.is_zero(),
            saturated: keys.upper > 2 * keys.estimate + 10,
            lacks_entropy: true,
            ..Diversity::default()
        })
    }
}

impl FlowSizes for Arrays {
    fn named(&self, by: Measure) -> Box<dyn Iterator<Item = (FlowKey, Estimate)> + '_> {
        let keys = self.decoded(by).keys.iter();
        Box::new(keys.map(|(code, size)| (self.shape.packer.unpack(&code.0), *size)))
    }

    fn sizer(&self, by: Measure) -> Box<dyn Fn(&FlowKey) -> Estimate + '_> {
        let (counters, decoded) = (&self.parts[self.part(by)], self.decoded(by));
        Box::new(move |key| counters.size(decoded, self.hasher.as_ref(), &self.shape.code(key)))
    }

    fn outline(&self, by: Measure, counts: &Counts) -> Outline {
        let (decoded, total) = (self.decoded(by), by.of(self.total));
        Outline {
            total,
            unnamed_at_most: decoded.unnamed_at_most,
            step: counts.step(by),
            certain: decoded.unnamed_at_most == 0,
            saturated: total == u64::MAX,
            locked: self.hasher.is_none(),
            undecoded: Some(decoded.rest)
                .filter(|&rest| rest > total / FAILED)
                .unwrap_or(0),
        }
    }
}
