//! The few rtnetlink requests that attaching needs. rtnetlink(7) describes the messages.
//!
//! Only the attributes that are asked for are read, so those of a newer kernel cannot be in the way.

mod links;
mod tc;

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;

use rustix::io::{Errno, retry_on_intr};
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

pub(crate) use links::{Link, Route};
pub(super) use tc::{Filter, Qdisc, Side};

const HEADER: usize = 16;
const DUMP: i32 = libc::NLM_F_DUMP;
const CREATE: i32 = libc::NLM_F_CREATE | libc::NLM_F_EXCL;
/// A dump that the kernel says was disturbed by a change is repeated this often.
const MAX_ATTEMPTS: usize = 20;

pub(crate) struct Netlink {
    socket: OwnedFd,
    sequence: u32,
    buffer: Vec<u8>,
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn half_word(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// The value of the first attribute of this kind.
fn attribute(mut attributes: &[u8], wanted: u16) -> Option<&[u8]> {
    loop {
        let (length, kind) = (half_word(attributes, 0)?.into(), half_word(attributes, 2)?);
        let value = attributes.get(4..length)?;
        if kind & libc::NLA_TYPE_MASK as u16 == wanted {
            return Some(value);
        }
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}

fn text_attribute(attributes: &[u8], wanted: u16) -> String {
    let value = attribute(attributes, wanted).unwrap_or_default();
    String::from_utf8_lossy(value.strip_suffix(&[0]).unwrap_or(value)).into_owned()
}

fn put_attribute(message: &mut Vec<u8>, kind: u16, value: &[u8]) {
    message.extend(
        [4 + value.len() as u16, kind]
            .map(u16::to_ne_bytes)
            .concat(),
    );
    message.extend(value);
    message.resize(message.len().next_multiple_of(4), 0);
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let (family, flags) = (AddressFamily::NETLINK, SocketFlags::CLOEXEC);
        Ok(Self {
            socket: net::socket_with(family, SocketType::RAW, flags, None)?,
            sequence: 0,
            buffer: vec![0; 1 << 16],
        })
    }

    /// A socket for [`Self::wait_for_change`].
    pub fn listen() -> io::Result<Self> {
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_TC
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV6_ROUTE;
        let netlink = Self::open()?;
        net::bind(&netlink.socket, &SocketAddrNetlink::new(0, groups as u32))?;
        Ok(netlink)
    }

    /// Returns once an interface, an address, a route or a filter has changed.
    pub fn wait_for_change(&mut self) -> io::Result<()> {
        match self.receive() {
            Ok(_) | Err(Errno::NOBUFS) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn receive(&mut self) -> Result<&[u8], Errno> {
        let (length, _) =
            retry_on_intr(|| net::recv(&self.socket, &mut self.buffer[..], RecvFlags::empty()))?;
        Ok(&self.buffer[..length])
    }

    /// Returns the bodies of the replies.
    fn request(&mut self, kind: u16, flags: i32, body: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        for _ in 0..MAX_ATTEMPTS {
            self.sequence += 1;
            let flags = (flags | libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
            let message = [
                &((HEADER + body.len()) as u32).to_ne_bytes()[..],
                &kind.to_ne_bytes(),
                &flags.to_ne_bytes(),
                &self.sequence.to_ne_bytes(),
                &[0; 4],
                body,
            ];
            net::send(&self.socket, &message.concat(), SendFlags::empty())?;
            if let Some(replies) = self.replies()? {
                return Ok(replies);
            }
        }
        Err(io::Error::other("the interfaces keep changing"))
    }

    /// `None` if they may be incomplete.
    fn replies(&mut self) -> io::Result<Option<Vec<Vec<u8>>>> {
        let (sequence, mut replies, mut is_whole) = (self.sequence, Vec::new(), true);
        loop {
            let mut rest = self.receive()?;
            while let Some(length) = word(rest, 0) {
                let (message, length) = (rest, length as usize);
                let body = message.get(HEADER..length).ok_or(ErrorKind::InvalidData)?;
                rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
                if word(message, 8) != Some(sequence) {
                    continue;
                }
                let [kind, flags] = [4, 6].map(|at| i32::from(half_word(message, at).unwrap_or(0)));
                is_whole &= flags & libc::NLM_F_DUMP_INTR == 0;
                match (kind, word(body, 0).unwrap_or(0).cast_signed()) {
                    (libc::NLMSG_DONE | libc::NLMSG_ERROR, code @ ..0) => {
                        return Err(io::Error::from_raw_os_error(-code));
                    }
                    (libc::NLMSG_DONE | libc::NLMSG_ERROR, _) => {
                        return Ok(is_whole.then_some(replies));
                    }
                    _ => replies.push(body.to_vec()),
                }
            }
        }
    }
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_message(bytes: &[u8]) {
    let _ = (
        Link::of(bytes),
        links::own_address(bytes),
        Qdisc::of(bytes),
        Filter::of(bytes, Side::Ingress),
    );
}
