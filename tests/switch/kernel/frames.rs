//! Frames for a guest to send.

use std::path::Path;

use lab::workload::START;
use lab::{Flow, pcap};

/// What `Flow::frame` sends to.
pub const MAC: &str = "02:00:00:00:00:02";

pub fn write(path: &Path, count: usize, frame: &[u8]) {
    let mut capture = pcap::Writer::create(path).unwrap();
    (0..count).for_each(|_| capture.write(START, frame, frame.len() as u32).unwrap());
    capture.finish().unwrap();
}

pub fn udp(src: &str, dst: &str) -> Vec<u8> {
    Flow::new(src, dst, 17, 1000, 2000).frame(100)
}

/// The frame in a tunnel from host 2 of the network `net` to host 1.
pub fn tunnelled(net: &str, port: u16, header: &[u8], inner: &[u8]) -> Vec<u8> {
    let outer = Flow::new(&format!("{net}.2"), &format!("{net}.1"), 17, 40_000, port);
    outer.frame_with(&[header, inner].concat())
}
