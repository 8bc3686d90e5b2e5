//! The switch's side of daemon mode: keys go to the ring, or else to the fast path.
//!
//! A shard holds both, and stamps what it sends with its own epoch. So the swap that ends an epoch
//! cuts both paths at the same packet.

use std::sync::Arc;

use super::Options;
use crate::packet::FlowKey;
use crate::sketch::{Error, Traffic, TrafficPath};
use crate::snapshot::kinds::Packet;
use crate::snapshot::{Counts, FlowOverflow, Paths};
use crate::transport::KeyRing;

pub(super) struct RingRoute {
    /// The ring of the thread that has the shard.
    pub ring: Arc<KeyRing>,
    pub epoch: u64,
}

pub(super) struct RingSink {
    pub route: Option<RingRoute>,
    sent: Traffic,
    fast_path: TrafficPath<FlowKey>,
}

impl RingSink {
    pub fn new(options: &Options, entries: usize) -> Result<Self, Error> {
        Ok(Self {
            route: None,
            sent: Traffic::default(),
            fast_path: TrafficPath::new(entries, options.seed.value())?,
        })
    }

    pub fn insert(&mut self, keys: &[FlowKey], frames: &[Traffic], packets: Option<&[Packet]>) {
        let is_sent = |RingRoute { ring, epoch }: &RingRoute| {
            ring.has_reader()
                && match packets {
                    Some(packets) => ring.writer.send_packets(*epoch, packets, frames),
                    None => ring.writer.send(*epoch, keys, frames),
                }
        };
        if !keys.is_empty() && self.route.as_ref().is_some_and(is_sent) {
            self.sent.packets += frames.len() as u64;
            self.sent.bytes += frames.iter().map(|frame| frame.bytes).sum::<u64>();
        } else {
            self.fast_path.insert(keys, frames);
        }
    }

    /// What was sent counts as lost, until a daemon adds it.
    pub fn drain(&mut self, counts: &mut Counts) -> FlowOverflow {
        let overflow = self.fast_path.drain();
        counts.paths = Some(Paths {
            normal: Traffic::default(),
            fast: overflow.total,
            lost: std::mem::take(&mut self.sent),
        });
        overflow
    }

    pub fn memory(&self) -> usize {
        self.fast_path.memory()
    }
}
