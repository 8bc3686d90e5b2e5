//! A shard's ways in for a monitor that has a [`FieldCounter`](crate::monitor::field_counter::FieldCounter).

use std::sync::Arc;

use super::Shard;
use crate::monitor::field_counter::Arrival;
use crate::monitor::tenants::{Directory, Sightings};
use crate::packet::record::{RecordBatch, read_parsed};
use crate::packet::{Frame, Frames, Link, Parsed};
use crate::sketch::{Measures, Traffic};

impl Shard {
    #[inline(never)]
    pub(super) fn observe_fields(&mut self, frames: impl Frames, link: Link, port: u32) {
        let (Some(fields), queue) = (&mut self.fields, &mut self.queue) else {
            return;
        };
        (queue.destination.sketches().iter_mut()).for_each(|it| it.note_batch(frames.count()));
        let (opens, mut traffic) = (fields.opens_tunnels(), Traffic::default());
        for frame in frames.each() {
            let ids = [false, true].map(|inner| queue.id_of(&frame, link, inner));
            let (parse, length) = (|| Parsed::of(frame.bytes(), link, opens), frame.length());
            traffic = traffic.plus(fields.count(
                parse,
                Arrival { length, port, ids },
                self.skipper.as_mut(),
                queue,
            ));
        }
        self.note_time(traffic);
        self.end_visit();
    }

    #[inline(never)]
    pub(super) fn observe_fields_of_records(&mut self, batch: &RecordBatch<'_>) {
        let (Some(fields), queue) = (&mut self.fields, &mut self.queue) else {
            return;
        };
        let (hasher, mut traffic) = (queue.id_hasher().copied(), Traffic::default());
        read_parsed(
            batch,
            hasher.as_ref(),
            #[inline(always)]
            |parsed, length, ids| {
                let (arrival, skipper) = (
                    Arrival {
                        length,
                        port: batch.port,
                        ids,
                    },
                    self.skipper.as_mut(),
                );
                traffic = traffic.plus(fields.count(|| parsed, arrival, skipper, queue));
            },
        );
        self.note_time(traffic);
    }

    /// Says where to look up whose a frame is, until the shard is emptied.
    pub fn consult(&mut self, directory: &Arc<Directory>) {
        if let Some(sightings) = self.sightings() {
            sightings.consult(Arc::clone(directory));
        }
    }

    /// For a shard that has counted nothing, and so is not emptied.
    pub fn stop_consulting(&mut self) {
        self.sightings().map(Sightings::drain);
    }

    pub(super) fn sightings(&mut self) -> Option<&mut Sightings> {
        self.fields.as_mut()?.sightings.as_mut()
    }
}
