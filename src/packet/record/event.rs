//! The words that come before the records of a drop or an upcall.
//!
//! The first has the output port, the reason and the point, and says whether the switch took the
//! frames from a tunnel. If it did, six more words hold that tunnel's headers.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::RecordBatch;
use crate::packet::{Event, Point, Reason, RemovedTunnel, Site};

pub(crate) const MAX_EVENT: usize = 7;

const REASON_SHIFT: u32 = 32;
const UPCALL: u64 = 1 << 40;
const HAS_TUNNEL: u64 = 1 << 41;

/// Returns how many words it took.
#[inline(always)]
pub(crate) fn write_event(event: &Event, out: &[AtomicU64]) -> usize {
    let mut first = u64::from(event.site.out_port) | u64::from(event.site.reason.0) << REASON_SHIFT;
    if event.at == Point::Upcall {
        first |= UPCALL;
    }
    if let Some(tunnel) = &event.tunnel {
        first |= HAS_TUNNEL;
        let words = [
            (tunnel.src >> 64) as u64,
            tunnel.src as u64,
            (tunnel.dst >> 64) as u64,
            tunnel.dst as u64,
            u64::from(tunnel.udp_port) << 32 | u64::from(tunnel.vni),
            u64::from_ne_bytes(tunnel.option),
        ];
        (out[1..MAX_EVENT].iter().zip(words)).for_each(|(place, word)| place.store(word, Relaxed));
    }
    out[0].store(first, Relaxed);
    event_words(&out[0])
}

/// How many words the event takes that starts with this one.
#[inline(always)]
pub(crate) fn event_words(first: &AtomicU64) -> usize {
    match first.load(Relaxed) & HAS_TUNNEL {
        0 => 1,
        _ => MAX_EVENT,
    }
}

impl RecordBatch<'_> {
    #[inline(always)]
    pub fn point(&self) -> Point {
        match self.event.first() {
            None => Point::Receive,
            Some(first) if first.load(Relaxed) & UPCALL == 0 => Point::Drop,
            Some(_) => Point::Upcall,
        }
    }

    /// `None` if the frames were received.
    pub fn event(&self) -> Option<Event> {
        let (first, rest) = self.event.split_first()?;
        let first = first.load(Relaxed);
        let tunnel = rest.first_chunk().map(|words| {
            let [a, b, c, d, transport, option] = words.each_ref().map(|word| word.load(Relaxed));
            RemovedTunnel {
                src: u128::from(a) << 64 | u128::from(b),
                dst: u128::from(c) << 64 | u128::from(d),
                udp_port: (transport >> 32) as u16,
                vni: transport as u32,
                option: option.to_ne_bytes(),
            }
        });
        Some(Event {
            at: self.point(),
            site: Site {
                port: self.port,
                reason: Reason((first >> REASON_SHIFT) as u8),
                out_port: first as u32,
            },
            tunnel,
        })
    }
}
