//! q-MAX for C.

use std::ffi::c_int;

use super::pointers::{array, create, destroy, exclusive, fill, output, shared};
use super::status::boundary;
use crate::sketch::QMax;

/// q-MAX: the 'q' items with the largest values, in constant worst-case time for each item.
pub struct OvsSketchQMax {
    largest: QMax<u64>,
}

/// One of the largest items.
#[repr(C)]
pub struct OvsSketchItem {
    pub id: u64,
    pub value: f64,
}

/// Makes room for q * (1 + gamma) items.  'q' is from 1 to 2**28.  'gamma' is from 0.001 to 10,
/// and a larger one is faster.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qmax_new(q: usize, gamma: f64, qmax: *mut *mut OvsSketchQMax) -> c_int {
    // SAFETY: the header's contract.
    unsafe {
        create(qmax, || {
            Ok(OvsSketchQMax {
                largest: QMax::new(q, gamma)?,
            })
        })
    }
}

/// Frees 'qmax', which may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qmax_free(qmax: *mut OvsSketchQMax) {
    // SAFETY: the header's contract.
    unsafe { destroy(qmax) }
}

/// Offers one item.  NaN is refused.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qmax_add(qmax: *mut OvsSketchQMax, id: u64, value: f64) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe { Ok(exclusive(qmax)?.largest.add(id, value)?) })
}

/// Offers 'n' items.  One NaN refuses them all.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qmax_add_batch(
    qmax: *mut OvsSketchQMax,
    ids: *const u64,
    values: *const f64,
    n: usize,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        Ok(exclusive(qmax)?
            .largest
            .add_batch(array(ids, n)?, array(values, n)?)?)
    })
}

/// Stores up to 'capacity' of the 'q' largest items, largest first, and their number in 'n'.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qmax_top(
    qmax: *const OvsSketchQMax,
    items: *mut OvsSketchItem,
    capacity: usize,
    n: *mut usize,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let largest = shared(qmax)?.largest.largest().into_iter();
        let largest = largest.map(|(id, value)| OvsSketchItem { id, value });
        fill(items, capacity, n, largest)
    })
}

/// Stores a value below which no item can be among the largest.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qmax_threshold(qmax: *const OvsSketchQMax, threshold: *mut f64) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        output(threshold)?.write(shared(qmax)?.largest.threshold());
        Ok(())
    })
}

/// Forgets all items.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qmax_clear(qmax: *mut OvsSketchQMax) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        exclusive(qmax)?.largest.clear();
        Ok(())
    })
}
