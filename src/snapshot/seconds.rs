//! The totals of each second, which a roll-up keeps however much detail it gives up.

use std::ops::Range;
use std::sync::Arc;

use super::header::leeway_ns;
use super::wire::{Sink, Source, Tag};
use super::{FormatError, Header};
use crate::sketch::{Measures, Traffic};

pub(super) const TAG: Tag = *b"secs";
pub(crate) const SECOND_NS: u64 = 1_000_000_000;

/// One second, or an epoch that is longer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SecondsTotal {
    /// In seconds since 1970.
    pub start: u64,
    pub length: u64,
    pub total: Traffic,
}

/// A month has millions of totals, so they stay encoded until they are wanted.
#[derive(Clone)]
pub(crate) struct Seconds(Vec<Encoded>);

#[derive(Clone)]
struct Encoded {
    /// Its totals start in these seconds.
    starts: Range<u64>,
    bytes: Arc<[u8]>,
}

impl SecondsTotal {
    pub fn end(&self) -> u64 {
        self.start + self.length
    }
}

/// `totals` are in order of their starts.
fn encode(totals: &[SecondsTotal], out: &mut Vec<u8>) {
    let mut last_start = 0;
    for run in totals.chunk_by(|a, b| (a.end(), a.length) == (b.start, b.length)) {
        out.number(run[0].start - last_start);
        out.number(run[0].length);
        out.number(run.len() as u64);
        run.iter().for_each(|it| out.traffic(it.total));
        last_start = run[run.len() - 1].start;
    }
}

fn decode(mut source: Source<'_>, mut each: impl FnMut(SecondsTotal)) -> Result<(), FormatError> {
    let mut start = 0u64;
    while !source.0.is_empty() {
        start = start.saturating_add(source.number()?);
        let length = source.number()?;
        for at in 0..source.up_to(source.0.len())? {
            start = start.saturating_add(if at == 0 { 0 } else { length });
            if length == 0 || start.saturating_add(length) > u64::MAX / SECOND_NS {
                return Err(FormatError::Damaged("its seconds are out of range"));
            }
            let total = source.traffic()?;
            each(SecondsTotal {
                start,
                length,
                total,
            });
        }
    }
    Ok(())
}

impl Seconds {
    /// The one total of a snapshot that is no roll-up. An epoch that ends a little late counts for
    /// the second that it was meant for.
    pub(super) fn of(header: &Header) -> Self {
        let start = (header.start_ns / SECOND_NS).min(u64::MAX / SECOND_NS - 1);
        let end = (header.end_ns.saturating_sub(leeway_ns(SECOND_NS))).div_ceil(SECOND_NS);
        let length = end.min(u64::MAX / SECOND_NS).saturating_sub(start).max(1);
        let (total, mut bytes) = (header.counts.total, Vec::new());
        encode(
            &[SecondsTotal {
                start,
                length,
                total,
            }],
            &mut bytes,
        );
        Self(vec![Encoded {
            starts: start..start + 1,
            bytes: bytes.into(),
        }])
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.0.extend_from_slice(&other.0);
    }

    /// In order of their starts. Those of the same time are added up.
    pub fn totals(&self) -> impl Iterator<Item = SecondsTotal> {
        let mut parts = Vec::from_iter(&self.0);
        parts.sort_by_key(|part| part.starts.start);
        let mut parts = parts.into_iter().peekable();
        let overlapping = std::iter::from_fn(move || {
            let (mut end, mut totals) = (parts.peek()?.starts.end, Vec::new());
            while let Some(part) = parts.next_if(|part| part.starts.start < end) {
                end = end.max(part.starts.end);
                // It was checked when it was read.
                let _ = decode(Source(&part.bytes), |total| totals.push(total));
            }
            totals.sort_by_key(|it| (it.start, it.length));
            totals.dedup_by(|later, it| {
                let is_alike = (later.start, later.length) == (it.start, it.length);
                if is_alike {
                    it.total = it.total.plus(later.total);
                }
                is_alike
            });
            Some(totals)
        });
        overlapping.flatten()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        encode(&Vec::from_iter(self.totals()), out);
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let mut starts: Option<Range<u64>> = None;
        decode(Source(bytes), |it| {
            starts.get_or_insert(it.start..0).end = it.start + 1
        })?;
        let encoded = starts.map(|starts| Encoded {
            starts,
            bytes: bytes.into(),
        });
        Ok(Self(Vec::from_iter(encoded)))
    }

    /// The bytes of memory that it takes.
    pub fn memory(&self) -> usize {
        self.0
            .iter()
            .map(|part| size_of_val(part) + part.bytes.len())
            .sum()
    }
}
