//! What a reader has taken from the kernel, ready for any number of shards.

use std::ops::Range;

use super::record::{Port, Record};
use crate::monitor::Shard;
use crate::packet::Link;
use crate::sketch::{Measures, Traffic};

/// The frames that a shard is given at once.
const CHUNK: usize = 64;

#[derive(Default)]
pub(crate) struct Batch {
    bytes: Vec<u8>,
    frames: Vec<Item>,
    /// The flows of the kernel's tables.
    sums: Vec<Item>,
    /// What is in neither, and the ports that it may have come by.
    pub(super) lost: Vec<(Traffic, Vec<u32>)>,
    /// The most of that which any one five-tuple has.
    pub(super) lost_of_one_flow: Traffic,
}

#[derive(Clone)]
struct Item {
    port: u32,
    /// With the headers of a tunnel that the kernel has ended.
    bytes: Range<usize>,
    overhead: usize,
    traffic: Traffic,
    time_ns: u64,
}

impl Batch {
    pub(super) fn len(&self) -> usize {
        self.frames.len() + self.sums.len() + self.lost.len()
    }

    /// Returns where its ports are too.
    fn item(&mut self, record: &Record<'_>, port: Port) -> (Item, usize) {
        let start = self.bytes.len();
        let rebuilt = record.rebuild(port, &mut self.bytes);
        let item = Item {
            port: port.id,
            bytes: start..self.bytes.len(),
            overhead: rebuilt.frame - start,
            traffic: record.traffic,
            time_ns: 0,
        };
        (item, rebuilt.transport.saturating_sub(start))
    }

    /// A packet that the kernel merged is split again. Its segments' lengths are made alike, and
    /// their sequence numbers different, so that none is taken for a copy of another.
    pub(super) fn add_packet(&mut self, record: &Record<'_>, port: Port, time_ns: u64) {
        let (mut item, transport) = self.item(record, port);
        let Traffic { packets, mut bytes } = item.traffic;
        item.time_ns = time_ns;
        for left in (2..=packets).rev() {
            let start = self.bytes.len();
            self.bytes.extend_from_within(item.bytes.clone());
            let sequence = self
                .bytes
                .get_mut(start + transport + 4..)
                .unwrap_or_default();
            (sequence.iter_mut().zip((left as u16).to_be_bytes())).for_each(|(to, by)| *to ^= by);
            self.frames.push(Item {
                bytes: start..self.bytes.len(),
                traffic: Traffic::frame((bytes / left) as u32),
                ..item
            });
            bytes -= bytes / left;
        }
        item.traffic = Traffic::frame(bytes as u32);
        self.frames.push(item);
    }

    pub(super) fn add_sum(&mut self, record: &Record<'_>, port: Port, traffic: Traffic) {
        let (item, _) = self.item(record, port);
        self.sums.push(Item { traffic, ..item });
    }

    /// Passes on what there is, and starts anew.
    pub(super) fn flush(&mut self, each: &mut dyn FnMut(&Self)) {
        if self.len() > 0 {
            if self.frames.first().is_some_and(|first| first.time_ns > 0) {
                self.frames.sort_by_key(|item| item.time_ns);
            }
            each(self);
        }
        self.bytes.clear();
        self.frames.clear();
        self.sums.clear();
        self.lost.clear();
        self.lost_of_one_flow = Traffic::default();
    }

    /// A tunnel's frame is shown with its headers only to a monitor that takes those off again.
    pub fn count_into(&self, shard: &mut Shard) {
        let scope = &shard.options().scope;
        let (opens, takes_off) = (scope.inner || scope.tenants, scope.tenants);
        let view = |item: &Item| {
            let start = item.bytes.start + if opens { 0 } else { item.overhead };
            let more = if takes_off { item.overhead as u64 } else { 0 };
            let bytes = item.traffic.bytes + more * item.traffic.packets;
            (&self.bytes[start..item.bytes.end], bytes)
        };
        let together = |a: &Item, b: &Item| (a.port, a.time_ns) == (b.port, b.time_ns);
        let mut frames = [(&[][..], 0); CHUNK];
        for items in self
            .frames
            .chunk_by(together)
            .flat_map(|it| it.chunks(CHUNK))
        {
            for (frame, (bytes, length)) in frames.iter_mut().zip(items.iter().map(view)) {
                *frame = (bytes, length as u32);
            }
            shard.set_time(items[0].time_ns);
            shard.observe(&frames[..items.len()], Link::Ethernet, items[0].port);
        }
        self.count_overflow(shard, view);
    }

    fn count_overflow<'a>(&self, shard: &mut Shard, view: impl Fn(&Item) -> (&'a [u8], u64)) {
        let takes_sums = shard.takes_sums();
        for item in &self.sums {
            if takes_sums {
                let (frame, bytes) = view(item);
                let packets = item.traffic.packets;
                shard.observe_sum(frame, item.port, Traffic { packets, bytes });
            } else {
                shard.observe_overflow(item.traffic, &[item.port]);
            }
        }
        let lost =
            (self.lost.iter()).map(|(traffic, ports)| shard.observe_overflow(*traffic, ports));
        let lost = lost.fold(Traffic::default(), Traffic::plus);
        shard.note_spread(lost.minus(self.lost_of_one_flow));
    }
}
