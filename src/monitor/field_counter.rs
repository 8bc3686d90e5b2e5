//! Counting for the monitors that need more of a frame than a key's fixed fields: `--tenants`, drops
//! and upcalls, the fields that have no fixed place, and filters with terms.

use std::borrow::BorrowMut;

use super::Options;
use super::key_queue::KeyQueue;
use super::tenants::{Sightings, TenantFrame};
use crate::packet::{
    Event, Field, Fields, Filter, FlowKey, Layout, Narrowing, NoNames, PacketId, Parsed, Slot,
};
use crate::sketch::{Error, Measures, Skipper, Traffic};

pub(super) struct FieldCounter {
    /// Of the keys that are passed on whole, which have the fields of `--distinct` too.
    layout: Layout,
    to_key: Narrowing,
    filter: Option<Filter>,
    inner: bool,
    tenants: bool,
    pub sightings: Option<Sightings>,
}

/// What is known of a frame beside its fields.
pub(super) struct Arrival {
    pub length: u32,
    pub port: u32,
    pub ids: [PacketId; 2],
}

impl FieldCounter {
    /// `None` if the monitor needs none.
    pub fn new(options: &Options) -> Result<Option<Box<Self>>, Error> {
        let (scope, fields) = (&options.scope, options.stored_fields());
        if !fields.has_slots() && !scope.filter.has_terms() {
            return Ok(None);
        }
        Ok(Some(Box::new(Self {
            layout: Layout::of(fields).or(Err(Error::Mismatch("fields")))?,
            to_key: Narrowing::new(fields, scope.stored_key()),
            filter: Some(scope.filter.clone()).filter(|it| !it.matches_all()),
            inner: scope.inner,
            tenants: scope.tenants,
            sightings: scope.has_senders().then(Sightings::new),
        })))
    }

    pub fn opens_tunnels(&self) -> bool {
        self.inner || self.tenants
    }

    /// Counts a frame in the totals, and in the sketches if it is picked. Returns what it weighs.
    /// `ids` are those of its outer and its inner packet. Unless the totals need that, a frame that
    /// is skipped is not parsed.
    #[inline(always)]
    pub fn count<P: BorrowMut<Parsed>>(
        &mut self,
        parse: impl FnOnce() -> P,
        Arrival { length, port, ids }: Arrival,
        skipper: Option<&mut Skipper>,
        queue: &mut KeyQueue,
    ) -> Traffic {
        let Some(sightings) = &mut self.sightings else {
            if let packets @ 1.. = queue.pick(length, skipper) {
                let (mut parsed, weight) = (parse(), Traffic::frame(length).times(packets));
                let fields = parsed.borrow_mut().keyed(self.inner);
                fields.key = fields.key.with(Field::Port, port.into());
                self.count_picked(fields, ids[usize::from(self.inner)], weight, queue);
            }
            return Traffic::frame(length);
        };
        let mut parsed = parse();
        let TenantFrame { traffic, is_opened } =
            sightings.see(parsed.borrow_mut(), Traffic::frame(length), port);
        let fields = parsed.borrow_mut().keyed(is_opened);
        let (length, mut id) = (traffic.bytes as u32, ids[usize::from(is_opened)]);
        if !fields.key.is_ip() {
            queue.counts.not_ip = queue.counts.not_ip.plus(traffic);
            id = queue.made_up_id(length);
        }
        if let packets @ 1.. = queue.pick(length, skipper) {
            // Two tenants may send the same bytes, and two hosts' copies are told apart by origin.
            id.identity ^= fields.slot(Slot::Sender);
            fields.key = fields.key.with(Field::Port, port.into());
            self.enqueue(fields, id, traffic.times(packets), queue);
        }
        traffic
    }

    /// Counts packets that all have these fields, but not in the totals. Returns what they weigh.
    pub fn count_sum(
        &mut self,
        mut parsed: Parsed,
        port: u32,
        traffic: Traffic,
        queue: &mut KeyQueue,
    ) -> Traffic {
        let TenantFrame { traffic, is_opened } = match &mut self.sightings {
            Some(sightings) => sightings.see(&mut parsed, traffic, port),
            None => TenantFrame {
                traffic,
                is_opened: self.inner,
            },
        };
        let fields = parsed.keyed(is_opened);
        fields.key = fields.key.with(Field::Port, port.into());
        self.count_picked(fields, PacketId::default(), traffic, queue);
        traffic
    }

    /// Counts a frame that stands for `weight`, and is in the totals already.
    #[inline(always)]
    pub fn count_picked(
        &mut self,
        fields: &Fields,
        id: PacketId,
        weight: Traffic,
        queue: &mut KeyQueue,
    ) {
        if let Some(id) = queue.admit(&fields.key, id, weight) {
            self.enqueue(fields, id, weight, queue);
        }
    }

    /// The same for a frame of a drop or an upcall.
    pub fn count_event(
        &mut self,
        parsed: &mut Parsed,
        event: &Event,
        weight: Traffic,
        queue: &mut KeyQueue,
    ) {
        let Some(sightings) = &mut self.sightings else {
            return;
        };
        (event.tunnel.iter()).for_each(|tunnel| tunnel.put_around(parsed));
        let is_opened = match self.tenants {
            true => sightings.see_event(parsed, event.site),
            false => self.inner || event.tunnel.is_some(),
        };
        let fields = parsed.keyed(is_opened);
        if !self.tenants {
            sightings.see_site(fields, event.site);
        }
        event.site.add_to(fields);
        if !fields.key.is_ip() {
            queue.counts.not_ip = queue.counts.not_ip.plus(weight);
        }
        let id = queue.made_up_id(weight.bytes.try_into().unwrap_or(u32::MAX));
        self.enqueue(fields, id, weight, queue);
    }

    #[inline(always)]
    fn enqueue(&self, fields: &Fields, id: PacketId, weight: Traffic, queue: &mut KeyQueue) {
        let matches = self
            .filter
            .as_ref()
            .is_none_or(|filter| match &self.sightings {
                Some(sightings) => filter.matches(fields, sightings),
                None => filter.matches(fields, &NoNames),
            });
        if matches {
            self.enqueue_packed(self.layout.pack(fields), id, weight, queue);
        }
    }

    /// For a key that has passed the filter, and has its fields in their places.
    #[inline(always)]
    pub fn enqueue_packed(
        &self,
        whole: FlowKey,
        id: PacketId,
        weight: Traffic,
        queue: &mut KeyQueue,
    ) {
        queue.put_id(whole, id);
        queue.push(self.to_key.apply(whole), weight);
    }
}
