//! Link-type numbers, which pcap and pcapng share.

use super::CaptureError;
use crate::packet::Link;

/// `link_names::SUPPORTED` lists these numbers for the user.
#[inline]
pub(super) fn from_number(number: u16) -> Result<Link, CaptureError> {
    match number {
        1 => Ok(Link::Ethernet),
        12 | 14 | 101 | 228 | 229 => Ok(Link::RawIp),
        0 | 108 => Ok(Link::Loopback),
        113 => Ok(Link::LinuxCooked),
        276 => Ok(Link::LinuxCooked2),
        _ => Err(CaptureError::UnsupportedLink(number)),
    }
}
