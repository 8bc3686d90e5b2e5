//! Counts a capture's packets through a shard, as a switch would, by the capture's own clock.

use std::collections::BTreeMap;
use std::error::Error;
use std::io::Read;
use std::ops::Range;

use super::capture::{self, Packet};
use crate::monitor::{Options, Shard};
use crate::packet::{Field, port_id};
use crate::snapshot::{Identity, Snapshot};

pub(super) struct Run<'a> {
    pub options: &'a Options,
    pub name: &'a str,
    /// Which of the command's captures this is. With the seed, it decides the sampling.
    pub number: u64,
    /// Otherwise the whole capture is one epoch.
    pub in_epochs: bool,
}

/// Calls `each` with at least one snapshot, and returns warnings.
pub(super) fn count(
    input: impl Read,
    run: &Run<'_>,
    mut each: impl FnMut(Snapshot) -> Result<(), String>,
) -> Result<Vec<String>, Box<dyn Error>> {
    let options = run.options;
    let mut counter = Counter {
        shard: Shard::new(options, options.seed.value().wrapping_add(run.number))?,
        identity: Identity::new_run(run.name),
        times: None,
        ports: Ports::default(),
    };
    let uses_ports = options.scope.key.has(Field::Port) || options.scope.filter.uses(Field::Port);
    let warnings = capture::read(input, |packet: &Packet<'_>| {
        match (packet.time_ns, &mut counter.times) {
            (None, _) => {}
            (Some(time), Some(times)) if times.contains(&time) => {}
            (Some(time), Some(times)) if !run.in_epochs => {
                *times = times.start.min(time)..times.end.max(time);
            }
            (Some(time), times) if !run.in_epochs => *times = Some(time..time),
            // Packets may be out of order, so one epoch can come in several parts.
            (Some(time), times) => {
                if times.is_some() {
                    each(counter.drain())?;
                }
                counter.identity.epoch = time / options.epoch_ns();
                let start = time - time % options.epoch_ns();
                counter.times = Some(start..start.saturating_add(options.epoch_ns()));
            }
        }
        let port = if uses_ports {
            counter.ports.id(packet.interface)
        } else {
            0
        };
        counter
            .shard
            .observe(&[(packet.bytes, packet.length)], packet.link, port);
        Ok::<(), Box<dyn Error>>(())
    })?;
    each(counter.drain())?;
    Ok(warnings)
}

struct Counter {
    shard: Shard,
    identity: Identity,
    /// What the shard's packets cover, once one of them has had a time.
    times: Option<Range<u64>>,
    ports: Ports,
}

impl Counter {
    fn drain(&mut self) -> Snapshot {
        let mut snapshot = self.shard.drain(&self.identity);
        let times = self.times.take().unwrap_or_default();
        (snapshot.header.start_ns, snapshot.header.end_ns) = (times.start, times.end);
        let ports = self.ports.0.iter().map(|(name, &id)| (id, name.clone()));
        snapshot.header.ports = ports.collect();
        self.identity.part += 1;
        snapshot
    }
}

/// A capture's interfaces, which stand in for a switch's ports.
#[derive(Default)]
struct Ports(BTreeMap<String, u32>);

impl Ports {
    fn id(&mut self, name: &str) -> u32 {
        match self.0.get(name) {
            Some(&id) => id,
            None => *self.0.entry(name.to_owned()).or_insert(port_id(name)),
        }
    }
}
