//! The fast path's part of a snapshot. Unlike a sketch it is never dropped, since the sketches
//! beside it lack its packets.

use super::wire::{Sink, Size, Source, Tag};
use super::{FormatError, flow_count};
use crate::packet::FlowKey;
use crate::sketch::{MAX_MEMORY, Overflow};

pub(crate) type FlowOverflow = Overflow<FlowKey>;

pub(super) const TAG: Tag = *b"Fast";

pub(super) fn encode(overflow: &FlowOverflow, out: &mut impl Sink) {
    out.traffic(overflow.total);
    out.traffic(overflow.unnamed_at_most);
    encode_residue(overflow, out);
    out.traffic_rows(overflow.capacity, &overflow.rows);
    for registers in [&overflow.keys].into_iter().chain(&overflow.normal_keys) {
        flow_count::encode(registers, out);
    }
}

fn encode_residue(overflow: &FlowOverflow, out: &mut impl Sink) {
    out.number(overflow.residue.len() as u64);
    out.sparse(&overflow.residue, Sink::traffic);
}

pub(super) fn decode(source: &mut Source<'_>) -> Result<FlowOverflow, FormatError> {
    let (total, unnamed_at_most) = (source.traffic()?, source.traffic()?);
    let counters = source.up_to(MAX_MEMORY / 8)?;
    if counters != 0 && !counters.is_power_of_two() {
        return Err(FormatError::Damaged("its counters have a wrong width"));
    }
    let residue = source.sparse(counters, Source::traffic)?;
    let (capacity, rows) = source.traffic_rows()?;
    Ok(Overflow {
        rows,
        capacity,
        unnamed_at_most,
        total,
        residue,
        keys: flow_count::decode(source)?,
        normal_keys: (!source.0.is_empty())
            .then(|| flow_count::decode(source))
            .transpose()?,
        hasher: None,
    })
}

/// Halves the residue or drops the smallest rows, whichever takes more room. Returns whether it did.
pub(super) fn shrink(overflow: &mut FlowOverflow, budget: usize) -> bool {
    let mut shrunk = false;
    while Size::of(|size| encode(overflow, size)) > budget {
        let residue = Size::of(|size| encode_residue(overflow, size));
        let rows = Size::of(|size| size.traffic_rows(0, &overflow.rows));
        match (overflow.residue.len(), overflow.rows.len()) {
            (..=1, 0) => break,
            (counters @ 2.., named) if residue >= rows || named == 0 => {
                overflow.fold_to(counters / 2)
            }
            (_, named) => overflow.keep_largest(named * 3 / 4),
        }
        shrunk = true;
    }
    shrunk
}
