//! A packet socket that gets all of one interface's frames, in both directions.
#![allow(unsafe_code)]

use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use libc::{c_int, sock_filter, sockaddr_ll, socklen_t};
use rustix::event::PollFlags;
use rustix::net::{AddressFamily, SocketFlags, SocketType, netdevice, socket_with, sockopt};

use super::ring::{BLOCK_BYTES, BLOCKS, Received, Ring};
use crate::packet::Link;
use crate::sketch::{Measures, Traffic};
use crate::sys::process::wait_for_input;
use crate::transport::sflow::UDP_PORT;

/// Enough for a tunnel's headers and those inside.
const HEADERS: u32 = 512;
const WHOLE: u32 = 65_535;
/// Where UDP's destination port lies in IPv4 and in IPv6: on a raw-IP link, behind Ethernet, and
/// behind a tag that the kernel has left in the frame.
const DESTINATION_PORTS: [u32; 6] = [22, 42, 36, 56, 40, 60];
/// The kernel hands a block over at the latest after twice this, rounded up to its clock's ticks.
const BLOCK_TIMEOUT_MS: u32 = 4;
const SETTLING: Duration = Duration::from_millis(50);
const ARPHRD_RAWIP: u16 = 519;

/// How much of each frame the kernel copies.
#[derive(Clone, Copy)]
pub(crate) enum Wanted {
    Headers,
    /// But all of what seems to be sFlow.
    HeadersAndSflow,
    Everything,
}

pub(crate) struct Interface {
    name: String,
    index: u32,
    socket: OwnedFd,
    ring: Ring,
    link: Link,
    is_loopback: bool,
    is_down: bool,
    seen: Traffic,
    longest_frame: u32,
}

fn checked(status: c_int) -> io::Result<()> {
    (status == 0)
        .then_some(())
        .ok_or_else(io::Error::last_os_error)
}

fn set<T>(socket: &OwnedFd, level: c_int, option: c_int, value: &T) -> io::Result<()> {
    let (value, size) = (
        std::ptr::from_ref(value).cast(),
        size_of::<T>() as socklen_t,
    );
    // SAFETY: the kernel only reads the value, within its size, and checks any pointer in it.
    checked(unsafe { libc::setsockopt(socket.as_raw_fd(), level, option, value, size) })
}

/// A classic BPF program, which returns the bytes to copy.
fn filter(wanted: Wanted) -> Vec<sock_filter> {
    use libc::{BPF_ABS, BPF_H, BPF_JEQ, BPF_JGT, BPF_JMP, BPF_LD, BPF_LEN, BPF_RET};
    let jump = |code: u32, k, jt, jf| sock_filter {
        code: code as u16,
        jt,
        jf,
        k,
    };
    let step = |code, k| jump(code, k, 0, 0);
    match wanted {
        Wanted::Headers => vec![step(BPF_RET, HEADERS)],
        Wanted::Everything => vec![step(BPF_RET, WHOLE)],
        // A read past the end would drop the frame, so short ones are not looked at.
        Wanted::HeadersAndSflow => {
            let tests = 2 * DESTINATION_PORTS.len() as u8;
            let mut program = vec![
                step(BPF_LD | BPF_LEN, 0),
                jump(BPF_JMP | BPF_JGT, HEADERS, 0, tests),
            ];
            for (done, offset) in (1..).zip(DESTINATION_PORTS) {
                program.push(step(BPF_LD | BPF_H | BPF_ABS, offset));
                program.push(jump(
                    BPF_JMP | BPF_JEQ,
                    UDP_PORT.into(),
                    tests - 2 * done + 1,
                    0,
                ));
            }
            program.extend([step(BPF_RET, HEADERS), step(BPF_RET, WHOLE)]);
            program
        }
    }
}

/// Starts the flow of frames, and returns the interface's type of hardware.
fn bind(socket: &OwnedFd, index: u32) -> io::Result<u16> {
    let mut address = sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: (libc::ETH_P_ALL as u16).to_be(),
        sll_ifindex: index as c_int,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let (pointer, mut size) = (
        (&raw mut address).cast(),
        size_of::<sockaddr_ll>() as socklen_t,
    );
    // SAFETY: both calls stay within the address, whose size they are given.
    unsafe {
        checked(libc::bind(socket.as_raw_fd(), pointer, size))?;
        checked(libc::getsockname(
            socket.as_raw_fd(),
            pointer,
            &raw mut size,
        ))?;
    }
    Ok(address.sll_hatype)
}

