//! `--sketch flowradar`. Its section is the flows that were decoded at the epoch's end.

use std::sync::LazyLock;

use super::traits::same_kind;
use super::{CannotAnswer, FlowSizes, Input, Kind, Outline, Recorder, Section, Unnamed};
use crate::packet::FlowKey;
use crate::sketch::flowradar::FlowRadar;
use crate::sketch::{
    Compression, Distribution, Error, Estimate, MIN_MEMORY, Measures, Row, Traffic, rows,
};
use crate::snapshot::wire::{Sink, Size, Source};
use crate::snapshot::{Counts, Measure, Sketch};

pub(super) const KIND: Kind = Kind {
    name: "flowradar",
    about: "FlowRadar: every query of flows, exactly, up to 30,000 flows by default",
    tag: *b"frad",
    default_memory: 40_000 * FlowRadar::BYTES_FOR_A_CELL,
    min_memory: MIN_MEMORY,
    input: Input::Samples,
    record: |setup| Ok(Box::new(FlowRadar::new(setup.memory, setup.seed)?)),
    decode: |source| {
        let (total, unnamed_at_most) = (source.traffic()?, source.traffic()?);
        let (capacity, rows) = Source::traffic_rows(source)?;
        Ok(Box::new(Flowset {
            rows,
            capacity,
            unnamed_at_most,
            total,
        }))
    },
};

const FAST_PATH: Kind = Kind {
    name: "fastpath",
    tag: *b"none",
    ..KIND
};

/// What answers for a normal path that there never was. It is not stored.
pub(crate) static NO_NORMAL_PATH: LazyLock<Sketch> = LazyLock::new(|| Sketch {
    kind: &FAST_PATH,
    contents: Box::new(Flowset::default()),
});

impl Recorder for FlowRadar {
    fn insert(&mut self, keys: &[FlowKey], weights: &[Traffic]) {
        (keys.iter().zip(weights)).for_each(|(key, &weight)| Self::insert(self, &key.0, weight));
    }

    fn drain(&mut self, _: &mut Counts) -> Box<dyn Section> {
        let decoded = Self::drain(self);
        let row = |row: Row<_, _>| Row {
            key: FlowKey(row.key),
            hash: 0,
            weight: row.weight,
        };
        Box::new(Flowset {
            rows: decoded.rows.into_iter().map(row).collect(),
            capacity: self.cells(),
            unnamed_at_most: decoded.unnamed_at_most,
            total: decoded.total,
        })
    }

    fn memory(&self) -> usize {
        self.cells() * Self::BYTES_FOR_A_CELL
    }
}

#[derive(Clone, Default)]
struct Flowset {
    rows: Vec<Row<FlowKey, Traffic>>,
    capacity: usize,
    unnamed_at_most: Traffic,
    total: Traffic,
}

impl Flowset {
    fn unnamed(&self) -> Estimate<Traffic> {
        Estimate {
            upper: self.unnamed_at_most,
            ..Estimate::default()
        }
    }

    fn keep_largest(&mut self, count: usize) {
        rows::keep_largest(&mut self.rows, count, |row| {
            self.unnamed_at_most = self.unnamed_at_most.most(row.weight.upper);
        });
    }

    fn write(&self, out: &mut impl Sink) {
        out.traffic(self.total);
        out.traffic(self.unnamed_at_most);
        out.traffic_rows(self.capacity, &self.rows);
    }
}

impl Section for Flowset {
    fn duplicate(&self) -> Box<dyn Section> {
        Box::new(self.clone())
    }

    fn add(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        let (other, unnamed) = (same_kind::<Self>(other)?, self.unnamed());
        rows::merge(
            (&mut self.rows, |_| unnamed),
            (&other.rows, |_| other.unnamed()),
        );
        self.unnamed_at_most = self.unnamed_at_most.plus(other.unnamed_at_most);
        self.total = self.total.plus(other.total);
        self.capacity = self.capacity.max(other.capacity);
        self.keep_largest(rows::kept_after_merge(self.rows.len(), 2 * self.capacity));
        Ok(Unnamed::new())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.write(out);
    }

    fn size(&self) -> usize {
        Size::of(|size| self.write(size))
    }

    fn shrink(&mut self, budget: usize, _: Compression) -> Unnamed {
        while self.size() > budget && !self.rows.is_empty() {
            self.keep_largest(self.rows.len() * 3 / 4);
        }
        Unnamed::new()
    }

    fn flows(&self) -> Option<&dyn FlowSizes> {
        Some(self)
    }

    fn flow_distribution(&self, counts: &Counts) -> Result<Distribution, CannotAnswer> {
        if counts.is_sampled() {
            return Err(CannotAnswer::Sampled);
        }
        let sizes = self.rows.iter().map(|row| row.weight.lower.packets);
        (self
            .unnamed_at_most
            .is_zero()
            .then(|| Distribution::exact(sizes)))
        .ok_or(CannotAnswer::Undecoded)
    }
}

impl FlowSizes for Flowset {
    fn named(&self, by: Measure) -> Box<dyn Iterator<Item = (FlowKey, Estimate)> + '_> {
        Box::new((self.rows.iter()).map(move |row| (row.key, row.weight.map(|it| by.of(it)))))
    }

    fn sizer(&self, by: Measure) -> Box<dyn Fn(&FlowKey) -> Estimate + '_> {
        Box::new(move |key| {
            (rows::find(&self.rows, key).unwrap_or(self.unnamed())).map(|it| by.of(it))
        })
    }

    fn outline(&self, by: Measure, counts: &Counts) -> Outline {
        let total = by.of(self.total);
        Outline {
            total,
            unnamed_at_most: by.of(self.unnamed_at_most),
            step: counts.step(by),
            certain: true,
            undecoded: self
                .named(by)
                .fold(total, |rest, row| rest.saturating_sub(row.1.lower)),
            ..Outline::default()
        }
    }
}
