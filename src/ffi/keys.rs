//! Keys and estimates as C sees them.

use std::ffi::c_void;

use super::pointers::array;
use super::status::{Failure, INVALID};
use crate::sketch::Estimate;

/// The longest key, in bytes.
pub const OVS_SKETCH_MAX_KEY_SIZE: usize = 48;

/// A C caller's key, padded with zeros. It has the size of a flow key, and runs the same code.
pub(super) type PaddedKey = [u64; OVS_SKETCH_MAX_KEY_SIZE / 8];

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
    pub(super) fn new(key: PaddedKey, size: Estimate) -> Self {
        Self {
            key: std::array::from_fn(|at| key[at / 8].to_le_bytes()[at % 8]),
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

    /// The `count` keys that lie end to end at `keys`, if `size` is this one.
    pub unsafe fn read<'a>(
        self,
        keys: *const c_void,
        size: usize,
        count: usize,
    ) -> Result<impl Iterator<Item = PaddedKey> + 'a, Failure> {
        let length = size
            .checked_mul(count)
            .filter(|_| size == self.0)
            .ok_or(INVALID)?;
        // SAFETY: the header's contract.
        let bytes = unsafe { array(keys.cast::<u8>(), length) }?;
        Ok(bytes.chunks_exact(size).map(|key| {
            let mut padded = [[0; 8]; OVS_SKETCH_MAX_KEY_SIZE / 8];
            padded.as_flattened_mut()[..key.len()].copy_from_slice(key);
            padded.map(u64::from_le_bytes)
        }))
    }

    pub unsafe fn read_one(self, key: *const c_void, size: usize) -> Result<PaddedKey, Failure> {
        // SAFETY: the header's contract.
        unsafe { self.read(key, size, 1) }?.next().ok_or(INVALID)
    }
}
