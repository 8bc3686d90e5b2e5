//! An sFlow agent of another make, written from the specification alone.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};

use crate::switch::wait_until;

/// One sub-agent with one data source.
#[derive(Clone, Debug, Default)]
pub struct Agent {
    /// The last byte of its address, in 192.0.2.0/24.
    pub host: u8,
    /// Whether it sends expanded flow samples.
    pub expanded: bool,
    /// The sequence number of its last datagram.
    pub datagrams: u32,
    /// The sequence number of its last sample.
    pub samples: u32,
    /// Each datagram takes a millisecond.
    pub uptime_ms: u32,
}

/// The ifIndex of the port that every sampled frame came in by.
pub const INPUT: u32 = 7;

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|it| it.to_be_bytes()).collect()
}

/// A word, and the bytes behind their length.
fn tagged(tag: u32, body: &[u8]) -> Vec<u8> {
    let padding = vec![0; body.len().next_multiple_of(4) - body.len()];
    [&words(&[tag, body.len() as u32])[..], body, &padding].concat()
}

impl Agent {
    /// A datagram with a sample of each frame, among records and samples that no collector needs.
    pub fn datagram(&mut self, rate: u32, frames: &[impl AsRef<[u8]>]) -> Vec<u8> {
        self.datagrams = self.datagrams.wrapping_add(1);
        self.uptime_ms += 1;
        let address = Ipv4Addr::new(192, 0, 2, self.host).to_bits();
        let count = frames.len() as u32 + 2;
        let mut datagram = words(&[5, 1, address, 0, self.datagrams, self.uptime_ms, count]);
        datagram.extend(tagged(4413 << 12 | 1, b"a vendor's"));
        for frame in frames {
            datagram.extend(self.sample(rate, frame.as_ref()));
        }
        let counters = [words(&[self.datagrams, INPUT, 1]), tagged(1, &[0; 88])];
        datagram.extend(tagged(2, &counters.concat()));
        datagram
    }

    fn sample(&mut self, rate: u32, frame: &[u8]) -> Vec<u8> {
        self.samples = self.samples.wrapping_add(1);
        let (number, pool) = (self.samples, self.samples.wrapping_mul(rate));
        let (format, fields) = match self.expanded {
            true => (
                3,
                words(&[number, 0, INPUT, rate, pool, 0, 0, INPUT, 0, 9, 2]),
            ),
            false => (1, words(&[number, INPUT, rate, pool, 0, INPUT, 9, 2])),
        };
        let header = [
            words(&[1, frame.len() as u32 + 4]),
            tagged(4, &frame[..frame.len().min(126)]),
        ];
        let extended_switch = tagged(1001, &[0; 16]);
        tagged(
            format,
            &[fields, extended_switch, tagged(1, &header.concat())].concat(),
        )
    }
}

/// A flow sample with any values.
#[derive(Clone)]
#[allow(missing_docs, reason = "the fields are named as in the specification")]
pub struct Sample {
    pub number: u32,
    pub source: u32,
    pub rate: u32,
    pub pool: u32,
    pub drops: u32,
    pub input: u32,
    pub output: u32,
    /// Each with its format.
    pub records: Vec<(u32, Vec<u8>)>,
}

impl Sample {
    /// A port's sample of a frame that came in by it, at 1 in 100, from a sound agent.
    pub fn of(frame: &[u8], port: u32, number: u32) -> Self {
        Self {
            number,
            source: port,
            rate: 100,
            pool: 100 * number,
            drops: 0,
            input: port,
            output: 99,
            records: vec![header_record(1, frame.len() as u32 + 4, 4, frame)],
        }
    }

    fn bytes(&self) -> Vec<u8> {
        let Self {
            number,
            source,
            rate,
            pool,
            drops,
            input,
            output,
            ..
        } = *self;
        let mut body = words(&[
            number,
            source,
            rate,
            pool,
            drops,
            input,
            output,
            self.records.len() as u32,
        ]);
        body.extend(
            self.records
                .iter()
                .flat_map(|(format, record)| tagged(*format, record)),
        );
        tagged(1, &body)
    }
}

/// A record of the first 128 bytes of a packet.
pub fn header_record(protocol: u32, length: u32, stripped: u32, packet: &[u8]) -> (u32, Vec<u8>) {
    let header = tagged(stripped, &packet[..packet.len().min(128)]);
    (1, [words(&[protocol, length]), header].concat())
}

/// A record that is all words.
pub fn record(format: u32, values: &[u32]) -> (u32, Vec<u8>) {
    (format, words(values))
}

/// A datagram of sub-agent 0 with these samples and no others.
pub fn datagram(agent: Ipv4Addr, number: u32, uptime_ms: u32, samples: &[Sample]) -> Vec<u8> {
    let header = words(&[
        5,
        1,
        agent.to_bits(),
        0,
        number,
        uptime_ms,
        samples.len() as u32,
    ]);
    header
        .into_iter()
        .chain(samples.iter().flat_map(Sample::bytes))
        .collect()
}

/// Sends datagrams to a collector on IPv4 loopback, no faster than it reads them.
pub fn send(collector: &str, datagrams: &[Vec<u8>]) {
    let (socket, collector) = (
        UdpSocket::bind("127.0.0.1:0").unwrap(),
        collector.parse::<SocketAddr>().unwrap(),
    );
    let idle = format!(
        "0100007F:{:04X} 00000000:0000 07 00000000:00000000",
        collector.port()
    );
    for burst in datagrams.chunks(32) {
        for datagram in burst {
            socket.send_to(datagram, collector).unwrap();
        }
        wait_until(|| fs::read_to_string("/proc/net/udp").unwrap().contains(&idle));
    }
}
