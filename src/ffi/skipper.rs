//! Skipper for C.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use super::keys::OvsSketchEstimate;
use super::pointers::{array, create, destroy, exclusive, output, outputs, shared};
use super::status::boundary;
use crate::sketch::Skipper;

/// Skipper: decides which items any weighted sketch sees, and what each then weighs.
pub struct OvsSketchSkipper {
    sampler: Skipper,
}

/// Makes a sampler for error 'epsilon', from 1e-6 to 1, and failure probability 'delta', above 0
/// and below 0.5.  'seed' decides its random choices.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn skipper_new(
    epsilon: f64,
    delta: f64,
    seed: u64,
    skipper: *mut *mut OvsSketchSkipper,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe {
        create(skipper, || {
            Ok(OvsSketchSkipper {
                sampler: Skipper::new(epsilon, delta, seed)?,
            })
        })
    }
}

/// Frees 'skipper', which may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn skipper_free(skipper: *mut OvsSketchSkipper) {
    // SAFETY: the header's contract.
    unsafe { destroy(skipper) }
}

/// Sees one item, and stores the weight to give the sketch, or 0 to skip it.  'size' is 1 to count
/// packets, or the packet's length to count bytes (Weighted Skipper).
#[unsafe(no_mangle)]
pub unsafe extern "C" fn skipper_add(
    skipper: *mut OvsSketchSkipper,
    size: u64,
    weight: *mut u64,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { skipper_add_batch(skipper, &size, 1, weight) }
}

/// Sees 'n' items, and stores a weight for each.  If 'sizes' is null, every size is 1.  The arrays
/// must not overlap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn skipper_add_batch(
    skipper: *mut OvsSketchSkipper,
    sizes: *const u64,
    n: usize,
    weights: *mut u64,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let (sampler, weights) = (&mut exclusive(skipper)?.sampler, outputs(weights, n)?);
        if sizes.is_null() {
            weights.fill(MaybeUninit::new(0));
            sampler.add_batch(n, |at, weight| weights[at] = MaybeUninit::new(weight));
        } else {
            for (&size, weight) in array(sizes, n)?.iter().zip(weights) {
                weight.write(sampler.add_weighted(size).unwrap_or(0));
            }
        }
        Ok(())
    })
}

/// Widens a sketch's answer for one key into a 99% interval for the stream before sampling.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn skipper_interval(
    skipper: *const OvsSketchSkipper,
    sampled: OvsSketchEstimate,
    interval: *mut OvsSketchEstimate,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        output(interval)?.write(shared(skipper)?.sampler.interval(sampled.into()).into());
        Ok(())
    })
}

/// Stores the sum of all sizes seen, and the present rate: one in 'rate' is kept.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn skipper_totals(
    skipper: *const OvsSketchSkipper,
    seen: *mut u64,
    rate: *mut u64,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let (sampler, seen, rate) = (&shared(skipper)?.sampler, output(seen)?, output(rate)?);
        seen.write(sampler.seen());
        rate.write(sampler.rate());
        Ok(())
    })
}

/// Starts a new stream.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn skipper_clear(skipper: *mut OvsSketchSkipper) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        exclusive(skipper)?.sampler.clear();
        Ok(())
    })
}
