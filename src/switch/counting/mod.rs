//! Counting threads, which take the work of counting off the PMDs.
//!
//! A PMD writes a record of each packet to its ring, once for all monitors. Whoever holds that
//! ring's lock counts the records into the ring's own shards, one for each monitor. That is nearly
//! always a counting thread. At a cut it is the thread that ends the epoch, which counts the last
//! records itself, so it never depends on a counting thread that is asleep.
//!
//! A counting thread takes no other lock and allocates nothing. If it stops while it holds a ring's
//! lock, see [`RingControl::swap`].

mod batch;
mod control;
mod hook;
mod ring;
mod threads;

pub(super) use control::{CutPoint, RingControl, Stalled};
pub(super) use hook::{Hook, HookControl, Plan};
pub(super) use ring::LaneRing;
pub(super) use threads::{Assignment, CountingThreads, ThreadReport};