impl Interface {
    /// The interface is promiscuous for as long as this lives.
    pub fn open(name: &str, wanted: Wanted) -> io::Result<Self> {
        // With no protocol, it gets nothing until it is bound.
        let socket = socket_with(
            AddressFamily::PACKET,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            None,
        );
        let socket = socket.map_err(|error| match error.kind() {
            ErrorKind::PermissionDenied => {
                io::Error::other("reading an interface needs root or CAP_NET_RAW")
            }
            _ => error.into(),
        })?;
        let index = netdevice::name_to_index(&socket, name)
            .or(Err(io::Error::other("no such interface")))?;
        let mut program = filter(wanted);
        let program = libc::sock_fprog {
            len: program.len() as u16,
            filter: program.as_mut_ptr(),
        };
        set(&socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)?;
        let version = libc::tpacket_versions::TPACKET_V3 as c_int;
        set(&socket, libc::SOL_PACKET, libc::PACKET_VERSION, &version)?;
        let request = libc::tpacket_req3 {
            tp_block_size: BLOCK_BYTES as u32,
            tp_block_nr: BLOCKS as u32,
            tp_frame_size: BLOCK_BYTES as u32,
            tp_frame_nr: BLOCKS as u32,
            tp_retire_blk_tov: BLOCK_TIMEOUT_MS,
            tp_sizeof_priv: 0,
            tp_feature_req_word: 0,
        };
        set(&socket, libc::SOL_PACKET, libc::PACKET_RX_RING, &request)?;
        let ring = Ring::map(&socket)?;
        let promiscuous = libc::packet_mreq {
            mr_ifindex: index as c_int,
            mr_type: libc::PACKET_MR_PROMISC as u16,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        set(
            &socket,
            libc::SOL_PACKET,
            libc::PACKET_ADD_MEMBERSHIP,
            &promiscuous,
        )?;
        let hardware = bind(&socket, index)?;
        let link = match hardware {
            libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK => Link::Ethernet,
            libc::ARPHRD_NONE | ARPHRD_RAWIP => Link::RawIp,
            _ => {
                return Err(io::Error::other(format!(
                    "its hardware type, {hardware}, is neither Ethernet nor raw IP"
                )));
            }
        };
        if sockopt::socket_error(&socket)?.is_err() {
            return Err(io::Error::other("the interface is down"));
        }
        Ok(Self {
            name: name.to_owned(),
            index,
            socket,
            ring,
            link,
            is_loopback: hardware == libc::ARPHRD_LOOPBACK,
            is_down: false,
            seen: Traffic::default(),
            longest_frame: 0,
        })
    }

    /// Waits a little for frames. It fails if the interface has been removed.
    pub fn wait(&mut self) -> io::Result<()> {
        let events = wait_for_input(&self.socket)?;
        if events.contains(PollFlags::ERR) {
            // The socket goes on by itself when the interface comes up again.
            self.is_down |= sockopt::socket_error(&self.socket)?.is_err();
        } else if events.contains(PollFlags::IN) {
            self.is_down = false;
        }
        match self.is_down && netdevice::index_to_name(&self.socket, self.index).is_err() {
            true => Err(io::Error::other("the interface has been removed")),
            false => Ok(()),
        }
    }

    /// Waits until all frames so far can be received.
    pub fn settle(&self) {
        std::thread::sleep(SETTLING);
    }

    /// Passes on the frames that are waiting.
    pub fn receive(&mut self, mut each: impl FnMut(Received<'_>)) {
        let mut each = |received: Received<'_>| {
            // A loopback interface shows each frame going out and coming in.
            if !(self.is_loopback && received.is_outgoing) {
                self.seen = self.seen.plus(Traffic::frame(received.packet.length));
                self.longest_frame = self.longest_frame.max(received.packet.length);
                each(received);
            }
        };
        for _ in 0..BLOCKS {
            if !self.ring.take_block(&self.name, self.link, &mut each) {
                break;
            }
        }
    }

    /// The frames that the kernel had no room for, since the last call.
    pub fn drops(&self) -> io::Result<u64> {
        // The frames, the drops, and how often the ring was full.
        let mut counts = [0u32; 3];
        let (socket, mut size) = (self.socket.as_raw_fd(), size_of_val(&counts) as socklen_t);
        let pointer = counts.as_mut_ptr().cast();
        // SAFETY: the kernel writes within the size that it is given.
        checked(unsafe {
            libc::getsockopt(
                socket,
                libc::SOL_PACKET,
                libc::PACKET_STATISTICS,
                pointer,
                &raw mut size,
            )
        })?;
        Ok(u64::from(counts[1]).div_ceil(1 + u64::from(self.is_loopback)))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// All frames so far.
    pub fn seen(&self) -> Traffic {
        self.seen
    }

    pub fn longest_frame(&self) -> u32 {
        self.longest_frame
    }
}
