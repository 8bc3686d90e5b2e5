//! A busy host's traffic, second by second, with exact counts.
//!
//! A sixth of each second's flows are long: they last from a minute to a day, and their rates follow
//! Zipf's law. The others have one packet. Clients and servers follow Zipf's law too, so a large
//! client is made of very many small flows.

use std::collections::HashMap;
use std::fs::{self, File};
use std::net::{IpAddr, Ipv4Addr};
use std::ops::{Range, RangeInclusive};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use rand::RngExt;

use crate::snapshot::Snapshot;
use crate::{Flow, pcap};

/// The flood's victim, and its UDP port.
pub const VICTIM: (Ipv4Addr, u16) = (Ipv4Addr::new(192, 0, 2, 80), 11211);
const CLIENTS: u32 = 5000;
const SERVERS: u32 = 500;
const LIFETIMES: [u64; 5] = [86_400, 60, 3600, 600, 21_600];
const PORTS: [u16; 5] = [443, 5432, 80, 9092, 6379];
/// The source ports are apart, or a long flow's exact count would lack the short flows with its key.
const LONG_PORTS: RangeInclusive<u16> = 1024..=8191;
const SHORT_PORTS: RangeInclusive<u16> = 8192..=u16::MAX;

/// What to generate.
#[derive(Clone)]
pub struct History {
    /// The flows of each second.
    pub flows: u64,
    /// In these seconds since 1970, forged sources send five times as many packets again.
    pub flood: Range<u64>,
}

/// Bytes. Flows of one packet are in their sources alone.
#[derive(Default)]
pub struct ExactCounts {
    #[allow(missing_docs)]
    pub flows: HashMap<Flow, u64>,
    #[allow(missing_docs)]
    pub sources: HashMap<IpAddr, u64>,
    /// Packets and bytes.
    pub totals: [u64; 2],
}

impl ExactCounts {
    /// Adds those of another time.
    pub fn add(&mut self, other: Self) {
        (other.flows.into_iter())
            .for_each(|(flow, bytes)| *self.flows.entry(flow).or_default() += bytes);
        (other.sources.into_iter())
            .for_each(|(src, bytes)| *self.sources.entry(src).or_default() += bytes);
        self.totals = [0, 1].map(|at| self.totals[at] + other.totals[at]);
    }
}

/// One of `count`, the first most often. `luck` is from 0 to 1.
fn zipf(count: u32, luck: f64) -> u32 {
    (f64::from(count + 1).powf(luck) as u32).clamp(1, count) - 1
}

fn client(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x0a01_0001 + number * 7).into()
}

/// A flow, and the number of its client.
fn any_flow(rng: &mut impl RngExt, ports: RangeInclusive<u16>) -> (Flow, u32) {
    let (number, server) = (zipf(CLIENTS, rng.random()), zipf(SERVERS, rng.random()));
    let flow = Flow {
        src: client(number),
        dst: Ipv4Addr::from_bits(0x0a08_0001 + server).into(),
        proto: 6,
        sport: rng.random_range(ports),
        dport: PORTS[server as usize % PORTS.len()],
    };
    (flow, number)
}

/// As much of a frame as has its key.
fn headers(flow: &Flow) -> [u8; 38] {
    let (IpAddr::V4(src), IpAddr::V4(dst)) = (flow.src, flow.dst) else {
        unreachable!("all flows are IPv4");
    };
    let mut frame = [0; 38];
    frame[12..24].copy_from_slice(&[8, 0, 0x45, 0, 0, 46, 0, 0, 0, 0, 64, flow.proto]);
    frame[26..30].copy_from_slice(&src.octets());
    frame[30..34].copy_from_slice(&dst.octets());
    frame[34..36].copy_from_slice(&flow.sport.to_be_bytes());
    frame[36..].copy_from_slice(&flow.dport.to_be_bytes());
    frame
}

