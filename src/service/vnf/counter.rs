//! Counts datagrams and frames into epochs. The caller supplies the time.

use std::net::IpAddr;

use ahash::HashMap;
use ipnet::IpNet;

use super::ReadMode;
use super::directions::Directions;
use super::epochs::{EpochTally, OpenEpochs, VnfEpoch};
use super::senders::Senders;
use crate::capture::Packet;
use crate::monitor::{Options, Shard};
use crate::packet::port_id;
use crate::sketch::{Measures, Traffic};
use crate::snapshot::Remark;
use crate::transport::sflow::Datagram;

/// An epoch names this many ports, and shows any others by their ids.
const MAX_PORTS: usize = 65_536;

pub(super) struct SampleCounter {
    epochs: OpenEpochs,
    allowed: Vec<IpNet>,
    senders: Senders,
    directions: Directions,
    inner: bool,
    /// The ids of other agents' ports, if the monitor needs ports at all.
    port_ids: Option<HashMap<(IpAddr, u32), u32>>,
    /// The id of the interface that frames come from.
    interface_id: Option<u32>,
    /// When a socket that gives no times of arrival was last found empty.
    pub drained_ns: u64,
}

fn name_port(tally: &mut EpochTally, id: u32, name: impl FnOnce() -> String) -> u32 {
    if tally.ports.len() < MAX_PORTS {
        tally.ports.entry(id).or_insert_with(name);
    }
    id
}

fn note_sender(tally: &mut EpochTally, agent: IpAddr, datagram: &Datagram<'_>) {
    let samples = &datagram.samples;
    *tally.agents.entry(agent).or_default() |= datagram.report.is_some() || !samples.is_empty();
    for (remark, applies) in [
        (Remark::BothDirections, samples.iter().any(|it| it.is_copy)),
        (
            Remark::Egress,
            samples.iter().any(|it| it.is_egress && !it.is_copy),
        ),
        (Remark::ShortLengths, datagram.has_short_lengths),
    ] {
        if applies {
            tally.remark(remark, agent);
        }
    }
}

impl SampleCounter {
    pub fn new(
        options: &Options,
        shards: [Shard; 2],
        allowed: Vec<IpNet>,
        senders: Senders,
        now_ns: u64,
    ) -> Self {
        Self {
            epochs: OpenEpochs::new(options.epoch_ns(), shards, now_ns),
            allowed,
            senders,
            directions: Directions::default(),
            inner: options.scope.inner,
            port_ids: options.uses_ports().then(HashMap::default),
            interface_id: None,
            drained_ns: u64::MAX,
        }
    }

    pub fn datagram(&mut self, from: IpAddr, bytes: &[u8], now_ns: u64) {
        let reception = &mut self.epochs.at(now_ns).tally.reception;
        if !self.allowed.is_empty() && !self.allowed.iter().any(|network| network.contains(&from)) {
            reception.refused += 1;
            return;
        }
        let Some(mut datagram) = Datagram::decode(bytes) else {
            let Some(remark) = Remark::on_another_protocol(bytes) else {
                reception.malformed += 1;
                return;
            };
            reception.unsupported += 1;
            return self.epochs.at(now_ns).tally.remark(remark, from);
        };
        let agent = datagram.sender(from);
        if datagram.report.is_none() {
            self.directions.mark_copies(agent, &mut datagram.samples);
        }
        let was_held_up = now_ns.min(self.drained_ns) < self.epochs.open[0].start_ns;
        let number = (self.senders).receive(from, &datagram, bytes, &mut self.epochs, now_ns);
        let Some(VnfEpoch { shard, tally, .. }) = number.and_then(|number| self.epochs.get(number))
        else {
            return;
        };
        note_sender(tally, agent, &datagram);
        tally.reception.datagrams += 1;
        tally.reception.untimely += u64::from(was_held_up && datagram.report.is_none());
        for sample in datagram.samples.iter().filter(|sample| !sample.is_copy) {
            tally.reception.samples += 1;
            let port = self.port_ids.as_mut().map_or(0, |ids| {
                if let Some(port) = datagram
                    .ports
                    .iter()
                    .find(|port| port.ifindex == sample.input)
                {
                    return name_port(tally, port.id, || String::from_utf8_lossy(port.name).into());
                }
                if ids.len() == MAX_PORTS {
                    ids.clear();
                }
                let name = || format!("{agent}#{}", sample.input);
                let id = ids
                    .entry((agent, sample.input))
                    .or_insert_with(|| port_id(&name()));
                name_port(tally, *id, name)
            });
            tally.note_sampling(sample.rate, sample.length);
            shard.observe_sample(
                sample.key(self.inner),
                || sample.fields(self.inner),
                port,
                sample.weight(),
            );
        }
    }

    /// Counts a frame of the interface as one packet, and not as a carrier of samples.
    pub fn frame(&mut self, packet: &Packet<'_>) {
        let time_ns = packet.time_ns.unwrap_or_default();
        let VnfEpoch {
            shard,
            tally,
            start_ns,
            ..
        } = self.epochs.at(time_ns);
        tally.reception.untimely += u64::from(time_ns < *start_ns);
        let port = *self
            .interface_id
            .get_or_insert_with(|| port_id(packet.interface));
        if tally.frames.is_zero() {
            name_port(tally, port, || packet.interface.to_owned());
        }
        tally.frames = tally.frames.plus(Traffic::frame(packet.length));
        tally.longest_frame = tally.longest_frame.max(packet.length);
        // Without the memory for new tables, the old ones still count correctly.
        let _ = shard.observe_one(
            packet.time_ns,
            (packet.bytes, packet.length),
            packet.link,
            port,
        );
    }

    /// Counts frames that the kernel dropped. If they were sFlow datagrams, the senders' sequence
    /// numbers show the loss, so it is not added here.
    pub fn kernel_dropped(&mut self, frames: u64, read: ReadMode, now_ns: u64) {
        let tallies = self.epochs.open.each_ref().map(|epoch| &epoch.tally);
        let has_frames = tallies
            .iter()
            .any(|tally| tally.frames.packets > tally.reception.datagrams);
        let has_datagrams = tallies.iter().any(|tally| tally.reception.datagrams > 0);
        let tally = &mut self.epochs.at(now_ns).tally;
        tally.reception.kernel_drops += frames;
        if read != ReadMode::Samples && (has_frames || !has_datagrams) {
            tally.frames_lost += frames;
        }
    }

    /// Gives `exchange` the epochs that are over. It must leave them empty.
    pub fn tick(&mut self, now_ns: u64, mut exchange: impl FnMut(&mut VnfEpoch)) {
        self.epochs.tick(now_ns, |epoch| {
            self.senders.close(epoch, now_ns);
            exchange(epoch);
        });
    }

    pub fn finish(self, now_ns: u64) -> [VnfEpoch; 2] {
        let mut epochs = self.epochs.finish(now_ns);
        (epochs.iter_mut()).for_each(|epoch| self.senders.close(epoch, now_ns));
        epochs
    }
}
