//! The totals over time, with their busiest seconds, for `top --timeline`.

use std::ops::Range;

use serde::Serialize;

use super::{Time, units};
use crate::sketch::{Measures, Traffic};
use crate::snapshot::{Measure, SECOND_NS, Seconds, SecondsTotal};

/// Beyond this, seconds are joined.
const MAX_SLOTS: u64 = 720;

/// All traffic of a slot of time. Its members, under these names, are JSON that programs rely on.
#[derive(Serialize)]
pub(crate) struct Slot {
    #[serde(flatten)]
    time: Time,
    #[serde(flatten)]
    total: Traffic,
    peak_packets: Peak,
    peak_bytes: Peak,
}

/// The second with most traffic, or the epoch if those are longer.
#[derive(Serialize)]
struct Peak {
    start: String,
    seconds: u64,
    amount: u64,
}

struct OpenSlot {
    seconds: Range<u64>,
    total: Traffic,
    /// In the order of [`Measure::BOTH`].
    peaks: [SecondsTotal; 2],
}

impl OpenSlot {
    fn add(&mut self, more: SecondsTotal) {
        self.seconds.end = self.seconds.end.max(more.end());
        self.total = self.total.plus(more.total);
        for (peak, by) in self.peaks.iter_mut().zip(Measure::BOTH) {
            let rate = |it: &SecondsTotal| by.of(it.total) as f64 / it.length as f64;
            if rate(&more) > rate(peak) {
                *peak = more;
            }
        }
    }

    fn close(self) -> Slot {
        let [peak_packets, peak_bytes] = Measure::BOTH.map(|by| {
            let SecondsTotal {
                start,
                length,
                total,
            } = self.peaks[by as usize];
            Peak {
                start: units::timestamp(start * SECOND_NS),
                seconds: length,
                amount: by.of(total),
            }
        });
        Slot {
            time: Time::between(self.seconds.start * SECOND_NS, self.seconds.end * SECOND_NS),
            total: self.total,
            peak_packets,
            peak_bytes,
        }
    }
}

/// The slots of the `seconds` that overlap `time_ns`.
pub(super) fn slots(seconds: &Seconds, time_ns: Range<u64>) -> Vec<Slot> {
    let wanted = time_ns.start / SECOND_NS..time_ns.end.div_ceil(SECOND_NS);
    let length = wanted
        .end
        .saturating_sub(wanted.start)
        .div_ceil(MAX_SLOTS)
        .max(1);
    let mut slots = Vec::<OpenSlot>::new();
    for it in (seconds.totals()).filter(|it| it.end() > wanted.start && it.start < wanted.end) {
        match slots.last_mut() {
            Some(slot) if slot.seconds.start / length == it.start / length => slot.add(it),
            _ => slots.push(OpenSlot {
                seconds: it.start..it.end(),
                total: it.total,
                peaks: [it; 2],
            }),
        }
    }
    slots.into_iter().map(OpenSlot::close).collect()
}
