//! The lock-free parts under the model checker.

use crate::sys::sync::model as sync;

#[allow(clippy::duplicate_mod, reason = "this copy is made of loom's atomics")]
#[path = "seqlock.rs"]
mod seqlock;

#[test]
fn in_every_interleaving_a_sequence_lock_shows_one_write_whole_or_nothing() {
    sync::check(|| {
        let lock = sync::Arc::new(seqlock::SeqLock::new([0; 2]));
        let shared = sync::Arc::clone(&lock);
        let writer =
            loom::thread::spawn(move || (1..=2).for_each(|value| shared.write([value; 2])));
        if let Some([first, second]) = lock.read() {
            assert_eq!(first, second);
        }
        writer.join().unwrap();
        assert_eq!(lock.read(), Some([2; 2]));
    });
}
