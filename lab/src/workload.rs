//! Generated traffic. docs/performance.md describes each workload.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;
use std::time::Duration;

use rand::RngExt;
use sha2::{Digest, Sha256};

use crate::{Flow, pcap};

/// When generated captures start, since 1970.
pub const START: Duration = Duration::from_secs(1_700_000_000);

/// A sequence of packets.
pub struct Workload {
    /// Each flow, with the length of all its frames.
    pub flows: Vec<(Flow, u32)>,
    /// Each packet's index into `flows`.
    pub packets: Vec<u32>,
}

impl Workload {
    /// 2.5 million packets from 120,000 five-tuples.
    pub fn backbone() -> Self {
        Self::zipf(2_500_000, 120_000, 1)
    }

    /// 200,000 smallest UDP frames from 200,000 five-tuples, to loop through a switch.
    pub fn switch() -> Self {
        let mut workload = Self::zipf(200_000, 200_000, 2);
        for (flow, length) in &mut workload.flows {
            (flow.proto, *length) = (17, 60);
        }
        workload
    }

    /// As [`Self::switch`], but every frame is another flow.
    pub fn flood() -> Self {
        Self {
            packets: (0..200_000).collect(),
            ..Self::switch()
        }
    }

    /// The same flows in IPv6, with each address at both ends of the new one.
    pub fn in_ipv6(mut self) -> Self {
        for (flow, length) in &mut self.flows {
            for address in [&mut flow.src, &mut flow.dst] {
                if let IpAddr::V4(bits) = *address {
                    *address =
                        Ipv6Addr::from_bits(u128::from(bits.to_bits()) * (1 << 96 | 1)).into();
                }
            }
            *length += 20;
        }
        self
    }

    /// The same in IPv6, but all flows have one hash under the default seed, by its description.
    pub fn colliding(self) -> Self {
        let seed = u64::from_be_bytes(Sha256::digest("ovs-sketch seed:0")[..8].try_into().unwrap());
        let [for_src, for_dst] = [1, 3].map(|number: u64| {
            let z = seed.wrapping_add(number.wrapping_mul(0x9e37_79b9_7f4a_7c15));
            let z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            u128::from(z ^ z >> 31) << 64
        });
        let mut workload = self.in_ipv6();
        for (number, (flow, _)) in (0..).zip(&mut workload.flows) {
            // A word that equals its secret makes a product 0, whatever the other word is.
            let [src, dst] = [for_src, for_dst].map(|it| Ipv6Addr::from_bits(it | number).into());
            *flow = Flow {
                src,
                dst,
                proto: 17,
                sport: 1,
                dport: 2,
            };
        }
        workload
    }

    /// A fresh draw from the same Zipf workload, after a tenth of its flows swap ranks.
    pub fn next_epoch(&self, seed: u64) -> Self {
        let (mut flows, mut rng) = (self.flows.clone(), crate::rng(!seed));
        let count = flows.len();
        for _ in 0..count / 20 {
            flows.swap(rng.random_range(0..count), rng.random_range(0..count));
        }
        Self {
            flows,
            ..Self::zipf(self.packets.len(), count, seed)
        }
    }

    /// Makes one packet in `every` a small one of a new flow, from somewhere in 198.18.0.0/16.
    pub fn with_flood(mut self, every: usize) -> Self {
        let mut rng = crate::rng(every as u64);
        for packet in self.packets.iter_mut().step_by(every) {
            let mut flow = Flow::new("198.18.0.0", "192.0.2.1", 17, rng.random(), rng.random());
            flow.src = Ipv4Addr::new(198, 18, rng.random(), rng.random()).into();
            *packet = self.flows.len() as u32;
            self.flows.push((flow, 64));
        }
        self
    }

    /// Packets drawn from random five-tuples with Zipf exponent 1. A flow's frames have 64, 576 or
    /// 1,500 bytes, as 7 : 4 : 1.
    pub fn zipf(packets: usize, flows: usize, seed: u64) -> Self {
        let mut rng = crate::rng(seed);
        let mut sum = 0.0;
        let cumulative: Vec<f64> = (1..=flows)
            .map(|rank| {
                sum += 1.0 / rank as f64;
                sum
            })
            .collect();
        let flows = (0..flows)
            .map(|_| {
                let flow = Flow {
                    src: Ipv4Addr::from_bits(rng.random()).into(),
                    dst: Ipv4Addr::from_bits(rng.random()).into(),
                    proto: if rng.random_bool(0.8) { 6 } else { 17 },
                    sport: rng.random(),
                    dport: rng.random(),
                };
                let length = match rng.random_range(0..12) {
                    0..7 => 64,
                    7..11 => 576,
                    _ => 1500,
                };
                (flow, length)
            })
            .collect();
        let packets = (0..packets)
            .map(|_| {
                let point = rng.random::<f64>() * sum;
                cumulative.partition_point(|&below| below < point) as u32
            })
            .collect();
        Self { flows, packets }
    }

