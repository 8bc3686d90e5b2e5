//! A live interface as a source.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::SnapshotSource;
use crate::capture::live::{Interface, Received, Wanted};
use crate::snapshot::{Counts, Reception};
use crate::source::count::{Counter, Run};
use crate::source::downstream::Downstream;
use crate::sys::{Log, now_ns, process};

/// The packets that pass an interface, until `duration` has passed or a signal comes.
pub(super) struct LiveInterface {
    name: String,
    duration: Option<Duration>,
    stopping: Arc<AtomicBool>,
}

impl LiveInterface {
    pub fn new(name: &str, duration: Option<Duration>) -> Result<Self, String> {
        Ok(Self {
            name: name.to_owned(),
            duration,
            stopping: process::stopping()?,
        })
    }
}

impl SnapshotSource for LiveInterface {
    fn has_packets(&self) -> bool {
        true
    }

    fn count_packets(
        &mut self,
        run: &Run<'_>,
        downstream: &mut Downstream<'_>,
    ) -> Result<Vec<String>, Box<dyn Error>> {
        let (name, duration) = (&self.name, self.duration);
        let mut counter = Counter::new(run, |snapshot| downstream.send(snapshot));
        counter.prepare(&[run.number, now_ns(), 0])?;
        let mut interface = Interface::open(name, Wanted::Headers)?;
        let start_ns = now_ns();
        let length_ns =
            duration.map_or(u64::MAX, |it| it.as_nanos().try_into().unwrap_or(u64::MAX));
        let (mut end_ns, mut warnings) = (start_ns.saturating_add(length_ns), Vec::new());
        let until = duration.map_or("; Ctrl-C ends it", |_| "");
        Log::default().say(format!("listening on {name}{until}"));
        counter.advance(start_ns)?;
        let mut is_last_turn = false;
        while !is_last_turn {
            is_last_turn = self.stopping.load(Relaxed) || now_ns() >= end_ns;
            if let Err(error) = interface.wait() {
                warnings.push(format!("{error}, so counting ended early"));
                is_last_turn = true;
            }
            if is_last_turn {
                end_ns = end_ns.min(now_ns());
                interface.settle();
            }
            let (mut outcome, mut frames) = (Ok(()), 0);
            interface.receive(|Received { packet, .. }| {
                if outcome.is_ok() && packet.time_ns.is_some_and(|time_ns| time_ns < end_ns) {
                    (outcome, frames) = (counter.packet(packet), frames + 1);
                }
            });
            outcome?;
            let reception = Reception {
                frames,
                kernel_drops: interface.drops()?,
                ..Reception::default()
            };
            let mut counts = Counts {
                reception: Some(reception),
                longest_frame: interface.longest_frame(),
                ..Counts::default()
            };
            counts.lose(reception.kernel_drops, interface.seen());
            counter.add_counts(&counts);
        }
        counter.cover(end_ns);
        warnings.extend(counter.finish()?);
        Ok(warnings)
    }
}
