//! Elastic Sketch for C.

use std::ffi::{c_int, c_void};

use super::keys::{KeySize, OvsSketchEstimate, OvsSketchRow, PaddedKey};
use super::pointers::{array, create, destroy, exclusive, fill, output, shared};
use super::status::{Failure, INVALID, boundary};
use crate::sketch::{Elastic, Estimate, Traffic};

/// Measures by packets.
pub const OVS_SKETCH_BY_PACKETS: c_int = 0;
/// Measures by bytes.
pub const OVS_SKETCH_BY_BYTES: c_int = 1;

/// The keys that are padded and inserted at a time.
const CHUNK: usize = 64;

/// An Elastic Sketch of packets and bytes.  Its bounds are certain.
pub struct OvsSketchElastic {
    sketch: Elastic<PaddedKey>,
    key_size: KeySize,
}

fn measure(by: c_int) -> Result<fn(Traffic) -> u64, Failure> {
    match by {
        OVS_SKETCH_BY_PACKETS => Ok(|traffic| traffic.packets),
        OVS_SKETCH_BY_BYTES => Ok(|traffic| traffic.bytes),
        _ => Err(INVALID),
    }
}

/// Makes a sketch for keys of 'key_size' bytes, with at most 'memory' bytes of tables: from
/// 4 KiB to 256 MiB.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn elastic_new(
    key_size: usize,
    memory: usize,
    seed: u64,
    elastic: *mut *mut OvsSketchElastic,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe {
        create(elastic, || {
            Ok(OvsSketchElastic {
                key_size: KeySize::new(key_size)?,
                sketch: Elastic::new(memory, seed)?,
            })
        })
    }
}

/// Frees 'elastic', which may be null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn elastic_free(elastic: *mut OvsSketchElastic) {
    // SAFETY: the header's contract.
    unsafe { destroy(elastic) }
}

/// Adds 'packets' and 'bytes' to 'key'.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn elastic_insert(
    elastic: *mut OvsSketchElastic,
    key: *const c_void,
    key_size: usize,
    packets: u64,
    bytes: u64,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let elastic = exclusive(elastic)?;
        let key = elastic.key_size.read_one(key, key_size)?;
        elastic.sketch.insert(&key, Traffic { packets, bytes });
        Ok(())
    })
}

/// Inserts 'n' keys that lie end to end, with 'packets[i]' and 'bytes[i]' for each.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn elastic_insert_batch(
    elastic: *mut OvsSketchElastic,
    keys: *const c_void,
    key_size: usize,
    packets: *const u64,
    bytes: *const u64,
    n: usize,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let elastic = exclusive(elastic)?;
        let mut keys = elastic.key_size.read(keys, key_size, n)?;
        let (packets, bytes) = (array(packets, n)?, array(bytes, n)?);
        let (mut padded, mut weights) =
            ([PaddedKey::default(); CHUNK], [Traffic::default(); CHUNK]);
        for (packets, bytes) in packets.chunks(CHUNK).zip(bytes.chunks(CHUNK)) {
            for (at, key) in keys.by_ref().take(CHUNK).enumerate() {
                padded[at] = key;
                weights[at] = Traffic {
                    packets: packets[at],
                    bytes: bytes[at],
                };
            }
            elastic.sketch.insert_all(
                &padded[..packets.len()],
                &weights[..packets.len()],
                |_, _| {},
            );
        }
        Ok(())
    })
}

/// Stores the size of 'key'.  'by' is OVS_SKETCH_BY_PACKETS or OVS_SKETCH_BY_BYTES.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn elastic_query(
    elastic: *const OvsSketchElastic,
    key: *const c_void,
    key_size: usize,
    by: c_int,
    size: *mut OvsSketchEstimate,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let elastic = shared(elastic)?;
        let key = elastic.key_size.read_one(key, key_size)?;
        output(size)?.write(elastic.sketch.estimate(&key).map(measure(by)?).into());
        Ok(())
    })
}

/// Stores up to 'capacity' of the largest keys in 'rows', largest first, and their number in 'n'.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn elastic_top(
    elastic: *const OvsSketchElastic,
    by: c_int,
    rows: *mut OvsSketchRow,
    capacity: usize,
    n: *mut usize,
) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        let measure = measure(by)?;
        let top = shared(elastic)?.sketch.summary().top(capacity, measure);
        let row = |(key, size): (_, Estimate<_>)| OvsSketchRow::new(key, size.map(measure));
        fill((rows, capacity, n), top.into_iter().map(row))
    })
}

/// Forgets all keys.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn elastic_clear(elastic: *mut OvsSketchElastic) -> c_int {
    // SAFETY: the header's contract.
    boundary(|| unsafe {
        exclusive(elastic)?.sketch.clear();
        Ok(())
    })
}
