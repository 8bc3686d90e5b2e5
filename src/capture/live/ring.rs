//! The memory that a packet socket shares with the kernel, in the form `TPACKET_V3`.
//!
//! The kernel fills a block with frames and hands it over, and leaves it alone until it is handed back.
#![allow(unsafe_code)]

use std::io;
use std::mem::offset_of;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Release};

use libc::{sockaddr_ll, tpacket_block_desc, tpacket_hdr_v1, tpacket3_hdr};
use memmap2::{MmapOptions, MmapRaw};

use crate::capture::Packet;
use crate::packet::Link;

pub(crate) const BLOCK_BYTES: usize = 128 << 10;
pub(crate) const BLOCKS: usize = 256;
const BLOCK_HEADER: usize = offset_of!(tpacket_block_desc, hdr);
const STATUS: usize = BLOCK_HEADER + offset_of!(tpacket_hdr_v1, block_status);
/// The rest of a block, without its status, which the kernel may read at any time.
const CONTENTS: usize = STATUS + size_of::<u32>();
const ADDRESS: usize = size_of::<tpacket3_hdr>().next_multiple_of(libc::TPACKET_ALIGNMENT);
const MAC_ADDRESSES: usize = 12;
const VLAN: u16 = 0x8100;

pub(crate) struct Received<'a> {
    pub packet: &'a Packet<'a>,
    /// Whether it was sent to this interface, to all or to a group.
    pub is_for_us: bool,
    pub is_outgoing: bool,
}

pub(crate) struct Ring {
    map: MmapRaw,
    next: usize,
    /// A frame with its tag put back.
    tagged: Vec<u8>,
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|at| bytes[offset + at])
}

fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_ne_bytes(field(bytes, offset))
}

impl Ring {
    /// The socket must have been given a ring of our size.
    pub fn map(socket: &OwnedFd) -> io::Result<Self> {
        Ok(Self {
            map: MmapOptions::new()
                .len(BLOCKS * BLOCK_BYTES)
                .map_raw(socket)?,
            next: 0,
            tagged: Vec::new(),
        })
    }

    /// Passes on the frames of the next block, if the kernel has handed it over.
    pub fn take_block(
        &mut self,
        name: &str,
        link: Link,
        each: &mut impl FnMut(Received<'_>),
    ) -> bool {
        let block = self.map.as_mut_ptr().wrapping_add(self.next * BLOCK_BYTES);
        // SAFETY: the block is in the mapping and aligned to a page. The kernel too treats its status as atomic.
        let status = unsafe { AtomicU32::from_ptr(block.add(STATUS).cast()) };
        if status.load(Acquire) & libc::TP_STATUS_USER == 0 {
            return false;
        }
        // SAFETY: the kernel does not write to the block until its status changes below.
        let contents =
            unsafe { std::slice::from_raw_parts(block.add(CONTENTS), BLOCK_BYTES - CONTENTS) };
        let header = |offset| word(contents, BLOCK_HEADER + offset - CONTENTS) as usize;
        let mut at = header(offset_of!(tpacket_hdr_v1, offset_to_first_pkt));
        for _ in 0..header(offset_of!(tpacket_hdr_v1, num_pkts)) {
            let record = &contents[at - CONTENTS..];
            let packet = packet(record, name, link, &mut self.tagged);
            let kind = record[ADDRESS + offset_of!(sockaddr_ll, sll_pkttype)];
            each(Received {
                packet: &packet,
                is_for_us: [
                    libc::PACKET_HOST,
                    libc::PACKET_BROADCAST,
                    libc::PACKET_MULTICAST,
                ]
                .contains(&kind),
                is_outgoing: kind == libc::PACKET_OUTGOING,
            });
            at += word(record, offset_of!(tpacket3_hdr, tp_next_offset)) as usize;
        }
        status.store(libc::TP_STATUS_KERNEL, Release);
        self.next = (self.next + 1) % BLOCKS;
        true
    }
}

/// The kernel takes a frame's outermost VLAN tag off, and tells of it in the record.
fn packet<'a>(
    record: &'a [u8],
    interface: &'a str,
    link: Link,
    tagged: &'a mut Vec<u8>,
) -> Packet<'a> {
    let word = |offset| word(record, offset);
    let half = |offset| u16::from_ne_bytes(field(record, offset));
    let start = usize::from(half(offset_of!(tpacket3_hdr, tp_mac)));
    let mut bytes = &record[start..][..word(offset_of!(tpacket3_hdr, tp_snaplen)) as usize];
    let mut length = word(offset_of!(tpacket3_hdr, tp_len));
    let status = word(offset_of!(tpacket3_hdr, tp_status));
    if status & libc::TP_STATUS_VLAN_VALID != 0
        && link == Link::Ethernet
        && let Some((addresses, rest)) = bytes.split_at_checked(MAC_ADDRESSES)
    {
        let control = word(offset_of!(tpacket3_hdr, hv1.tp_vlan_tci)) as u16;
        let ethertype = match status & libc::TP_STATUS_VLAN_TPID_VALID {
            0 => VLAN,
            _ => half(offset_of!(tpacket3_hdr, hv1.tp_vlan_tpid)),
        };
        tagged.clear();
        for part in [
            addresses,
            &ethertype.to_be_bytes(),
            &control.to_be_bytes(),
            rest,
        ] {
            tagged.extend_from_slice(part);
        }
        (bytes, length) = (tagged, length + 4);
    }
    let [seconds, nanoseconds] = [
        offset_of!(tpacket3_hdr, tp_sec),
        offset_of!(tpacket3_hdr, tp_nsec),
    ]
    .map(word);
    Packet {
        bytes,
        length,
        link,
        time_ns: Some(u64::from(seconds) * 1_000_000_000 + u64::from(nanoseconds)),
        interface,
    }
}