    /// Each packet's flow and length.
    pub fn iter(&self) -> impl Iterator<Item = (Flow, u32)> {
        self.packets.iter().map(|&index| self.flows[index as usize])
    }

    /// Each packet's time, the first 54 bytes of its frame, and its length. Unlike those that
    /// [`Self::write`] writes, no two frames are alike, and their checksums are wrong.
    pub fn numbered(&self) -> impl Iterator<Item = (Duration, Vec<u8>, u32)> {
        let frames: Vec<_> = self
            .flows
            .iter()
            .map(|(flow, length)| flow.frame(*length as usize))
            .collect();
        (0u32..).zip(&self.packets).map(move |(number, &index)| {
            let frame = [
                &frames[index as usize][..42],
                &number.to_be_bytes(),
                &frames[index as usize][46..54],
            ]
            .concat();
            (
                START + Duration::from_micros(number.into()),
                frame,
                self.flows[index as usize].1,
            )
        })
    }

    /// Writes a capture that starts at [`START`], with a packet each microsecond and at most
    /// `snap_length` bytes stored of each.
    pub fn write(&self, path: &Path, snap_length: usize) {
        self.write_tagged(path, snap_length, &[]);
    }

    /// The same, with these bytes before each frame's EtherType.
    pub fn write_tagged(&self, path: &Path, snap_length: usize, tag: &[u8]) {
        self.write_changed(path, snap_length, |frame| {
            [&frame[..12], tag, &frame[12..]].concat()
        });
    }

    /// Writes whole frames, each [`in_geneve`].
    pub fn write_in_geneve(&self, path: &Path) {
        self.write_changed(path, usize::MAX, in_geneve);
    }

    /// The same for half of the frames: `run` of them are plain, the next `run` in Geneve, and so on.
    pub fn write_half_in_geneve(&self, path: &Path, run: u64) {
        let mut capture = pcap::Writer::create(path).unwrap();
        for (number, (flow, length)) in (0..).zip(self.iter()) {
            let plain = flow.frame(length as usize);
            let frame = if (number / run).is_multiple_of(2) {
                plain
            } else {
                in_geneve(&plain)
            };
            (capture.write(
                START + Duration::from_micros(number),
                &frame,
                frame.len() as u32,
            ))
            .unwrap();
        }
        capture.finish().unwrap();
    }

    fn write_changed(&self, path: &Path, snap_length: usize, change: impl Fn(&[u8]) -> Vec<u8>) {
        let frame = |&(flow, length): &(Flow, u32)| {
            let mut frame = change(&flow.frame(length as usize));
            let whole = frame.len();
            frame.truncate(snap_length.saturating_add(whole - length as usize));
            frame.shrink_to_fit();
            (frame, whole as u32)
        };
        let frames = Vec::from_iter(self.flows.iter().map(frame));
        let mut capture = pcap::Writer::create(path).unwrap();
        for (micros, &index) in (0..).zip(&self.packets) {
            let (frame, length) = &frames[index as usize];
            capture
                .write(START + Duration::from_micros(micros), frame, *length)
                .unwrap();
        }
        capture.finish().unwrap();
    }
}

/// The frame in a tunnel to 192.0.2.100 from one of 16 hypervisors, 192.0.2.0 to 192.0.2.15.
fn in_tunnel(port: u16, header: &[u8], inner: &[u8]) -> Vec<u8> {
    let hash = crc32fast::hash(inner);
    let mut outer = Flow::new("192.0.2.0", "192.0.2.100", 17, hash as u16 | 0x8000, port);
    outer.src = Ipv4Addr::new(192, 0, 2, (hash >> 28) as u8).into();
    let mut frame = outer.frame_with(&[header, inner].concat());
    // A UDP checksum of 0 is none.
    frame[40..42].fill(0);
    frame
}

/// With the option that OVN adds.
pub fn in_geneve(inner: &[u8]) -> Vec<u8> {
    let geneve = [2, 0x40, 0x65, 0x58, 0, 0, 7, 0, 1, 2, 0x80, 1, 0, 1, 0, 2];
    in_tunnel(6081, &geneve, inner)
}

/// With the network 7, as `in_geneve` has.
pub fn in_vxlan(inner: &[u8]) -> Vec<u8> {
    in_tunnel(4789, &[8, 0, 0, 0, 0, 0, 7, 0], inner)
}
