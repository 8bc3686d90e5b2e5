//! Counts a capture's packets through a shard, as a switch would, by the capture's own clock.

use std::collections::BTreeMap;
use std::error::Error;
use std::io::Read;
use std::ops::Range;

use super::capture::{self, Packet};
use crate::monitor::{Options, Shard};
use crate::packet::{Field, port_id};
use crate::sketch::KeyHasher;
use crate::snapshot::{Identity, Snapshot};

/// Packets may be out of order. One that is later than this many epochs starts another part.
const OPEN_EPOCHS: usize = 4;

pub(super) struct Run<'a> {
    pub options: &'a Options,
    pub name: &'a str,
    /// Which of the command's captures this is. With the seed and its first packet, it decides the
    /// sampling, so that runs which are merged later have made different choices.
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
        shard: None,
        identity: Identity::new_run(run.name),
        epoch_ns: if run.in_epochs {
            options.epoch_ns()
        } else {
            u64::MAX
        },
        epoch: None,
        times: None,
        open: BTreeMap::new(),
        ports: Ports::default(),
    };
    let uses_ports = options.scope.key.has(Field::Port) || options.scope.filter.uses(Field::Port);
    let warnings = capture::read(input, |packet: &Packet<'_>| {
        if let Some(time) = packet.time_ns {
            let (first, last) = counter.times.get_or_insert((time, time));
            (*first, *last) = (time.min(*first), time.max(*last));
            if !counter
                .epoch
                .as_ref()
                .is_some_and(|epoch| epoch.contains(&time))
            {
                if counter.epoch.is_some() {
                    counter.drain(options, OPEN_EPOCHS, &mut each)?;
                }
                let start = time - time % counter.epoch_ns;
                counter.epoch = Some(start..start.saturating_add(counter.epoch_ns));
            }
        }
        let port = if uses_ports {
            counter.ports.id(packet.interface)
        } else {
            0
        };
        let shard = match &mut counter.shard {
            Some(shard) => shard,
            None => {
                let first = [
                    run.number,
                    packet.time_ns.unwrap_or(0),
                    crc32fast::hash(packet.bytes).into(),
                ];
                let randomness = KeyHasher::new(options.seed.value()).words(&first);
                counter.shard.insert(Shard::new(options, randomness)?)
            }
        };
        if let Some(time) = packet.time_ns {
            shard.set_time(time.max(1));
        }
        shard.observe(&[(packet.bytes, packet.length)], packet.link, port);
        shard.adapt()?;
        Ok::<(), Box<dyn Error>>(())
    })?;
    counter.drain(options, 0, &mut each)?;
    Ok(warnings)
}

struct Counter {
    /// Made with the first packet.
    shard: Option<Shard>,
    identity: Identity,
    epoch_ns: u64,
    /// The epoch of the shard's packets, once one of them has had a time.
    epoch: Option<Range<u64>>,
    /// The earliest and the latest time in the capture so far.
    times: Option<(u64, u64)>,
    /// The newest epochs, by number.
    open: BTreeMap<u64, Snapshot>,
    ports: Ports,
}

impl Counter {
    /// Empties the shard into its epoch, and passes on all epochs but the newest `keep`.
    fn drain(
        &mut self,
        options: &Options,
        keep: usize,
        each: &mut impl FnMut(Snapshot) -> Result<(), String>,
    ) -> Result<(), Box<dyn Error>> {
        let epoch = self.epoch.take().unwrap_or_default();
        self.identity.epoch = epoch.start / self.epoch_ns;
        let mut part = match &mut self.shard {
            Some(shard) => shard.drain(&self.identity),
            None => Shard::new(options, 0)?.drain(&self.identity),
        };
        (part.header.start_ns, part.header.end_ns) = (epoch.start, epoch.end);
        self.identity.part += 1;
        let mut sum = self.open.remove(&self.identity.epoch);
        part.merge_into(&mut sum)?;
        self.open.extend(sum.map(|sum| (self.identity.epoch, sum)));

        while self.open.len() > keep
            && let Some((_, mut snapshot)) = self.open.pop_first()
        {
            // The first and last epochs cover only the time that the capture does.
            let (first, last) = self.times.unwrap_or_default();
            snapshot.header.start_ns = snapshot.header.start_ns.max(first);
            snapshot.header.end_ns = snapshot.header.end_ns.min(last);
            snapshot.name_ports(
                &self
                    .ports
                    .0
                    .iter()
                    .map(|(name, &id)| (id, name.clone()))
                    .collect(),
            );
            each(snapshot)?;
        }
        Ok(())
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
