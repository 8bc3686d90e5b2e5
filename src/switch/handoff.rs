//! Slots that one thread uses without ever waiting, while another swaps their contents.
//!
//! The user counts its visits: the count is odd during one. The owner swaps a pointer and then, if
//! a visit is under way, waits for the count to change. After that nobody else holds the old
//! contents. A fence on each side ensures that either the user sees the new pointer, or the owner
//! sees the odd count.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use super::sync::{Arc, AtomicPtr, AtomicU32, AtomicU64, fence, yield_now};

pub(super) const SLOTS: usize = 16;

/// Aligned so that two threads' visit counts never share a cache line.
#[repr(align(128))]
struct Shared<T> {
    /// Written by the user alone.
    visits: AtomicU64,
    /// A bit for each slot that is worth a look. Written by the owner alone.
    filled: AtomicU32,
    /// Null, or from `Box::into_raw`. Written by the owner alone.
    slots: [AtomicPtr<T>; SLOTS],
    owns: PhantomData<fn(T) -> T>,
}

/// The side that never waits.
pub(super) struct User<T>(Arc<Shared<T>>);

/// The side that fills and empties the slots.
pub(super) struct Owner<T>(Arc<Shared<T>>);

pub(super) fn new<T: Send>() -> (User<T>, Owner<T>) {
    let shared = Arc::new(Shared {
        visits: AtomicU64::new(0),
        filled: AtomicU32::new(0),
        slots: std::array::from_fn(|_| AtomicPtr::new(ptr::null_mut())),
        owns: PhantomData,
    });
    (User(Arc::clone(&shared)), Owner(shared))
}

impl<T> User<T> {
    /// Calls `each` on the contents of every filled slot.
    #[cfg(test)]
    pub fn visit(&mut self, each: impl FnMut(&mut T)) {
        self.visit_only(u32::MAX, each);
    }

    /// Calls `each` on the contents of the filled slots that have a bit in `slots`.
    #[inline(always)]
    pub fn visit_only(&mut self, slots: u32, mut each: impl FnMut(&mut T)) {
        /// Ends the visit, even on a panic.
        struct Visit<'a>(&'a AtomicU64, u64);

        impl Drop for Visit<'_> {
            fn drop(&mut self) {
                self.0.store(self.1, Release);
            }
        }

        let shared = &*self.0;
        let mut filled = shared.filled.load(Relaxed) & slots;
        let visits = shared.visits.load(Relaxed);
        shared.visits.store(visits + 1, Release);
        let _visit = Visit(&shared.visits, visits + 2);
        fence(SeqCst);
        while filled != 0 {
            let contents = shared.slots[filled.trailing_zeros() as usize % SLOTS].load(Acquire);
            // SAFETY: the pointer is null or a live box. The owner waits for this visit to end
            // before it touches the box, and `&mut self` rules out another visit.
            if let Some(contents) = unsafe { contents.as_mut() } {
                each(contents);
            }
            filled &= filled - 1;
        }
    }
}

impl<T> Owner<T> {
    /// Puts `new` in `slot`, and returns what was there once the user has let go of it.
    pub fn swap(&mut self, slot: usize, new: Option<Box<T>>) -> Option<Box<T>> {
        let shared = &*self.0;
        let filled = shared.filled.load(Relaxed) & !(1 << slot) | u32::from(new.is_some()) << slot;
        let old = shared.slots[slot].swap(new.map_or(ptr::null_mut(), Box::into_raw), AcqRel);
        shared.filled.store(filled, Relaxed);
        fence(SeqCst);
        if old.is_null() {
            return None;
        }
        let visits = shared.visits.load(Acquire);
        while visits % 2 == 1 && shared.visits.load(Acquire) == visits {
            yield_now();
        }
        // SAFETY: `old` came from `Box::into_raw`. The visit that could have loaded it has ended,
        // and later ones see the new pointer.
        Some(unsafe { Box::from_raw(old) })
    }
}

impl<T> Drop for Owner<T> {
    fn drop(&mut self) {
        (0..SLOTS).for_each(|slot| drop(self.swap(slot, None)));
    }
}
