//! The speed and the error of the C functions on backbone, against another build of the library.
//!
//! `scripts/bench abi OTHER/libovs_sketch.a` names the other build. Without one, this build is
//! compared with itself. Both are loaded into this process, and take turns.
#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, c_int, c_void};
use std::net::IpAddr;
use std::ptr;

use lab::Workload;
use lab::library::Library;
use lab::paired::{race, seconds};

/// As in the paper on Elastic Sketch.
const MEMORY: usize = 600_000;
const FAST_PATH_ENTRIES: usize = 1024;
const ROUNDS: usize = 21;
const BY_PACKETS: c_int = 0;

type Handle = *mut c_void;
type New = unsafe extern "C" fn(usize, usize, u64, *mut Handle) -> c_int;
type Free = unsafe extern "C" fn(Handle);
type Insert = unsafe extern "C" fn(Handle, *const u8, usize, u64, u64) -> c_int;
type InsertBatch =
    unsafe extern "C" fn(Handle, *const u8, usize, *const u64, *const u64, usize) -> c_int;
type Query = unsafe extern "C" fn(Handle, *const u8, usize, c_int, *mut [u64; 3]) -> c_int;
type Update = unsafe extern "C" fn(Handle, *const u8, usize, u64) -> c_int;
type UpdateBatch = unsafe extern "C" fn(Handle, *const u8, usize, *const u64, usize) -> c_int;

struct Sketch {
    handle: Handle,
    free: Free,
}

impl Sketch {
    /// A sketch from `constructor`, whose second parameter is `size`.
    fn new(
        library: &Library,
        constructor: &CStr,
        free: &CStr,
        key_size: usize,
        size: usize,
    ) -> Self {
        let mut handle = ptr::null_mut();
        // SAFETY: the constructors that this file names all have this type, as do the destructors.
        unsafe {
            check(library.function::<New>(constructor)(
                key_size,
                size,
                1,
                &mut handle,
            ));
            let free = library.function(free);
            Self { handle, free }
        }
    }
}

impl Drop for Sketch {
    fn drop(&mut self) {
        // SAFETY: this is the handle's own destructor.
        unsafe { (self.free)(self.handle) }
    }
}

fn check(status: c_int) {
    assert_eq!(status, 0);
}

/// Backbone, as the arrays that C takes.
struct Stream {
    key_size: usize,
    keys: Vec<u8>,
    packets: Vec<u64>,
    bytes: Vec<u64>,
}

/// The arguments of one call.
struct Batch<'a> {
    keys: *const u8,
    packets: &'a [u64],
    bytes: &'a [u64],
}

impl Stream {
    /// A key is the first `key_size` bytes of the five-tuple, which starts with the source.
    fn new(backbone: &Workload, key_size: usize) -> Self {
        let mut keys = Vec::new();
        for (flow, _) in backbone.iter() {
            let (IpAddr::V4(src), IpAddr::V4(dst)) = (flow.src, flow.dst) else {
                unreachable!("backbone is IPv4");
            };
            let end = keys.len() + key_size;
            keys.extend(src.octets().into_iter().chain(dst.octets()));
            keys.extend(
                flow.sport
                    .to_be_bytes()
                    .into_iter()
                    .chain(flow.dport.to_be_bytes()),
            );
            keys.push(flow.proto);
            keys.resize(end, 0);
        }
        Self {
            key_size,
            keys,
            packets: vec![1; backbone.packets.len()],
            bytes: backbone.iter().map(|packet| packet.1.into()).collect(),
        }
    }

