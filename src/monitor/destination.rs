//! Where a shard sends what it is given: to its own sketches, to the daemon, or to a VNF.

use std::sync::Arc;

use super::Options;
use super::ring_sink::{RingRoute, RingSink};
use super::sample_sink::{SampleRoute, SampleSink};
use super::sketches::Sketches;
use crate::sketch::{Error, Skipper};
use crate::transport::{KeyRing, SampleQueue};

#[allow(
    clippy::large_enum_variant,
    reason = "a box would slow the commonest kind"
)]
pub(super) enum Destination {
    Sketches(Sketches),
    /// Daemon mode in a switch. The sketches are the daemon's.
    Ring(Box<RingSink>),
    /// Forward mode. It takes frames, where the others take keys.
    Samples(Box<SampleSink>),
}

/// One thread's way out of the switch, for a monitor in daemon or forward mode.
#[derive(Clone)]
pub(crate) enum Exit {
    Ring(Arc<KeyRing>),
    Samples(Arc<SampleQueue>),
}

/// The epoch that a shard's keys or samples are labelled with as they leave.
#[derive(Clone, Copy, Default)]
pub(crate) struct EpochLabel {
    /// Counted from the monitor's start.
    pub number: u64,
    pub start_ns: u64,
}

impl Destination {
    pub fn for_switch(
        options: &Options,
        skipper: &mut Option<Skipper>,
        randomness: u64,
    ) -> Result<Self, Error> {
        Ok(match (options.fast_path, &options.forward) {
            (Some(entries), _) => Self::Ring(Box::new(RingSink::new(options, entries)?)),
            (None, Some(_)) => Self::Samples(Box::default()),
            (None, None) => Self::Sketches(Sketches::new(options, skipper, randomness)?),
        })
    }

    pub fn connect(&mut self, exit: Option<Exit>, epoch: EpochLabel) {
        match (self, exit) {
            (Self::Sketches(_), _) => {}
            (Self::Ring(sink), Some(Exit::Ring(ring))) => {
                sink.route = Some(RingRoute {
                    ring,
                    epoch: epoch.number,
                });
            }
            (Self::Ring(sink), _) => sink.route = None,
            (Self::Samples(sink), Some(Exit::Samples(queue))) => {
                sink.connect(Some(SampleRoute {
                    queue,
                    epoch_start_ns: epoch.start_ns,
                }));
            }
            (Self::Samples(sink), _) => sink.connect(None),
        }
    }

    #[inline(always)]
    pub fn sketches(&mut self) -> Option<&mut Sketches> {
        match self {
            Self::Sketches(sketches) => Some(sketches),
            Self::Ring(_) | Self::Samples(_) => None,
        }
    }

    /// The bytes that the tables take.
    pub fn memory(&self) -> usize {
        match self {
            Self::Sketches(sketches) => sketches.memory(),
            Self::Ring(sink) => sink.memory(),
            Self::Samples(_) => 0,
        }
    }
}
