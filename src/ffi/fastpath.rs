//! SketchVisor's fast path for C.

use std::ffi::{c_int, c_void};

use super::keys::{KeySize, Keys, OvsSketchEstimate, OvsSketchRow, Padded, Width};
use super::pointers::{array, create, destroy, exclusive, fill, output, shared};
use super::status::boundary;
use crate::sketch::{Error, Estimate, FastPath};

/// SketchVisor's fast path: a small table of the heaviest keys.  Its bounds are certain.
pub struct OvsSketchFastPath {
    table: Box<dyn AnyFastPath>,
    key_size: KeySize,
}

/// A fast path for keys of any one width.
trait AnyFastPath {
    fn update(&mut self, key: &[u8], weight: u64);
    fn update_batch(&mut self, keys: Keys<'_>, weights: &[u64]);
    fn estimate(&self, key: &[u8]) -> Estimate;
    fn top(&self, n: usize) -> Vec<OvsSketchRow>;
    fn total(&self) -> u64;
    fn max_error(&self) -> u64;
    fn clear(&mut self);
}

impl<const WORDS: usize> AnyFastPath for FastPath<Padded<WORDS>> {
    fn update(&mut self, key: &[u8], weight: u64) {
        self.update(&Padded::new(key), weight);
    }

    fn update_batch(&mut self, keys: Keys<'_>, weights: &[u64]) {
        keys.in_batches(|keys, range| self.update_weights(keys, &weights[range]));
    }

    fn estimate(&self, key: &[u8]) -> Estimate {
        self.estimate(&Padded::new(key))
    }

    fn top(&self, n: usize) -> Vec<OvsSketchRow> {
        let top = self.top(n).into_iter();
        top.map(|(key, size)| OvsSketchRow::new(key, size))
            .collect()
    }

    fn total(&self) -> u64 {
        self.total()
    }

    fn max_error(&self) -> u64 {
        self.max_error()
    }

    fn clear(&mut self) {
        self.clear();
    }
}

fn new_table(width: Width, capacity: usize, seed: u64) -> Result<Box<dyn AnyFastPath>, Error> {
    Ok(match width {
        Width::OneWord => Box::new(FastPath::<Padded<1>>::new(capacity, seed)?),
        Width::TwoWords => Box::new(FastPath::<Padded<2>>::new(capacity, seed)?),
        Width::SixWords => Box::new(FastPath::<Padded<6>>::new(capacity, seed)?),
    })
}

/// Makes a table for 'capacity' keys, from 1 to 2**24, of 'key_size' bytes.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fastpath_new(
    key_size: usize,
    capacity: usize,
    seed: u64,
    fastpath: *mut *mut OvsSketchFastPath,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe {
        create(fastpath, || {
            let key_size = KeySize::new(key_size)?;
            let table = new_table(key_size.width(), capacity, seed)?;
            Ok(OvsSketchFastPath { table, key_size })
        })
    }
}

/// Frees 'fastpath', which may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fastpath_free(fastpath: *mut OvsSketchFastPath) {
    // SAFETY: the header's contract.
    unsafe { destroy(fastpath) }
}

/// Adds 'weight' to 'key'.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fastpath_update(
    fastpath: *mut OvsSketchFastPath,
    key: *const c_void,
    key_size: usize,
    weight: u64,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let fastpath = exclusive(fastpath)?;
        let key = fastpath.key_size.read_one(key, key_size)?;
        fastpath.table.update(key, weight);
        Ok(())
    })
}

/// Updates 'n' keys that lie end to end, with 'weights[i]' for each.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fastpath_update_batch(
    fastpath: *mut OvsSketchFastPath,
    keys: *const c_void,
    key_size: usize,
    weights: *const u64,
    n: usize,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let fastpath = exclusive(fastpath)?;
        let keys = fastpath.key_size.read(keys, key_size, n)?;
        fastpath.table.update_batch(keys, array(weights, n)?);
        Ok(())
    })
}

/// Stores the weight of 'key'.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fastpath_query(
    fastpath: *const OvsSketchFastPath,
    key: *const c_void,
    key_size: usize,
    size: *mut OvsSketchEstimate,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let fastpath = shared(fastpath)?;
        let key = fastpath.key_size.read_one(key, key_size)?;
        output(size)?.write(fastpath.table.estimate(key).into());
        Ok(())
    })
}

/// Stores up to 'capacity' of the heaviest keys in 'rows', largest first, and their number in 'n'.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fastpath_top(
    fastpath: *const OvsSketchFastPath,
    rows: *mut OvsSketchRow,
    capacity: usize,
    n: *mut usize,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let top = shared(fastpath)?.table.top(capacity);
        fill(rows, capacity, n, top.into_iter())
    })
}

/// Stores the weight of all keys, and the most that a key outside the table can weigh.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fastpath_totals(
    fastpath: *const OvsSketchFastPath,
    total: *mut u64,
    max_error: *mut u64,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let (table, total, max_error) =
            (&shared(fastpath)?.table, output(total)?, output(max_error)?);
        total.write(table.total());
        max_error.write(table.max_error());
        Ok(())
    })
}

/// Forgets all keys.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn fastpath_clear(fastpath: *mut OvsSketchFastPath) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        exclusive(fastpath)?.table.clear();
        Ok(())
    })
}