    /// The seconds that `call` takes for all batches of this size.
    fn time(&self, batch_size: usize, call: impl Fn(Batch<'_>) -> c_int) -> f64 {
        let weights = self
            .packets
            .chunks(batch_size)
            .zip(self.bytes.chunks(batch_size));
        let batches = self.keys.chunks(batch_size * self.key_size).zip(weights);
        seconds(|| {
            for (keys, (packets, bytes)) in batches {
                let keys = keys.as_ptr();
                check(call(Batch {
                    keys,
                    packets,
                    bytes,
                }));
            }
        })
    }

    /// Fills a new Elastic Sketch, and returns it with the seconds that the inserts took.
    fn elastic(&self, library: &Library, constructor: &CStr, batch_size: usize) -> (Sketch, f64) {
        let sketch = Sketch::new(library, constructor, c"elastic_free", self.key_size, MEMORY);
        let (handle, size) = (sketch.handle, self.key_size);
        // SAFETY: the types are the header's, and a batch has a key for each of its weights.
        let seconds = unsafe {
            let one: Insert = library.function(c"elastic_insert");
            let many: InsertBatch = library.function(c"elastic_insert_batch");
            self.time(
                batch_size,
                |Batch {
                     keys,
                     packets,
                     bytes,
                 }| match batch_size {
                    1 => one(handle, keys, size, packets[0], bytes[0]),
                    _ => many(
                        handle,
                        keys,
                        size,
                        packets.as_ptr(),
                        bytes.as_ptr(),
                        bytes.len(),
                    ),
                },
            )
        };
        (sketch, seconds)
    }

    /// The seconds that a new fast path takes to count the bytes.
    fn fast_path(&self, library: &Library, batch_size: usize) -> f64 {
        let size = self.key_size;
        let table = Sketch::new(
            library,
            c"fastpath_new",
            c"fastpath_free",
            size,
            FAST_PATH_ENTRIES,
        );
        // SAFETY: the types are the header's, and a batch has a key for each of its weights.
        unsafe {
            let one: Update = library.function(c"fastpath_update");
            let many: UpdateBatch = library.function(c"fastpath_update_batch");
            self.time(batch_size, |Batch { keys, bytes, .. }| match batch_size {
                1 => one(table.handle, keys, size, bytes[0]),
                _ => many(table.handle, keys, size, bytes.as_ptr(), bytes.len()),
            })
        }
    }

    /// Describes the mean relative error over all flows, by packets, of the estimates and of the
    /// upper bounds.
    fn errors(&self, library: &Library, constructor: &CStr) -> String {
        let mut truth = BTreeMap::<&[u8], u64>::new();
        for key in self.keys.chunks(self.key_size) {
            *truth.entry(key).or_default() += 1;
        }
        let (sketch, _) = self.elastic(library, constructor, 1024);
        // SAFETY: the type is the header's.
        let query: Query = unsafe { library.function(c"elastic_query") };
        let (mut of_estimates, mut of_bounds) = (0.0, 0.0);
        for (key, &packets) in &truth {
            let mut found = [0; 3];
            // SAFETY: the key has that length, and an estimate is three such numbers.
            check(unsafe {
                query(
                    sketch.handle,
                    key.as_ptr(),
                    key.len(),
                    BY_PACKETS,
                    &mut found,
                )
            });
            let [estimate, lower, upper] = found;
            assert!((lower..=upper).contains(&packets));
            let error = |size: u64| size.abs_diff(packets) as f64 / packets as f64;
            of_estimates += error(estimate) / truth.len() as f64;
            of_bounds += error(upper) / truth.len() as f64;
        }
        format!("{of_estimates:.3} (upper bounds {of_bounds:.3})")
    }
}

fn main() {
    let [ours, theirs] = Library::ours_and_other();
    let backbone = Workload::backbone();
    let items = backbone.packets.len();
    println!("Both Elastic constructors are compared with the other build's elastic_new.");
    for (key_size, batch_sizes) in [(4, &[1024, 32, 1][..]), (13, &[1024]), (48, &[1024])] {
        let stream = Stream::new(&backbone, key_size);
        for constructor in [c"elastic_new_packets_only", c"elastic_new"] {
            let name = constructor.to_string_lossy();
            println!(
                "{name}, {key_size}-byte keys: error {} against {}",
                stream.errors(&ours, constructor),
                stream.errors(&theirs, c"elastic_new"),
            );
            for &batch_size in batch_sizes {
                race(
                    &format!("  {batch_size} a call"),
                    items,
                    ROUNDS,
                    || stream.elastic(&ours, constructor, batch_size).1,
                    || stream.elastic(&theirs, c"elastic_new", batch_size).1,
                );
            }
        }
        println!("fastpath_new, {key_size}-byte keys");
        for &batch_size in batch_sizes {
            race(
                &format!("  {batch_size} a call"),
                items,
                ROUNDS,
                || stream.fast_path(&ours, batch_size),
                || stream.fast_path(&theirs, batch_size),
            );
        }
    }
}
