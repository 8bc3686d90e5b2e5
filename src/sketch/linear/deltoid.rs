//! Deltoid answers: which keys are large? It stores none, and reads them off its counters.
//!
//! A bucket has a total, and for each bit of the code the weight of the keys that have it set. A key
//! with most of its bucket's weight is spelt out by the larger side of each bit.
//!
//! **Guarantee.** A key weighs at most its own side of any bit, in any row. With a few keys in a
//! bucket, some side holds no other, and the bound is exact.
//!
//! **Cost.** Four rows of over a hundred counters.
//!
//! From "What's New: Finding Significant Differences in Network Data Streams".

use super::{Code, Counters, Lengths, Segment, bucket};
use crate::sketch::{Key, KeyHasher};

pub(super) const ROWS: usize = 4;

/// For each byte, a mask for each of its bits.
static MASKS: [[u64; 8]; 256] = {
    let (mut masks, mut at) = ([[0; 8]; 256], 0);
    while at < 256 * 8 {
        masks[at / 8][at % 8] = ((at as u64 / 8) >> (at % 8) & 1).wrapping_neg();
        at += 1;
    }
    masks
};

pub(super) fn segments(Lengths { short, long }: Lengths) -> [Segment; 2] {
    [1 + 8 * short, 8 * (long - short)].map(|depth| Segment { rows: ROWS, depth })
}

/// The place of a bucket's total, and that of its bits for each part of a code, with those bytes.
#[inline(always)]
fn parts(lengths: Lengths, width: usize, at: usize, code: &Code) -> (usize, [(usize, &[u8]); 2]) {
    let [first, second] = segments(lengths).map(|it| it.depth);
    let end = if code.is_long() {
        lengths.long
    } else {
        lengths.short
    };
    let more = ROWS * width * first + at * second;
    (
        at * first,
        [
            (at * first + 1, &code.0[..lengths.short]),
            (more, &code.0[lengths.short..end]),
        ],
    )
}

/// The key's buckets, or with a `shift` as many places further on.
#[inline(always)]
fn buckets(hash: u64, width: usize, shift: usize) -> [usize; ROWS] {
    std::array::from_fn(|row| row * width + (bucket(hash, row, width) + shift) % width)
}

pub(super) fn cells(
    lengths: Lengths,
    width: usize,
    code: &Code,
    hash: u64,
    mut each: impl FnMut(usize),
) {
    for at in buckets(hash, width, 0) {
        let (total, parts) = parts(lengths, width, at, code);
        each(total);
        for (start, bytes) in parts {
            let set = (0..8 * bytes.len()).filter(|bit| bytes[bit / 8] >> (bit % 8) & 1 != 0);
            set.for_each(|bit| each(start + bit));
        }
    }
}

pub(super) fn add(
    counters: &mut Counters,
    lengths: Lengths,
    hasher: &KeyHasher,
    code: &Code,
    weight: u64,
) {
    let Counters { width, values, .. } = counters;
    for at in buckets(code.hash_with(hasher), *width, 0) {
        let (total, parts) = parts(lengths, *width, at, code);
        values[total] = values[total].wrapping_add(weight);
        for (start, bytes) in parts.into_iter().filter(|part| !part.1.is_empty()) {
            for (eight, &byte) in values[start..].as_chunks_mut::<8>().0.iter_mut().zip(bytes) {
                let masks = &MASKS[usize::from(byte)];
                *eight = std::array::from_fn(|bit| eight[bit].wrapping_add(weight & masks[bit]));
            }
        }
    }
}

pub(super) fn at_most(
    counters: &Counters,
    lengths: Lengths,
    hasher: &KeyHasher,
    code: &Code,
    shift: usize,
) -> u64 {
    let (mut least, values) = (u64::MAX, &counters.values);
    for at in buckets(code.hash_with(hasher), counters.width, shift) {
        let (total, parts) = parts(lengths, counters.width, at, code);
        let total = values[total];
        for (start, bytes) in parts.into_iter().filter(|part| !part.1.is_empty()) {
            for (eight, &byte) in values[start..].as_chunks::<8>().0.iter().zip(bytes) {
                for (&set, mask) in eight.iter().zip(&MASKS[usize::from(byte)]) {
                    least = least.min(set & mask | total.saturating_sub(set) & !mask);
                }
            }
        }
        least = least.min(total);
        if least == 0 {
            break;
        }
    }
    least
}

/// Each row's totals.
pub(super) fn totals(counters: &Counters) -> impl Iterator<Item = Vec<u64>> {
    let depth = counters.layout.segments()[0].depth;
    let rows = counters.values.chunks(counters.width * depth).take(ROWS);
    rows.map(move |row| row.iter().step_by(depth).copied().collect())
}

/// The codes that the buckets spell out, if they belong there. `seen` has each bucket's total from
/// the last call, so that only those that changed are read again.
pub(super) fn suspects(
    counters: &Counters,
    lengths: Lengths,
    hasher: &KeyHasher,
    seen: &mut Vec<u64>,
) -> Vec<Code> {
    let (width, mut found) = (counters.width, Vec::new());
    let longest = Code([u8::from(counters.segments_used() == 2); 48]);
    seen.resize(ROWS * width, 0);
    for (at, seen) in seen.iter_mut().enumerate() {
        let (total, parts) = parts(lengths, width, at, &longest);
        let total = counters.values[total];
        if std::mem::replace(seen, total) == total || total == 0 {
            continue;
        }
        let bits = (parts.into_iter().filter(|part| !part.1.is_empty()))
            .flat_map(|(start, bytes)| counters.values[start..][..8 * bytes.len()].chunks(8));
        let mut code = Code::default();
        for (byte, eight) in code.0.iter_mut().zip(bits) {
            *byte =
                (eight.iter().rev()).fold(0, |byte, &set| byte << 1 | u8::from(set > total / 2));
        }
        let fits = match code.0[0] {
            0 => code.0[lengths.short..].iter().all(|&byte| byte == 0),
            flag => flag == 1,
        };
        if fits && bucket(code.hash_with(hasher), at / width, width) == at % width {
            found.push(code);
        }
    }
    found
}
