//! Rewrites any capture for DPDK's pcap driver, which delivers only the stored bytes of Ethernet.

use std::error::Error;
use std::fs::File;
use std::path::Path;
use std::time::Duration;

use ovs_sketch::cli::{capture, input};
use ovs_sketch::packet::Link;

const ETHERNET_HEADER: usize = 14;
/// The most that libpcap reads.
const LONGEST: usize = 262_144;

/// Pads frames to their original lengths, and gives other links' packets an Ethernet header.
/// Returns the number of packets.
pub fn write(capture: &Path, output: &Path) -> Result<usize, Box<dyn Error>> {
    let input = input::decompressed(Box::new(File::open(capture)?))?;
    let mut output = lab::pcap::Writer::create(output)?;
    let mut packets = 0;
    let warnings = capture::read(input, |packet| {
        let mut frame = packet.bytes.to_vec();
        frame.resize((packet.length as usize).clamp(ETHERNET_HEADER, LONGEST), 0);
        let ip_at = |at: usize| {
            (
                at,
                if frame[at] >> 4 == 6 {
                    [0x86, 0xdd]
                } else {
                    [8, 0]
                },
            )
        };
        let replaced = match packet.link {
            Link::RawIp => Some(ip_at(0)),
            Link::Loopback => Some(ip_at(4)),
            Link::LinuxCooked if frame.len() >= 16 => Some((16, [frame[14], frame[15]])),
            Link::LinuxCooked2 if frame.len() >= 20 => Some((20, [frame[0], frame[1]])),
            _ => None,
        };
        if let Some((header, ethertype)) = replaced {
            frame.splice(..header, [2; 12].into_iter().chain(ethertype));
            frame.truncate(LONGEST);
        }
        packets += 1;
        output.write(Duration::ZERO, &frame, frame.len() as u32)?;
        Ok::<(), Box<dyn Error>>(())
    })?;
    warnings
        .iter()
        .for_each(|warning| eprintln!("warning: {warning}"));
    output.finish()?;
    Ok(packets)
}
