//! `--sketch dbm`: the traffic over time, in as much detail as its bursts need.

use super::traits::same_kind;
use super::{Input, Kind, Recorder, Section, Unnamed};
use crate::sketch::bandwidth::{Series, Span};
use crate::sketch::{Bandwidth, Compression, Error, MIN_MEMORY, Traffic};
use crate::snapshot::wire::{Sink, Size, Source};
use crate::snapshot::{Counts, FormatError};

/// Ticks count from 1970, so those of all hosts agree.
pub(crate) const TICK_NS: u64 = 100_000;

pub(super) const KIND: Kind = Kind {
    name: "dbm",
    about: "Dynamic bucket merge: bursts",
    tag: *b"dbms",
    default_memory: 4 << 20,
    min_memory: MIN_MEMORY,
    input: Input::Times,
    record: |setup| Ok(Box::new(Bandwidth::<Traffic>::within(setup.memory)?)),
    decode: |source| Ok(Box::new(decode(source)?)),
};

pub(crate) type TrafficSeries = Series<Traffic>;

impl Recorder for Bandwidth<Traffic> {
    fn insert_at(&mut self, time_ns: u64, traffic: Traffic) {
        self.add(time_ns / TICK_NS, traffic);
    }

    fn drain(&mut self, _: &mut Counts) -> Box<dyn Section> {
        let series = self.series();
        self.clear();
        Box::new(series)
    }

    fn memory(&self) -> usize {
        Self::memory(self)
    }
}

impl Section for TrafficSeries {
    fn duplicate(&self) -> Box<dyn Section> {
        Box::new(self.clone())
    }

    fn add(&mut self, other: &dyn Section) -> Result<Unnamed, Error> {
        self.merge(same_kind(other)?);
        Ok(Unnamed::new())
    }

    fn encode(&self, out: &mut Vec<u8>) {
        write(self, out);
    }

    fn size(&self) -> usize {
        Size::of(|size| write(self, size))
    }

    fn shrink(&mut self, budget: usize, _: Compression) -> Unnamed {
        let mut count = self.spans.len();
        while let (size, 2..) = (self.size(), count)
            && size > budget
        {
            count = count.min(self.spans.len()) * budget / size * 3 / 4;
            self.keep_about(count);
        }
        Unnamed::new()
    }
}

fn write(series: &TrafficSeries, out: &mut impl Sink) {
    out.number(series.capacity as u64);
    out.number(series.spans.len() as u64);
    let mut previous = 0;
    for span in &series.spans {
        out.number(span.first - std::mem::replace(&mut previous, span.first));
        out.number(span.last - span.first);
        out.traffic(span.sum);
        if span.last > span.first {
            out.traffic(span.least);
            out.traffic(span.most);
        }
    }
}

fn decode(source: &mut Source<'_>) -> Result<TrafficSeries, FormatError> {
    let (capacity, mut first) = (source.capacity()?, 0);
    let later = |source: &mut Source<'_>, tick: u64| {
        Ok::<_, FormatError>(tick + source.up_to((u64::MAX / TICK_NS - tick) as usize)? as u64)
    };
    let spans = source.list(|source| {
        first = later(source, first)?;
        let last = later(source, first)?;
        let span = Span::of_tick(first, source.traffic()?);
        Ok(match last > first {
            true => Span {
                last,
                least: source.traffic()?,
                most: source.traffic()?,
                ..span
            },
            false => span,
        })
    })?;
    Ok(Series::new(spans, capacity))
}
