//! The swap of a shard, on real threads and under the model checker.

use std::hint::black_box;

use crate::switch::handoff;
use crate::sys::sync::model as sync;

#[allow(clippy::duplicate_mod, reason = "this copy is made of loom's atomics")]
#[path = "../handoff.rs"]
mod modelled;

#[test]
fn no_update_is_lost_or_seen_half_done() {
    const VISITS: u64 = 3_000_000;
    let (mut user, mut owner) = handoff::new::<[u64; 2]>();
    owner.swap(3, Some(Box::default()));
    let worker = std::thread::spawn(move || {
        for _ in 0..VISITS {
            user.visit(|pair| (0..2).for_each(|at| black_box(&mut *pair)[at] += 1));
        }
    });
    let mut sum = 0;
    loop {
        let finished = worker.is_finished();
        let pair = *owner.swap(3, Some(Box::default())).unwrap();
        assert_eq!(pair[0], pair[1]);
        sum += pair[0];
        if finished {
            break;
        }
    }
    assert_eq!(sum, VISITS);
}

/// Loom fails the test if the owner can touch a cell while the user still does.
#[test]
#[allow(unsafe_code)]
fn in_every_interleaving_the_owner_gets_contents_that_the_user_has_left() {
    type Count = loom::cell::UnsafeCell<u64>;
    let add = |count: &Count, more| {
        // SAFETY: loom checks that no two accesses overlap, which is what is being tested.
        count.with_mut(|count| unsafe {
            *count += more;
            *count
        })
    };
    sync::check(move || {
        let (mut user, mut owner) = modelled::new::<Count>();
        let fresh = || Some(Box::new(Count::new(0)));
        owner.swap(1, fresh());
        let worker = loom::thread::spawn(move || {
            (0..2).for_each(|_| user.visit(|count| assert!(add(count, 1) > 0)));
        });
        let early: u64 = (0..2)
            .map(|_| add(&owner.swap(1, fresh()).unwrap(), 0))
            .sum();
        worker.join().unwrap();
        assert_eq!(early + add(&owner.swap(1, None).unwrap(), 0), 2);
    });
}
