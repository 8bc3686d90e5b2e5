//! A live interface as a source.

use std::error::Error;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clap::Args;

use super::count::{Counter, Run};
use crate::capture::live::{Interface, Received, Wanted};
use crate::monitor::parse_duration;
use crate::snapshot::{Counts, Reception, Snapshot};
use crate::sys::{Log, now_ns};

#[derive(Args, Clone, Default)]
pub(crate) struct LiveArgs {
    /// Count a live interface, such as a mirror port, until --duration has passed or Ctrl-C
    #[arg(long, value_name = "NAME", conflicts_with_all = ["sources", "since", "until"])]
    pub interface: Option<String>,

    /// How long to count --interface
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "interface", conflicts_with = "sources")]
    pub duration: Option<Duration>,
}

/// As [`super::count::count`], for what passes an interface from now on.
pub(crate) fn count(
    (name, duration): (&str, Option<Duration>),
    stopping: &AtomicBool,
    run: &Run<'_>,
    each: impl FnMut(Snapshot) -> Result<(), String>,
) -> Result<Vec<String>, Box<dyn Error>> {
    let mut counter = Counter::new(run, each);
    counter.prepare(&[run.number, now_ns(), 0])?;
    let mut interface = Interface::open(name, Wanted::Headers)?;
    let start_ns = now_ns();
    let length_ns = duration.map_or(u64::MAX, |it| it.as_nanos().try_into().unwrap_or(u64::MAX));
    let (mut end_ns, mut warnings) = (start_ns.saturating_add(length_ns), Vec::new());
    let until = duration.map_or("; Ctrl-C ends it", |_| "");
    Log::default().say(format!("listening on {name}{until}"));
    counter.advance(start_ns)?;
    let mut is_last_turn = false;
    while !is_last_turn {
        is_last_turn = stopping.load(Relaxed) || now_ns() >= end_ns;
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
            if outcome.is_ok() && packet.time_ns.is_some_and(|it| it < end_ns) {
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
    counter.finish()?;
    Ok(warnings)
}
