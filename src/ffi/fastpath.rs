//! SketchVisor's fast path for C.

use std::ffi::{c_int, c_void};

use super::keys::{KeySize, OvsSketchEstimate, OvsSketchRow, PaddedKey};
use super::pointers::{array, create, destroy, exclusive, fill, output, shared};
use super::status::boundary;
use crate::sketch::FastPath;

/// SketchVisor's fast path: a small table of the heaviest keys.  Its bounds are certain.
pub struct OvsSketchFastPath {
    table: FastPath<PaddedKey>,
    key_size: KeySize,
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
            Ok(OvsSketchFastPath {
                key_size: KeySize::new(key_size)?,
                table: FastPath::new(capacity, seed)?,
            })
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
    unsafe { fastpath_update_batch(fastpath, key, key_size, &weight, 1) }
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
        for (key, &weight) in keys.zip(array(weights, n)?) {
            fastpath.table.update(&key, weight);
        }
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
        output(size)?.write(fastpath.table.estimate(&key).into());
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
        let top = shared(fastpath)?.table.top(capacity).into_iter();
        fill(
            (rows, capacity, n),
            top.map(|(key, size)| OvsSketchRow::new(key, size)),
        )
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