impl History {
    /// Writes the packets of these seconds.
    fn write(&self, seconds: Range<u64>, mut capture: pcap::Writer) -> ExactCounts {
        let (mut exact, mut by_client) = (ExactCounts::default(), vec![0; CLIENTS as usize]);
        let (long, mut packets) = (self.flows / 6, Vec::new());
        let mut long_flows =
            vec![(u64::MAX, any_flow(&mut crate::rng(0), LONG_PORTS), 0); long as usize];
        for second in seconds.clone() {
            let mut rng = crate::rng(second);
            for (rank, (life, flow, bytes)) in (0..).zip(&mut long_flows) {
                let now = (second + rank * 7919) / LIFETIMES[rank as usize % LIFETIMES.len()];
                if std::mem::replace(life, now) != now {
                    *exact.flows.entry(flow.0).or_default() += std::mem::take(bytes);
                    *flow = any_flow(&mut crate::rng(now << 24 | rank), LONG_PORTS);
                }
                let count = 1 + rng.random_range(long / 4..long * 3 / 4) / (rank + 1);
                packets.extend(std::iter::repeat_n(
                    (headers(&flow.0), 1500),
                    count as usize,
                ));
                *bytes += 1500 * count;
                by_client[flow.1 as usize] += 1500 * count;
            }
            for _ in long..self.flows {
                let ((flow, number), length) =
                    (any_flow(&mut rng, SHORT_PORTS), rng.random_range(60..=1500));
                packets.push((headers(&flow), length));
                by_client[number as usize] += u64::from(length);
            }
            for _ in 0..5 * packets.len() * usize::from(self.flood.contains(&second)) {
                let src = Ipv4Addr::from_bits(rng.random_range(0x0b00_0000..0xc000_0000)).into();
                let (sport, (dst, dport)) = (rng.random(), VICTIM);
                packets.push((
                    headers(&Flow {
                        src,
                        dst: dst.into(),
                        proto: 17,
                        sport,
                        dport,
                    }),
                    60,
                ));
            }
            // The large flows' packets are spread among the others. The last one ends the second.
            let count = packets.len();
            for at in 0..count {
                packets.swap(at, rng.random_range(at..count));
                let micros = if at + 1 == count { 999_999 } else { 0 };
                let ((frame, length), time) = (packets[at], Duration::new(second, 1000 * micros));
                capture.write(time, &frame, length).unwrap();
                exact.totals = [exact.totals[0] + 1, exact.totals[1] + u64::from(length)];
            }
            packets.clear();
        }
        capture.finish().unwrap();
        (long_flows.into_iter())
            .for_each(|(_, flow, bytes)| *exact.flows.entry(flow.0).or_default() += bytes);
        exact.sources = (0..CLIENTS).map(client).zip(by_client).collect();
        exact
    }

    /// Has `program` count these seconds with the `options` of a monitor, and puts each into a
    /// store's `folder`, as a daemon would.
    pub fn store(
        &self,
        program: &str,
        options: &str,
        seconds: Range<u64>,
        folder: &Path,
    ) -> ExactCounts {
        fs::create_dir_all(folder).unwrap();
        let file = folder.join(format!(".recorded-{}", seconds.start));
        let mut record = Command::new(program)
            .args([
                "record",
                "-",
                "--monitor",
                "all",
                "--epoch",
                "1s",
                "--output",
                "-",
            ])
            .args(options.split_whitespace())
            .stdin(Stdio::piped())
            .stdout(File::create(&file).unwrap())
            .spawn()
            .unwrap();
        let pipe = File::from(std::os::fd::OwnedFd::from(record.stdin.take().unwrap()));
        let exact = self.write(seconds.clone(), pcap::Writer::to(pipe).unwrap());
        assert!(record.wait().unwrap().success());
        for (second, snapshot) in seconds.zip(Snapshot::read(&file)) {
            snapshot.on("host1", second).put(folder);
        }
        fs::remove_file(file).unwrap();
        exact
    }
}
