//! The `elas` section: an Elastic Sketch of packets and bytes.

use super::wire::{Sink, Size, Source};
use super::{FlowSummary, FormatError};
use crate::sketch::elastic::{Light, MOST_MEMORY, Row};
use crate::sketch::{Estimate, Measures, Traffic};

const NARROWEST_BITS: u32 = 3;
const WIDEST_BITS: u32 = (MOST_MEMORY / 8).ilog2();

pub(super) fn encode(flows: &FlowSummary, out: &mut impl Sink) {
    encode_light(&flows.light, out);
    encode_rows(flows, out);
}

fn encode_light(light: &Light<Traffic>, out: &mut impl Sink) {
    out.number(light.width_bits.into());
    out.traffic(light.total);
    for eight in light.counters.chunks(8) {
        let bit = |at: usize| u8::from(!eight[at].is_zero()) << at;
        let mut used: u8 = (0..eight.len()).map(bit).sum();
        out.byte(used);
        while used != 0 {
            out.traffic(eight[used.trailing_zeros() as usize]);
            used &= used - 1;
        }
    }
}

fn encode_rows(flows: &FlowSummary, out: &mut impl Sink) {
    out.number(flows.capacity as u64);
    out.number(flows.rows.len() as u64);
    for Row { key, hash, weight } in &flows.rows {
        out.key(key);
        out.number(hash >> (64 - flows.light.width_bits));
        out.traffic(weight.lower);
        out.traffic(weight.estimate.minus(weight.lower));
        out.traffic(weight.upper.minus(weight.estimate));
    }
}

pub(super) fn decode(source: &mut Source<'_>) -> Result<FlowSummary, FormatError> {
    let light = decode_light(source)?;
    let capacity = source.up_to(MOST_MEMORY / 64)?;
    let mut rows: Vec<Row<_, _>> = Vec::new();
    for _ in 0..source.up_to(4 * capacity)? {
        let key = source.key()?;
        let cell = source.up_to((1 << light.width_bits) - 1)? as u64;
        let lower = source.traffic()?;
        let estimate = lower.plus(source.traffic()?);
        let upper = estimate.plus(source.traffic()?);
        if rows.last().is_some_and(|last| last.key >= key) {
            return Err(FormatError::Damaged("its flows are out of order"));
        }
        rows.push(Row {
            key,
            hash: cell << (64 - light.width_bits),
            weight: Estimate {
                estimate,
                lower,
                upper,
            },
        });
    }
    Ok(FlowSummary {
        rows,
        capacity,
        light,
        hasher: None,
    })
}

fn decode_light(source: &mut Source<'_>) -> Result<Light<Traffic>, FormatError> {
    let width_bits = source.up_to(WIDEST_BITS as usize)? as u32;
    let total = source.traffic()?;
    let eights = if total.is_zero() {
        0
    } else {
        (1 << width_bits) / 8
    };
    if width_bits < NARROWEST_BITS || eights > source.0.len() {
        return Err(FormatError::Damaged("its light part has a wrong width"));
    }
    let mut counters = vec![Traffic::default(); eights * 8];
    for eight in counters.chunks_mut(8) {
        let [mut used] = source.array()?;
        while used != 0 {
            eight[used.trailing_zeros() as usize] = source.traffic()?;
            used &= used - 1;
        }
    }
    Ok(Light {
        counters,
        rows: 1,
        width_bits,
        total,
    })
}

/// Halves the light part or drops the smallest rows, whichever takes more room, until the section
/// fits `budget`.
pub(super) fn shrink(flows: &mut FlowSummary, budget: usize) {
    loop {
        let (mut light, mut rows) = (Size(0), Size(0));
        encode_light(&flows.light, &mut light);
        encode_rows(flows, &mut rows);
        let can_fold = flows.light.width_bits > NARROWEST_BITS;
        if light.0 + rows.0 <= budget || (flows.rows.is_empty() && !can_fold) {
            return;
        }
        if can_fold && light.0 >= rows.0 {
            flows.light.fold_to(flows.light.width_bits - 1);
        } else {
            flows.keep_largest(flows.rows.len() * 3 / 4);
        }
    }
}
