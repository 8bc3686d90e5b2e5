//! Elastic Sketch for C.

use std::ffi::{c_int, c_void};

use super::keys::{KeySize, Keys, OvsSketchEstimate, OvsSketchRow, Padded, Width};
use super::pointers::{array, create, destroy, exclusive, fill, output, shared};
use super::status::{Failure, INVALID, boundary};
use crate::sketch::batch::BATCH;
use crate::sketch::{Counter, Elastic, Estimate, Traffic, TrafficCounter, Weight};

/// Measures by packets.
pub const OVS_SKETCH_BY_PACKETS: c_int = 0;
/// Measures by bytes.
pub const OVS_SKETCH_BY_BYTES: c_int = 1;

/// An Elastic Sketch of packets and bytes, or of packets alone.  Its bounds are certain.
pub struct OvsSketchElastic {
    sketch: Box<dyn AnyElastic>,
    key_size: KeySize,
    counts_bytes: bool,
}

/// A sketch's weight as C gives it and asks for it.
trait CWeight: Weight {
    const HAS_BYTES: bool;

    fn new(packets: u64, bytes: u64) -> Self;

    /// The function that picks the measure `by` out of a weight.
    fn measure(by: c_int) -> Result<fn(Self) -> u64, Failure>;

    fn insert_batch<const WORDS: usize>(
        sketch: &mut Elastic<Padded<WORDS>, impl Counter<Weight = Self>>,
        keys: Keys<'_>,
        packets: &[u64],
        bytes: &[u64],
    );
}

impl CWeight for Traffic {
    const HAS_BYTES: bool = true;

    fn new(packets: u64, bytes: u64) -> Self {
        Self { packets, bytes }
    }

    fn measure(by: c_int) -> Result<fn(Self) -> u64, Failure> {
        match by {
            OVS_SKETCH_BY_PACKETS => Ok(|traffic| traffic.packets),
            OVS_SKETCH_BY_BYTES => Ok(|traffic| traffic.bytes),
            _ => Err(INVALID),
        }
    }

    fn insert_batch<const WORDS: usize>(
        sketch: &mut Elastic<Padded<WORDS>, impl Counter<Weight = Self>>,
        keys: Keys<'_>,
        packets: &[u64],
        bytes: &[u64],
    ) {
        let mut weights = [Self::default(); BATCH];
        keys.in_batches(|keys, range| {
            let given = packets[range.clone()].iter().zip(&bytes[range]);
            for (weight, (&packets, &bytes)) in weights.iter_mut().zip(given) {
                *weight = Self { packets, bytes };
            }
            sketch.insert_all(keys, &weights[..keys.len()], |_, _, _| {});
        });
    }
}

/// Packets alone.
impl CWeight for u64 {
    const HAS_BYTES: bool = false;

    fn new(packets: u64, _: u64) -> Self {
        packets
    }

    fn measure(by: c_int) -> Result<fn(Self) -> u64, Failure> {
        match by {
            OVS_SKETCH_BY_PACKETS => Ok(|packets| packets),
            _ => Err(INVALID),
        }
    }

    fn insert_batch<const WORDS: usize>(
        sketch: &mut Elastic<Padded<WORDS>, impl Counter<Weight = Self>>,
        keys: Keys<'_>,
        packets: &[u64],
        _: &[u64],
    ) {
        keys.in_batches(|keys, range| sketch.insert_all(keys, &packets[range], |_, _, _| {}));
    }
}

/// A sketch for keys of any one width, with either kind of weight.
trait AnyElastic {
    fn insert(&mut self, key: &[u8], packets: u64, bytes: u64);
    fn insert_batch(&mut self, keys: Keys<'_>, packets: &[u64], bytes: &[u64]);
    fn query(&self, key: &[u8], by: c_int) -> Result<Estimate, Failure>;
    fn top(&self, n: usize, by: c_int) -> Result<Vec<OvsSketchRow>, Failure>;
    fn clear(&mut self);
}

impl<const WORDS: usize, C: Counter<Weight: CWeight>> AnyElastic for Elastic<Padded<WORDS>, C> {
    fn insert(&mut self, key: &[u8], packets: u64, bytes: u64) {
        self.insert(&Padded::new(key), CWeight::new(packets, bytes));
    }

    fn insert_batch(&mut self, keys: Keys<'_>, packets: &[u64], bytes: &[u64]) {
        CWeight::insert_batch(self, keys, packets, bytes);
    }

    fn query(&self, key: &[u8], by: c_int) -> Result<Estimate, Failure> {
        Ok(self
            .estimate_among_sharers(&Padded::new(key))
            .map(C::Weight::measure(by)?))
    }

    fn top(&self, n: usize, by: c_int) -> Result<Vec<OvsSketchRow>, Failure> {
        let measure = C::Weight::measure(by)?;
        let top = self.summary().top(n, measure).into_iter();
        Ok(top
            .map(|(key, size)| OvsSketchRow::new(key, size.map(measure)))
            .collect())
    }

    fn clear(&mut self) {
        self.clear();
    }
}

impl OvsSketchElastic {
    fn new<C: Counter<Weight: CWeight> + 'static>(
        key_size: usize,
        memory: usize,
        seed: u64,
    ) -> Result<Self, Failure> {
        let key_size = KeySize::new(key_size)?;
        Ok(Self {
            sketch: match key_size.width() {
                Width::OneWord => Box::new(Elastic::<Padded<1>, C>::new(memory, seed)?),
                Width::TwoWords => Box::new(Elastic::<Padded<2>, C>::new(memory, seed)?),
                Width::SixWords => Box::new(Elastic::<Padded<6>, C>::new(memory, seed)?),
            },
            key_size,
            counts_bytes: C::Weight::HAS_BYTES,
        })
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
            OvsSketchElastic::new::<TrafficCounter>(key_size, memory, seed)
        })
    }
}

/// As elastic_new(), but the sketch counts packets alone, as in the paper.  It is faster, and far
/// more accurate for small flows.  It ignores the 'bytes' of an insert, which may be null in a
/// batch, and refuses OVS_SKETCH_BY_BYTES.
///
/// Its shared counters stop at 255.  A key whose counters are full gets a low estimate and a loose
/// upper bound, so use elastic_new() for large weights, such as Skipper's.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn elastic_new_packets_only(
    key_size: usize,
    memory: usize,
    seed: u64,
    elastic: *mut *mut OvsSketchElastic,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe {
        create(elastic, || {
            OvsSketchElastic::new::<u8>(key_size, memory, seed)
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
        elastic.sketch.insert(key, packets, bytes);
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
        let keys = elastic.key_size.read(keys, key_size, n)?;
        let packets = array(packets, n)?;
        let bytes = array(bytes, if elastic.counts_bytes { n } else { 0 })?;
        elastic.sketch.insert_batch(keys, packets, bytes);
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
        output(size)?.write(elastic.sketch.query(key, by)?.into());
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
        let top = shared(elastic)?.sketch.top(capacity, by)?;
        fill(rows, capacity, n, top.into_iter())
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
