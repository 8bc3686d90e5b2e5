//! What a reader should know about the packets of a capture.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::capture::Packet;
use crate::packet::describe_unkeyed;
use crate::query::units;

/// Unkeyed frames are described if they are at least one in this many.
const MANY_UNKEYED: u64 = 10;
/// Beyond the first so many unkeyed frames, only one in `LOOK_EVERY` is looked at.
const LOOKED_AT_FIRST: u64 = 10_000;
const LOOK_EVERY: u64 = 61;
const MAX_KINDS: usize = 256;
const NAMED_KINDS: usize = 3;

#[derive(Default)]
pub(super) struct CaptureNotes {
    packets: u64,
    /// In a capture of all interfaces: those that the host received, and those that it sent.
    directions: [u64; 2],
    unkeyed: u64,
    /// How many of the unkeyed frames are of each kind.
    kinds: BTreeMap<String, u64>,
}

impl CaptureNotes {
    #[inline]
    pub fn add(&mut self, packet: &Packet<'_>) {
        self.packets += 1;
        if let Some(was_sent) = packet.was_sent() {
            self.directions[usize::from(was_sent)] += 1;
        }
    }

    /// Adds a frame without a key that stands for `weight` like it.
    pub fn add_unkeyed(&mut self, packet: &Packet<'_>, inner: bool, weight: u64) {
        self.unkeyed += weight;
        let weight = match self.unkeyed {
            _ if weight > 1 => weight,
            ..=LOOKED_AT_FIRST => 1,
            count if count.is_multiple_of(LOOK_EVERY) => LOOK_EVERY,
            _ => return,
        };
        let kind = describe_unkeyed(packet.bytes, packet.link, inner);
        if self.kinds.len() < MAX_KINDS || self.kinds.contains_key(&kind) {
            *self.kinds.entry(kind).or_default() += weight;
        }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.about_directions()
            .into_iter()
            .chain(self.about_unkeyed())
    }

    fn about_directions(&self) -> Option<String> {
        let [received, sent] = self.directions.map(units::count);
        (!self.directions.contains(&0)).then(|| {
            format!(
                "the host received {received} of its packets and sent {sent}, so one that it \
                 forwarded counts twice; --direction in or out takes one side"
            )
        })
    }

    fn about_unkeyed(&self) -> Option<String> {
        let mut kinds = Vec::from_iter(&self.kinds);
        kinds.sort_by_key(|&(_, count)| Reverse(count));
        let share = |count: u64| units::share(count.min(self.packets), self.packets);
        let named = kinds
            .iter()
            .take(NAMED_KINDS)
            .map(|&(kind, &count)| format!("{} {kind}", share(count)));
        (self.unkeyed > 0 && self.unkeyed >= self.packets.div_ceil(MANY_UNKEYED)).then(|| {
            let named = Vec::from_iter(named).join("; ");
            format!(
                "{} of the frames are unkeyed, and in no flow: {named}",
                share(self.unkeyed)
            )
        })
    }
}
