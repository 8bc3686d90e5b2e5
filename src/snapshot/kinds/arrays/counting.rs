//! Counting into arrays of counters.

use super::{Arrays, Design, Shape};
use crate::packet::{FlowKey, Packer};
use crate::sketch::linear::{Combiner, Counters, narrower};
use crate::sketch::{Error, KeyHasher, Measures, Traffic};
use crate::snapshot::Counts;
use crate::snapshot::kinds::{Packet, Recorder, Section, Setup};

/// The combiner takes at most one part in this many of the memory.
const COMBINER_SHARE: usize = 16;

pub(super) struct ArrayRecorder {
    combiner: Combiner<FlowKey>,
    tables: Tables,
}

struct Tables {
    shape: Shape,
    parts: Vec<Counters>,
    total: Traffic,
    /// The segments that have been used, so that those for IPv6 cost no time without it.
    segments: usize,
    hasher: KeyHasher,
}

impl ArrayRecorder {
    pub fn record(setup: &Setup, design: Design) -> Result<Box<dyn Recorder>, Error> {
        let shape = Shape {
            design,
            packer: Packer::new(setup.key),
            distinct: setup.distinct.filter(|_| design == Design::TwoLevel),
        };
        let combiner = Combiner::within(setup.memory / COMBINER_SHARE, setup.seed)?;
        let (most, mut width) = (
            (setup.memory - combiner.memory()) / shape.column_size(),
            design.usual_width(),
        );
        while 2 * width <= most {
            width *= 2;
        }
        while let Some(less) = narrower(width).filter(|_| width > most) {
            width = less;
        }
        let parts = shape
            .layouts()
            .into_iter()
            .map(|it| Counters::new(it, width));
        let tables = Tables {
            parts: parts.collect::<Result<_, _>>()?,
            shape,
            total: Traffic::default(),
            segments: 0,
            hasher: KeyHasher::new(setup.seed),
        };
        Ok(Box::new(Self { combiner, tables }))
    }
}

impl Tables {
    fn add(&mut self, key: &FlowKey, weight: Traffic) {
        let (code, peer) = (self.shape.code(key), self.shape.peer(key, &self.hasher));
        let second = if self.shape.design.sizes_flows() {
            weight.bytes
        } else {
            weight.packets
        };
        for (part, amount) in self.parts.iter_mut().zip([weight.packets, second]) {
            part.add(&self.hasher, (&code, peer), amount);
        }
        self.total = self.total.plus(weight);
        self.segments = self.segments.max(1 + usize::from(code.is_long()));
    }
}

impl Recorder for ArrayRecorder {
    fn insert(&mut self, keys: &[FlowKey], weights: &[Traffic]) {
        (self.combiner).insert(keys, weights, |key, sum| self.tables.add(key, sum));
    }

    fn insert_packets(&mut self, packets: &[Packet]) {
        let shape = &self.tables.shape;
        let pair = shape.packer.mask.union(&shape.distinct.unwrap_or_default());
        for packet in packets {
            self.insert(&[pair.apply(packet.key)], &[Traffic::frame(0)]);
        }
    }

    fn drain(&mut self, _: &mut Counts) -> Box<dyn Section> {
        let tables = &mut self.tables;
        self.combiner.flush(|key, sum| tables.add(key, sum));
        let segments = std::mem::take(&mut tables.segments);
        Box::new(Arrays {
            shape: tables.shape.clone(),
            total: std::mem::take(&mut tables.total),
            parts: tables
                .parts
                .iter_mut()
                .map(|it| it.take(segments))
                .collect(),
            hasher: Some(tables.hasher),
            decoded: Default::default(),
        })
    }

    fn memory(&self) -> usize {
        let parts = self.tables.parts.iter();
        self.combiner.memory() + parts.map(|it| size_of_val(&*it.values)).sum::<usize>()
    }
}
