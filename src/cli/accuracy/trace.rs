//! Traffic in memory, to be counted many times.

use std::error::Error;
use std::ops::Range;
use std::path::Path;

use ahash::HashMap;
use clap::ValueEnum;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::capture;
use crate::packet::{Field, FlowKey, NoNames, PacketId, parse_any, port_id};
use crate::sketch::KeyHasher;
use crate::snapshot::Scope;
use crate::source::file;

const VICTIMS: u32 = 40;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Workload {
    /// 2.5 million packets from 120,000 flows, of Zipf exponent 1
    Backbone,
    /// The same, but every fourth packet is a new flow from one /16
    Flood,
    /// 400,000 packets from 20,000 flows, and 40 victims of 25 to 400 one-packet sources
    Host,
}

/// The packets that have a key and match the filter.
#[derive(Default)]
pub(super) struct Trace {
    pub flows: Vec<FlowKey>,
    /// Each packet's place in `flows`, and its length.
    pub packets: Vec<(u32, u32)>,
    pub ids: Vec<PacketId>,
    /// The packets that most queries are about, and the two epochs that `changers` compares.
    pub whole: Range<usize>,
    pub epochs: [Range<usize>; 2],
    places: HashMap<FlowKey, u32>,
}

impl Trace {
    /// The epochs are the capture's halves. Returns warnings too.
    pub fn read(path: &Path, scope: &Scope) -> Result<(Self, Vec<String>), Box<dyn Error>> {
        let (mut trace, input) = (Self::default(), file::open(path, Default::default())?);
        if !capture::is_capture(input.head()) {
            return Err("not a capture (pcap or pcapng)".into());
        }
        let uses_ports = scope.uses_ports();
        let hasher = KeyHasher::new(0);
        let warnings = capture::read(input, |packet: &capture::Packet<'_>| {
            if let Some(key) = parse_any(packet.bytes, packet.link, scope.inner) {
                let port = if uses_ports {
                    port_id(packet.interface)
                } else {
                    0
                };
                let id = PacketId::of(
                    packet.bytes,
                    packet.length,
                    packet.link,
                    scope.inner,
                    &hasher,
                );
                trace.push(
                    key.with(Field::Port, port.into()),
                    packet.length,
                    id.unwrap_or_default(),
                    scope,
                );
            }
            Ok::<(), Box<dyn Error>>(())
        })?;
        let end = trace.packets.len();
        (trace.whole, trace.epochs) = (0..end, [0..end / 2, end / 2..end]);
        Ok((trace, warnings))
    }

    /// The second epoch is a fresh draw, after a tenth of the flows swap ranks.
    pub fn generate(workload: Workload, scope: &Scope, seed: u64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut ids = Xoshiro256PlusPlus::seed_from_u64(!seed);
        let (packets, flows) = match workload {
            Workload::Host => (400_000, 20_000),
            _ => (2_500_000, 120_000),
        };
        let flow = |rng: &mut Xoshiro256PlusPlus, src: u32| {
            let proto = if rng.random_bool(0.8) { 6 } else { 17 };
            FlowKey::ipv4(src, rng.random(), proto, rng.random())
        };
        let mut ranked = Vec::from_iter((0..flows).map(|_| {
            let (src, length) = (rng.random(), rng.random_range(0..12));
            (
                flow(&mut rng, src),
                [64, 576, 1500][usize::from(length >= 7) + usize::from(length == 11)],
            )
        }));
        let shares = (1..=flows).scan(0.0, |sum, rank| {
            *sum += 1.0 / rank as f64;
            Some(*sum)
        });
        let (shares, mut trace): (Vec<f64>, _) = (shares.collect(), Self::default());
        for epoch in 0..2 {
            let start = trace.packets.len();
            for packet in 0..packets {
                let (point, host) = (rng.random::<f64>() * shares[flows - 1], rng.random::<u16>());
                let (key, length) = match workload {
                    Workload::Flood if packet % 4 == 0 => {
                        (flow(&mut rng, 0xc612_0000 | u32::from(host)), 64)
                    }
                    _ => ranked[shares.partition_point(|&below| below < point)],
                };
                trace.push(
                    key,
                    length,
                    PacketId {
                        identity: ids.random(),
                        length,
                    },
                    scope,
                );
            }
            if workload == Workload::Host {
                trace.add_victims(start, &mut ids, scope);
            }
            trace.epochs[epoch] = start..trace.packets.len();
            for _ in 0..flows / 20 {
                ranked.swap(rng.random_range(0..flows), rng.random_range(0..flows));
            }
        }
        trace.whole = trace.epochs[0].clone();
        trace
    }

    /// Mixes the victims' packets in among those from `start` on.
    fn add_victims(&mut self, start: usize, rng: &mut Xoshiro256PlusPlus, scope: &Scope) {
        for victim in 0..VICTIMS {
            for _ in 0..25 + victim * 375 / (VICTIMS - 1) {
                let key = FlowKey::ipv4(rng.random(), 0xc000_0200 + victim, 17, rng.random());
                let (identity, length) = (rng.random(), 64);
                self.push(key, length, PacketId { identity, length }, scope);
                if let Some(last) = self.packets.len().checked_sub(1).filter(|&it| it >= start) {
                    let place = rng.random_range(start..=last);
                    self.packets.swap(place, last);
                    self.ids.swap(place, last);
                }
            }
        }
    }

    fn push(&mut self, key: FlowKey, length: u32, id: PacketId, scope: &Scope) {
        if scope.filter.matches(&key.into(), &NoNames) {
            let key = scope.filter.restore(scope.key.apply(key));
            let place = *self.places.entry(key).or_insert_with(|| {
                self.flows.push(key);
                self.flows.len() as u32 - 1
            });
            self.packets.push((place, length));
            self.ids.push(id);
        }
    }
}
