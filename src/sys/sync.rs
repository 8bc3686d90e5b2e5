//! What our lock-free code is made of.
//!
//! Such a file imports these as `super::sync`. Its tests compile it a second time beside `model`,
//! so that loom checks the very code that runs.

pub(crate) use std::sync::Arc;
pub(crate) use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, fence};
pub(crate) use std::thread::yield_now;

#[cfg(test)]
pub(crate) mod model {
    pub(crate) use loom::sync::Arc;
    pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, fence};
    pub(crate) use loom::thread::yield_now;

    /// Runs `test` in every interleaving that has up to three preemptions.
    pub(crate) fn check(test: impl Fn() + Send + Sync + 'static) {
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(3);
        model.check(test);
    }
}
