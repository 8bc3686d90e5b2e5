//! Locks, clocks, cycles, panics and logging.

pub(crate) mod clock;
pub(crate) mod cores;
pub(crate) mod cycles;
#[cfg(feature = "cli")]
pub(crate) mod heap;
#[cfg(feature = "cli")]
pub(crate) mod local_time;
mod log;
pub(crate) mod numa;
pub(crate) mod pages;
#[cfg(feature = "cli")]
pub(crate) mod process;
#[cfg(feature = "cli")]
pub(crate) mod queue;
pub(crate) mod ranges;
#[cfg(feature = "cli")]
pub(crate) mod replacement;
pub(crate) mod sync;
pub(crate) mod vector;

use std::any::Any;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::SystemTime;

pub(crate) use log::{Log, complain, printable};

/// A panic disables the monitor that it happened in, so what the lock guards stays usable.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn now_ns() -> u64 {
    let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_1970.as_nanos() as u64
}

/// What a panic said.
pub(crate) fn panic_message(panic: &(dyn Any + Send)) -> String {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied());
    format!("internal error: {}", text.unwrap_or("a panic"))
}
