//! A reversible sketch answers: which keys are large? It finds them again a byte at a time.
//!
//! Each prefix of a code is counted in four rows of its own, and the whole code in twelve. A search
//! extends only the prefixes whose counters are all large.
//!
//! **Guarantee.** A key weighs at most its least counter.
//!
//! **Cost.** Four hashes and counters for each byte.
//!
//! After "Reversible Sketches: Enabling Monitoring and Analysis over High-Speed Data Streams", which
//! hashes each word of a key into a part of one index. Four indices of 12 bits cannot tell 104-bit
//! keys apart, so here every prefix has its own.

use super::{Code, Counters, Lengths, Segment, bucket};
use crate::sketch::hash::SplitMix;
use crate::sketch::{Key, KeyHasher};

const PREFIX_ROWS: usize = 4;
const WHOLE_ROWS: usize = 12;
/// One counter in this many is large. With more, wrong prefixes would multiply.
const LARGE: usize = 5;

pub(super) fn segments(Lengths { short, long }: Lengths) -> [Segment; 2] {
    [
        WHOLE_ROWS + PREFIX_ROWS * (short - 2),
        PREFIX_ROWS * (long - short),
    ]
    .map(|rows| Segment { rows, depth: 1 })
}

fn start(hasher: &KeyHasher, flag: u8) -> u64 {
    hasher.words(&[flag.into()])
}

#[inline(always)]
fn extended(hash: u64, byte: u8) -> u64 {
    SplitMix(hash.wrapping_add(byte.into())).next()
}

/// The counters of the prefix that ends with byte `last`.
#[inline(always)]
fn prefix_cells(hash: u64, last: usize, width: usize) -> impl Iterator<Item = usize> {
    let first = WHOLE_ROWS + PREFIX_ROWS * (last - 1);
    (0..PREFIX_ROWS).map(move |row| (first + row) * width + bucket(hash, row, width))
}

#[inline(always)]
fn whole_cells(hash: u64, width: usize, shift: usize) -> impl Iterator<Item = usize> {
    (0..WHOLE_ROWS).map(move |row| row * width + (bucket(hash, row, width) + shift) % width)
}

#[inline(always)]
pub(super) fn cells(
    lengths: Lengths,
    width: usize,
    hasher: &KeyHasher,
    code: &Code,
    mut each: impl FnMut(usize),
) {
    whole_cells(code.hash_with(hasher), width, 0).for_each(&mut each);
    let length = if code.is_long() {
        lengths.long
    } else {
        lengths.short
    };
    let mut hash = start(hasher, code.0[0]);
    for last in 1..length - 1 {
        hash = extended(hash, code.0[last]);
        prefix_cells(hash, last, width).for_each(&mut each);
    }
}

/// With a `shift`, the bound of a key like it that was never added.
pub(super) fn at_most(counters: &Counters, hasher: &KeyHasher, code: &Code, shift: usize) -> u64 {
    let cells = whole_cells(code.hash_with(hasher), counters.width, shift);
    cells.map(|at| counters.values[at]).min().unwrap_or(0)
}

/// The rows of whole codes.
pub(super) fn totals(counters: &Counters) -> impl Iterator<Item = Vec<u64>> {
    (counters.values.chunks(counters.width).take(WHOLE_ROWS)).map(<[u64]>::to_vec)
}

/// The codes whose counters are all large.
pub(super) fn suspects(counters: &Counters, lengths: Lengths, hasher: &KeyHasher) -> Vec<Code> {
    let (width, values) = (counters.width, &counters.values);
    let mut whole = values[..WHOLE_ROWS * width].to_vec();
    let small = *whole
        .select_nth_unstable(WHOLE_ROWS * width * (LARGE - 1) / LARGE)
        .1;
    let mut found = Vec::new();
    for (flag, length) in (0..)
        .zip([lengths.short, lengths.long])
        .take(counters.segments_used())
    {
        let mut code = Code::default();
        code.0[0] = flag;
        let mut prefixes = vec![(code, start(hasher, flag))];
        for last in 1..length {
            let mut longer = Vec::new();
            for (mut code, hash) in prefixes {
                for byte in 0..=u8::MAX {
                    code.0[last] = byte;
                    let hash = extended(hash, byte);
                    let is_large = match last + 1 < length {
                        true => prefix_cells(hash, last, width).all(|at| values[at] > small),
                        false => whole_cells(code.hash_with(hasher), width, 0)
                            .all(|at| values[at] > small),
                    };
                    if is_large {
                        longer.push((code, hash));
                    }
                }
            }
            // Small keys may share prefixes and make most counters large. The largest then go on.
            if longer.len() > 2 * width && last + 1 < length {
                let size = |hash| prefix_cells(hash, last, width).map(|at| values[at]).min();
                longer.sort_by_cached_key(|prefix| std::cmp::Reverse(size(prefix.1)));
                longer.truncate(2 * width);
            }
            prefixes = longer;
        }
        found.extend(prefixes.into_iter().map(|prefix| prefix.0));
    }
    found
}
