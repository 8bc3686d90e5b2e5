//! Traffic measurement for Open vSwitch: every packet, in fixed memory, with error bounds.

#[cfg(feature = "cli")]
pub mod cli;
pub mod packet;
pub mod sketch;
