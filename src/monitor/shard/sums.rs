//! A shard's ways in for the packets that found the kernel's ring full.

use super::Shard;
use crate::packet::{Link, Parsed};
use crate::sketch::{Measures, Traffic};
use crate::snapshot::kinds::Input;

impl Shard {
    /// Whether a flow's packets may come all at once.
    pub fn takes_sums(&self) -> bool {
        let options = &self.options;
        (options.sketches.iter())
            .all(|kind| kind.input != Input::Times && !options.reads_every_packet(kind))
    }

    /// Counts packets that all have the fields of this Ethernet frame.
    pub fn observe_sum(&mut self, frame: &[u8], port: u32, traffic: Traffic) {
        if self.transit.contains(&port) || traffic.packets == 0 {
            return;
        }
        let queue = &mut self.queue;
        let traffic = match &mut self.fields {
            Some(fields) => {
                let parsed = Parsed::of(frame, Link::Ethernet, fields.opens_tunnels());
                fields.count_sum(parsed, port, traffic, queue)
            }
            None => {
                queue.enqueue(
                    queue.key_of(frame, Link::Ethernet),
                    Default::default(),
                    port,
                    traffic,
                );
                traffic
            }
        };
        let counts = &mut queue.counts;
        let mean = traffic.bytes.div_ceil(traffic.packets);
        counts.total = counts.total.plus(traffic);
        counts.longest_frame = counts
            .longest_frame
            .max(mean.try_into().unwrap_or(u32::MAX));
    }

    /// Allows for packets of unknown flows, each of which came by one of these ports. Returns
    /// what was added to the total.
    pub fn observe_overflow(&mut self, traffic: Traffic, ports: &[u32]) -> Traffic {
        let counted = ports.iter().filter(|it| !self.transit.contains(it)).count();
        match counted {
            0 => {}
            _ if counted < ports.len() => self.queue.counts.doubt(traffic.packets),
            _ => {
                self.queue.counts.add_overflowed(traffic);
                return traffic;
            }
        }
        Traffic::default()
    }

    /// Says that of the packets of unknown flows, any one five-tuple lacks at least this much.
    pub fn note_spread(&mut self, traffic: Traffic) {
        if let Some(reception) = &mut self.queue.counts.reception {
            reception.spread = reception.spread.plus(traffic);
        }
    }
}
