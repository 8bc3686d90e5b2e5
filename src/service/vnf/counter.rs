//! Counts datagrams and frames into epochs. The caller supplies the time.

use std::net::IpAddr;

use ahash::HashMap;
use ipnet::IpNet;

use super::epochs::{Epoch, Epochs, Ledger};
use super::intake::Read;
use super::senders::Senders;
use crate::capture::Packet;
use crate::monitor::{Options, Shard};
use crate::packet::{FlowKey, parse_any, port_id};
use crate::sketch::{Measures, Traffic};
use crate::transport::sflow::{Contents, Datagram};

/// An epoch shows further ports by their ids.
const MAX_PORTS: usize = 65_536;

pub(super) struct SampleCounter {
    epochs: Epochs,
    allowed: Vec<IpNet>,
    senders: Senders,
    inner: bool,
    /// The ids of other agents' ports, if the monitor needs ports at all.
    port_ids: Option<HashMap<(IpAddr, u32), u32>>,
    /// The id of the interface that frames come from.
    interface_id: Option<u32>,
    /// When a socket that gives no times of arrival was last found empty.
    pub drained_ns: u64,
}

fn name_port(ledger: &mut Ledger, id: u32, name: impl FnOnce() -> String) -> u32 {
    if ledger.ports.len() < MAX_PORTS {
        ledger.ports.entry(id).or_insert_with(name);
    }
    id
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
            epochs: Epochs::new(options.epoch_ns(), shards, now_ns),
            allowed,
            senders,
            inner: options.scope.inner,
            port_ids: options.uses_ports().then(HashMap::default),
            interface_id: None,
            drained_ns: u64::MAX,
        }
    }

    pub fn datagram(&mut self, from: IpAddr, bytes: &[u8], now_ns: u64) {
        let reception = &mut self.epochs.at(now_ns).ledger.reception;
        if !self.allowed.is_empty() && !self.allowed.iter().any(|it| it.contains(&from)) {
            reception.refused += 1;
            return;
        }
        let Some(datagram) = Datagram::decode(bytes) else {
            reception.malformed += 1;
            return;
        };
        let was_held_up = now_ns.min(self.drained_ns) < self.epochs.open[0].start_ns;
        let number = (self.senders).receive(from, &datagram, bytes, &mut self.epochs, now_ns);
        let Some(Epoch { shard, ledger, .. }) = number.and_then(|it| self.epochs.get(it)) else {
            return;
        };
        let agent = datagram.agent.unwrap_or(from);
        ledger.agents.insert(agent);
        ledger.reception.datagrams += 1;
        ledger.reception.untimely += u64::from(was_held_up && datagram.report.is_none());
        ledger.reception.samples += datagram.samples.len() as u64;
        for sample in &datagram.samples {
            let key = match sample.contents {
                Contents::Header(header, link) if self.inner => parse_any(header, link, true),
                Contents::Header(header, link) => FlowKey::parse(header, link),
                Contents::Key(key) => Some(key),
                Contents::Unknown => None,
            };
            let port = self.port_ids.as_mut().map_or(0, |ids| {
                if let Some(port) = datagram.ports.iter().find(|it| it.ifindex == sample.input) {
                    return name_port(ledger, port.id, || {
                        String::from_utf8_lossy(port.name).into()
                    });
                }
                if ids.len() == MAX_PORTS {
                    ids.clear();
                }
                let name = || format!("{agent}#{}", sample.input);
                let id = ids
                    .entry((agent, sample.input))
                    .or_insert_with(|| port_id(&name()));
                name_port(ledger, *id, name)
            });
            ledger.note_sampling(sample.rate, sample.length);
            shard.observe_sample(key, port, sample.weight());
        }
    }

    /// Counts a frame of the interface for itself.
    pub fn frame(&mut self, packet: &Packet<'_>) {
        let time_ns = packet.time_ns.unwrap_or_default();
        let Epoch {
            shard,
            ledger,
            start_ns,
            ..
        } = self.epochs.at(time_ns);
        ledger.reception.untimely += u64::from(time_ns < *start_ns);
        let port = *self
            .interface_id
            .get_or_insert_with(|| port_id(packet.interface));
        if ledger.frames.is_zero() {
            name_port(ledger, port, || packet.interface.to_owned());
        }
        ledger.frames = ledger.frames.plus(Traffic::frame(packet.length));
        ledger.longest_frame = ledger.longest_frame.max(packet.length);
        // Without the memory for new tables, the old ones still count correctly.
        let _ = shard.observe_one(
            packet.time_ns,
            (packet.bytes, packet.length),
            packet.link,
            port,
        );
    }

    /// Where they were datagrams, the senders' sequence numbers show what they stood for.
    pub fn kernel_dropped(&mut self, frames: u64, read: Read, now_ns: u64) {
        let ledgers = self.epochs.open.each_ref().map(|it| &it.ledger);
        let has_frames = ledgers
            .iter()
            .any(|it| it.frames.packets > it.reception.datagrams);
        let has_datagrams = ledgers.iter().any(|it| it.reception.datagrams > 0);
        let ledger = &mut self.epochs.at(now_ns).ledger;
        ledger.reception.kernel_drops += frames;
        if read != Read::Samples && (has_frames || !has_datagrams) {
            ledger.frames_lost += frames;
        }
    }

    /// Gives `exchange` the epochs that are over. It must leave them empty.
    pub fn tick(&mut self, now_ns: u64, mut exchange: impl FnMut(&mut Epoch)) {
        self.epochs.tick(now_ns, |epoch| {
            self.senders.close(epoch, now_ns);
            exchange(epoch);
        });
    }

    pub fn finish(self, now_ns: u64) -> [Epoch; 2] {
        let mut epochs = self.epochs.finish(now_ns);
        (epochs.iter_mut()).for_each(|epoch| self.senders.close(epoch, now_ns));
        epochs
    }
}
