//! The lock-free parts under the model checker.

use std::sync::atomic::Ordering::Relaxed;

use crate::sys::sync::model as sync;

#[allow(clippy::duplicate_mod, reason = "this copy is made of loom's atomics")]
#[path = "record_ring.rs"]
mod record_ring;
#[allow(clippy::duplicate_mod, reason = "this copy is made of loom's atomics")]
#[path = "seqlock.rs"]
mod seqlock;

type Ring = record_ring::RecordRing<Vec<sync::AtomicU64>>;

/// A batch is this many copies of its number. The ring has room for four words, so a second batch
/// runs into the spare ones, and into room that must have been released.
const BATCH: usize = 3;

fn new_ring() -> sync::Arc<Ring> {
    let memory = Vec::from_iter((0..4 + BATCH).map(|_| sync::AtomicU64::new(0)));
    sync::Arc::new(Ring::new(memory, 4))
}

fn push(ring: &Ring, cursor: &mut record_ring::WriteCursor, number: u64) -> bool {
    ring.push(cursor, BATCH, 0, |words| {
        words.iter().for_each(|word| word.store(number, Relaxed));
        BATCH
    })
}

fn batch_at(ring: &Ring, position: u64) -> [u64; BATCH] {
    std::array::from_fn(|at| ring.words_from(position)[at].load(Relaxed))
}

#[test]
fn in_every_interleaving_the_records_that_were_accepted_arrive_whole_and_in_order() {
    sync::check(|| {
        let ring = new_ring();
        let shared = sync::Arc::clone(&ring);
        let writer = loom::thread::spawn(move || {
            let mut cursor = Default::default();
            Vec::from_iter((1..=3).filter(|&number| push(&shared, &mut cursor, number)))
        });
        let (mut position, mut taken) = (0, Vec::new());
        let mut take = || {
            if position < ring.head() {
                taken.push(batch_at(&ring, position));
                position += BATCH as u64;
                ring.release(position);
            }
        };
        (0..2).for_each(|_| take());
        let accepted = writer.join().unwrap();
        take();
        assert_eq!(ring.waiting(), 0);
        assert_eq!(
            taken,
            Vec::from_iter(accepted.iter().map(|&number| [number; BATCH]))
        );
    });
}

#[test]
fn in_every_interleaving_a_second_reader_notices_records_that_were_overwritten() {
    sync::check(|| {
        let (ring, mut cursor) = (new_ring(), Default::default());
        assert!(push(&ring, &mut cursor, 1));
        let [for_reader, for_writer] = [(); 2].map(|()| sync::Arc::clone(&ring));
        let reader = loom::thread::spawn(move || for_reader.release(BATCH as u64));
        let writer = loom::thread::spawn(move || {
            // A batch of one word brings the next to the start of the ring.
            let _ = for_writer.push(&mut cursor, 1, 0, |_| 1) && push(&for_writer, &mut cursor, 2);
        });
        let seen = batch_at(&ring, 0);
        assert!(!ring.still_holds(0) || seen == [1; BATCH]);
        reader.join().unwrap();
        writer.join().unwrap();
    });
}

#[test]
fn in_every_interleaving_a_sequence_lock_shows_one_write_whole_or_nothing() {
    sync::check(|| {
        let lock = sync::Arc::new(seqlock::SeqLock::new([0; 2]));
        let shared = sync::Arc::clone(&lock);
        let writer = loom::thread::spawn(move || {
            shared.write([1; 2]);
            shared.add(0, [1; 2]);
        });
        if let Some([first, second]) = lock.read() {
            assert_eq!(first, second);
        }
        writer.join().unwrap();
        assert_eq!(lock.read(), Some([2; 2]));
    });
}
