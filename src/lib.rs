//! Traffic measurement for Open vSwitch: every packet, in fixed memory, with error bounds.
//!
//! The Rust API is the algorithms in [`sketch`], and the flow keys in [`packet`] to feed them with.
//! The switch and other C programs use `include/ovs_sketch.h`.
//!
//! ```
//! use ovs_sketch::packet::{FlowKey, Link};
//! use ovs_sketch::sketch::{Elastic, Traffic};
//!
//! let mut sketch: Elastic<FlowKey> = Elastic::new(1 << 20, 0)?;
//! let packet = b"\x45\0\0\x1c\0\0\0\0\x40\x11\0\0\x0a\0\0\x01\x0a\0\0\x02\0\x35\x04\0\0\x08\0\0";
//! if let Some(key) = FlowKey::parse(packet, Link::RawIp) {
//!     sketch.insert(&key, Traffic::frame(28));
//! }
//! let (flow, size) = sketch.summary().top(10, |traffic| traffic.bytes)[0];
//! assert_eq!((flow.sport(), size.lower.bytes), (53, 28));
//! # Ok::<(), ovs_sketch::sketch::Error>(())
//! ```
// The program is the only user of some items. The default build still finds what nothing uses.
#![cfg_attr(not(feature = "cli"), allow(dead_code, unused_imports))]

mod ffi;
mod monitor;
pub mod packet;
mod query;
pub mod sketch;
mod snapshot;
mod switch;
mod sys;
mod transport;

// The program. None of it is promised API.
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod capture;
#[cfg(feature = "cli")]
#[doc(hidden)]
pub mod cli;
#[cfg(feature = "cli")]
mod export;
#[cfg(all(feature = "cli", any(test, fuzzing)))]
mod fuzz;
#[cfg(feature = "cli")]
mod service;
#[cfg(feature = "cli")]
mod source;
#[cfg(feature = "cli")]
mod store;
#[cfg(feature = "cli")]
mod web;
