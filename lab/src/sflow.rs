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
