//! Counts packets through a shard, as a switch would, by the packets' own times.

use std::collections::BTreeMap;
use std::error::Error;
use std::ops::Range;

use super::args::{Direction, PacketArgs};
use super::capture_notes::CaptureNotes;
use super::capture_time::CaptureTime;
use super::error::SourceError;
use crate::capture::Packet;
use crate::monitor::{Options, Shard};
use crate::packet::{NamedTunnel, port_id};
use crate::sketch::KeyHasher;
use crate::snapshot::{Counts, Identity, Snapshot};

/// Packets may be out of order. One that is later than this many epochs starts another part.
const OPEN_EPOCHS: usize = 4;

const NO_DIRECTIONS: &str = "--direction needs a capture of all interfaces, as from tcpdump -i any";

/// How one source's packets are counted.
pub(super) struct Run<'a> {
    pub options: &'a Options,
    pub packet_args: &'a PacketArgs,
    pub name: &'a str,
    /// Which of the command's captures this is. With the seed and its first packet, it decides the
    /// sampling, so that runs which are merged later have made different choices.
    pub number: u64,
    /// Whether to cut the capture into epochs. If not, all of it is one epoch.
    pub in_epochs: bool,
}

/// Cuts packets into epochs, and calls `each` with at least one snapshot.
pub(super) struct Counter<'a, F> {
    run: &'a Run<'a>,
    each: F,
    /// Made by `prepare`, at the latest for the first packet.
    shard: Option<Shard>,
    identity: Identity,
    epoch_ns: u64,
    /// The epoch of the shard's packets, once one of them has had a time.
    epoch: Option<Range<u64>>,
    time: CaptureTime,
    notes: CaptureNotes,
    /// Room for a frame of a named tunnel.
    copy: Vec<u8>,
    /// The newest epochs, by number.
    open: BTreeMap<u64, Snapshot>,
    uses_ports: bool,
    ports: Ports,
}

impl<'a, F: FnMut(Snapshot) -> Result<(), SourceError>> Counter<'a, F> {
    pub fn new(run: &'a Run<'a>, each: F) -> Self {
        Self {
            run,
            each,
            shard: None,
            identity: Identity::new_run(run.name),
            epoch_ns: if run.in_epochs {
                run.options.epoch_ns()
            } else {
                u64::MAX
            },
            epoch: None,
            time: CaptureTime::default(),
            notes: CaptureNotes::default(),
            copy: Vec::new(),
            open: BTreeMap::new(),
            uses_ports: run.options.uses_ports(),
            ports: Ports::default(),
        }
    }

    /// Makes the shard. These words decide its random choices.
    pub fn prepare(&mut self, words: &[u64; 3]) -> Result<(), Box<dyn Error>> {
        let randomness = KeyHasher::new(self.run.options.seed.value()).words(words);
        self.shard = Some(Shard::new(self.run.options, randomness)?);
        Ok(())
    }

    /// Extends the time that the snapshots cover to include `time`.
    #[inline]
    pub fn cover(&mut self, time: u64) {
        self.time.add(time);
    }

    /// Moves on to the epoch that `time` is in.
    #[inline]
    pub fn advance(&mut self, time: u64) -> Result<(), Box<dyn Error>> {
        self.cover(time);
        if !self
            .epoch
            .as_ref()
            .is_some_and(|epoch| epoch.contains(&time))
        {
            if self.epoch.is_some() {
                self.drain(OPEN_EPOCHS)?;
            }
            let start = time - time % self.epoch_ns;
            self.epoch = Some(start..start.saturating_add(self.epoch_ns));
        }
        Ok(())
    }

    #[inline]
    pub fn packet(&mut self, packet: &Packet<'_>) -> Result<(), Box<dyn Error>> {
        if let Some(time) = packet.time_ns {
            self.advance(time)?;
        }
        if self.shard.is_none() {
            let checksum = crc32fast::hash(packet.bytes).into();
            self.prepare(&[self.run.number, packet.time_ns.unwrap_or(0), checksum])?;
        }
        let PacketArgs { direction, tunnel } = self.run.packet_args;
        if let Some(direction) = *direction
            && packet.was_sent().ok_or(NO_DIRECTIONS)? != (direction == Direction::Out)
        {
            return Ok(());
        }
        let port = if self.uses_ports {
            self.ports.id(packet)
        } else {
            0
        };
        let copy = (!tunnel.is_empty()).then(|| {
            NamedTunnel::on_its_usual_port(tunnel, packet.bytes, packet.link, &mut self.copy)
        });
        let packet = &Packet {
            bytes: copy.flatten().unwrap_or(packet.bytes),
            ..*packet
        };
        self.notes.add(packet);
        if let Some(shard) = &mut self.shard {
            let before = shard.unkeyed().packets;
            shard.observe_one(
                packet.time_ns,
                (packet.bytes, packet.length),
                packet.link,
                port,
            )?;
            if let unkeyed @ 1.. = shard.unkeyed().packets - before {
                self.notes
                    .add_unkeyed(packet, self.run.options.scope.inner, unkeyed);
            }
        }
        Ok(())
    }

    /// For frames that are not passed one by one. It is there after `prepare`.
    pub fn shard(&mut self) -> Option<&mut Shard> {
        self.shard.as_mut()
    }

    /// Returns what stands for the interface in keys.
    pub fn add_port(&mut self, name: &str) -> u32 {
        self.ports.named(name)
    }

    /// Allows for packets that the capture says it lacks. They may have been of no interest to
    /// its filter, so they are in no total.
    pub fn add_drops(&mut self, packets: u64) -> Result<(), Box<dyn Error>> {
        if packets > 0 && self.shard.is_none() {
            self.prepare(&[self.run.number, 0, 0])?;
        }
        let mut counts = Counts::default();
        counts.doubt(packets);
        self.add_counts(&counts);
        Ok(())
    }

    /// Adds to the totals of the current epoch. It does nothing before `prepare`.
    pub fn add_counts(&mut self, counts: &Counts) {
        self.shard
            .iter_mut()
            .for_each(|shard| shard.add_counts(counts));
    }

    /// Returns warnings.
    pub fn finish(mut self) -> Result<Vec<String>, Box<dyn Error>> {
        self.drain(0)?;
        Ok(self
            .notes
            .warnings()
            .chain(self.time.warning(self.run.in_epochs))
            .collect())
    }

    /// Empties the shard into its epoch, and passes on all epochs but the newest `keep`.
    fn drain(&mut self, keep: usize) -> Result<(), Box<dyn Error>> {
        let epoch = self.epoch.take().unwrap_or_default();
        self.identity.epoch = epoch.start / self.epoch_ns;
        let mut part = match &mut self.shard {
            Some(shard) => shard.drain(&self.identity),
            None => Shard::new(self.run.options, 0)?.drain(&self.identity),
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
            let (first, last) = match self.run.in_epochs {
                true => self.time.extremes(),
                false => self.time.without_steps(),
            };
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
            (self.each)(snapshot)?;
        }
        Ok(())
    }
}

/// A capture's interfaces, which stand in for a switch's ports.
#[derive(Default)]
struct Ports(BTreeMap<String, u32>);

impl Ports {
    fn id(&mut self, packet: &Packet<'_>) -> u32 {
        let index = packet.interface_index().map(|index| index.to_string());
        self.named(index.as_deref().unwrap_or(packet.interface))
    }

    fn named(&mut self, name: &str) -> u32 {
        match self.0.get(name) {
            Some(&id) => id,
            None => *self.0.entry(name.to_owned()).or_insert(port_id(name)),
        }
    }
}
