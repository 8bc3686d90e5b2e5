//! Keys and estimates as C sees them.

use std::ffi::c_void;
use std::ops::Range;

use super::pointers::array;
use super::status::{Failure, INVALID};
use crate::sketch::batch::BATCH;
use crate::sketch::{Estimate, Key, KeyHasher};

/// The longest key, in bytes.
pub const OVS_SKETCH_MAX_KEY_SIZE: usize = 48;

/// A best guess, and the range that holds the truth.  An 'upper' of UINT64_MAX means that a sum
/// saturated.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct OvsSketchEstimate {
    pub estimate: u64,
    pub lower: u64,
    pub upper: u64,
}

impl From<Estimate> for OvsSketchEstimate {
    fn from(size: Estimate) -> Self {
        Self {
            estimate: size.estimate,
            lower: size.lower,
            upper: size.upper,
        }
    }
}

impl From<OvsSketchEstimate> for Estimate {
    fn from(size: OvsSketchEstimate) -> Self {
        Self {
            estimate: size.estimate,
            lower: size.lower,
            upper: size.upper,
        }
    }
}

/// One of the largest keys.  'key' is padded with zeros.
#[repr(C)]
pub struct OvsSketchRow {
    pub key: [u8; OVS_SKETCH_MAX_KEY_SIZE],
    pub size: OvsSketchEstimate,
}

impl OvsSketchRow {
    pub(super) fn new<const WORDS: usize>(key: Padded<WORDS>, size: Estimate) -> Self {
        let word = |at: usize| key.0.get(at).copied().unwrap_or(0);
        Self {
            key: std::array::from_fn(|at| word(at / 8).to_le_bytes()[at % 8]),
            size: size.into(),
        }
    }
}

/// The size in bytes of all of one sketch's keys.
#[derive(Clone, Copy)]
pub(super) struct KeySize(usize);

impl KeySize {
    pub fn new(size: usize) -> Result<Self, Failure> {
        let allowed = (1..=OVS_SKETCH_MAX_KEY_SIZE).contains(&size);
        allowed.then_some(Self(size)).ok_or(INVALID)
    }

    pub fn width(self) -> Width {
        match self.0 {
            ..=8 => Width::OneWord,
            9..=16 => Width::TwoWords,
            _ => Width::SixWords,
        }
    }

    /// The `count` keys that lie end to end at `keys`, if `size` is this one.
    pub unsafe fn read<'a>(
        self,
        keys: *const c_void,
        size: usize,
        count: usize,
    ) -> Result<Keys<'a>, Failure> {
        let length = size
            .checked_mul(count)
            .filter(|_| size == self.0)
            .ok_or(INVALID)?;
        // SAFETY: the header's contract.
        let bytes = unsafe { array(keys.cast::<u8>(), length) }?;
        Ok(Keys { bytes, size })
    }

    pub unsafe fn read_one<'a>(self, key: *const c_void, size: usize) -> Result<&'a [u8], Failure> {
        // SAFETY: the header's contract.
        Ok(unsafe { self.read(key, size, 1) }?.bytes)
    }
}

/// The room that a key takes in a table. There are few widths, since each is a copy of the code.
pub(super) enum Width {
    OneWord,
    TwoWords,
    SixWords,
}

/// Keys of one size that lie end to end.
#[derive(Clone, Copy)]
pub(super) struct Keys<'a> {
    bytes: &'a [u8],
    size: usize,
}

impl Keys<'_> {
    /// Pads the keys a batch at a time, and gives `take` each batch with its positions.
    #[inline(always)]
    pub fn in_batches<const WORDS: usize>(
        self,
        mut take: impl FnMut(&[Padded<WORDS>], Range<usize>),
    ) {
        let mut padded = [Padded::default(); BATCH];
        let mut start = 0;
        for bytes in self.bytes.chunks(BATCH * self.size) {
            // The commonest sizes get loops of their own, in which the size is a constant.
            let count = match self.size {
                4 if WORDS == 1 => pad_all(bytes, 4, &mut padded),
                size if size == 8 * WORDS => pad_all(bytes, 8 * WORDS, &mut padded),
                size => pad_all(bytes, size, &mut padded),
            };
            take(&padded[..count], start..start + count);
            start += count;
        }
    }
}

/// Returns the number of keys.
#[inline(always)]
fn pad_all<const WORDS: usize>(bytes: &[u8], size: usize, padded: &mut [Padded<WORDS>]) -> usize {
    for (padded, key) in padded.iter_mut().zip(bytes.chunks_exact(size)) {
        *padded = Padded::new(key);
    }
    bytes.len() / size
}

/// A C caller's key, padded with zeros.
#[derive(Clone, Copy, Eq, PartialOrd, Ord)]
pub(super) struct Padded<const WORDS: usize>([u64; WORDS]);

impl<const WORDS: usize> Padded<WORDS> {
    /// It reads whole words where it can, which is several times as fast as copying bytes.
    #[inline(always)]
    pub fn new(key: &[u8]) -> Self {
        let mut words = [0; WORDS];
        for (at, word) in words.iter_mut().enumerate() {
            let rest = key.get(8 * at..).unwrap_or_default();
            *word = match (rest.first_chunk(), key.last_chunk()) {
                (Some(&whole), _) => u64::from_le_bytes(whole),
                _ if rest.is_empty() => 0,
                (None, Some(&last)) => u64::from_le_bytes(last) >> (64 - 8 * rest.len()),
                (None, None) => short_word(rest),
            };
        }
        Self(words)
    }
}

/// The value of one to seven bytes.
#[inline(always)]
fn short_word(bytes: &[u8]) -> u64 {
    let half = |&half| u64::from(u32::from_le_bytes(half));
    match (bytes.first_chunk(), bytes.last_chunk()) {
        // The halves overlap, and agree where they do.
        (Some(low), Some(high)) => half(low) | half(high) << (8 * (bytes.len() - 4)),
        _ => (bytes.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte)),
    }
}

impl<const WORDS: usize> Default for Padded<WORDS> {
    fn default() -> Self {
        Self([0; WORDS])
    }
}

/// The derived comparison would call `memcmp`.
impl<const WORDS: usize> PartialEq for Padded<WORDS> {
    #[inline(always)]
    fn eq(&self, other: &Self) -> bool {
        (0..WORDS).fold(0, |differ, at| differ | (self.0[at] ^ other.0[at])) == 0
    }
}

impl<const WORDS: usize> Key for Padded<WORDS> {
    #[inline(always)]
    fn hash_with(&self, hasher: &KeyHasher) -> u64 {
        hasher.words(&self.0)
    }
}
