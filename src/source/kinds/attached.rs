//! Interfaces with the kernel's program on them, as a source.

use std::error::Error;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::SnapshotSource;
use crate::capture::kernel::netlink::{Link, Netlink};
use crate::capture::kernel::{Attachment, Hook, Needs, Port, Programs};
use crate::snapshot::{Counts, Reception};
use crate::source::count::{Counter, Run};
use crate::source::downstream::Downstream;
use crate::sys::{Log, now_ns, process};

/// The time between two looks at whether the programs are still attached.
const CHECK_INTERVAL: Duration = Duration::from_millis(200);

/// What the interfaces receive, until `duration` has passed or a signal comes.
pub(super) struct AttachedInterfaces {
    names: Vec<String>,
    duration: Option<Duration>,
    stopping: Arc<AtomicBool>,
}

impl AttachedInterfaces {
    pub fn new(names: &[String], duration: Option<Duration>) -> Result<Self, String> {
        Ok(Self {
            names: names.to_vec(),
            duration,
            stopping: process::stopping()?,
        })
    }

    fn find(&self, netlink: &mut Netlink) -> Result<Vec<Link>, Box<dyn Error>> {
        let mut links = netlink.links()?;
        links.retain(|link| self.names.contains(&link.name));
        match (self.names.iter()).find(|&name| links.iter().all(|link| link.name != *name)) {
            Some(name) => Err(format!("there is no interface {name:?}").into()),
            None => Ok(links),
        }
    }
}

/// Says why counting cannot go on, if it cannot.
fn check(netlink: &mut Netlink, attached: &[(Link, Attachment)]) -> Result<(), Box<dyn Error>> {
    let present = netlink.links()?;
    for (Link { index, name, .. }, attachment) in attached {
        if present.iter().all(|link| link.index != *index) {
            return Err(format!("{name} has gone").into());
        } else if !attachment.is_in_place(netlink)? {
            return Err(format!("another program has removed our filter from {name}").into());
        }
    }
    Ok(())
}

impl SnapshotSource for AttachedInterfaces {
    fn has_packets(&self) -> bool {
        true
    }

    fn count_packets(
        &mut self,
        run: &Run<'_>,
        downstream: &mut Downstream<'_>,
    ) -> Result<Vec<String>, Box<dyn Error>> {
        let mut counter = Counter::new(run, |snapshot| downstream.send(snapshot));
        counter.prepare(&[run.number, now_ns(), 0])?;
        let mut netlink = Netlink::open()?;
        let links = self.find(&mut netlink)?;
        let (mut programs, mut reader) = Programs::load()?;
        reader.set_needs(Needs::of(run.options.record_form()));
        let mut attached = Vec::new();
        for link in links {
            let id = counter.add_port(&link.name);
            reader.ports.insert(link.index, Port { id, tunnel: None });
            let attachment = (programs.attach(&link, Hook::Port, link.is_in_datapath))
                .map_err(|cause| format!("cannot attach to {}: {cause}", link.name))?;
            attached.push((link, attachment));
        }
        let until = self.duration.map_or("; Ctrl-C ends it", |_| "");
        Log::default().say(format!("listening on {}{until}", self.names.join(", ")));

        let (start, mut checked, mut warnings) = (Instant::now(), Instant::now(), Vec::new());
        let mut drained_ns = now_ns();
        counter.advance(drained_ns)?;
        while !attached.is_empty() {
            if checked.elapsed() >= CHECK_INTERVAL {
                let failure = check(&mut netlink, &attached).err();
                warnings.extend(failure.map(|cause| format!("{cause}, so counting ended early")));
                checked = Instant::now();
            }
            let is_over = self.duration.is_some_and(|it| start.elapsed() >= it);
            if is_over || self.stopping.load(Relaxed) || !warnings.is_empty() {
                attached.clear();
            }
            let (shard, now_ns) = (counter.shard().ok_or("there is no shard")?, now_ns());
            let before = shard.packets();
            let rest = reader.drain(|batch| batch.count_into(shard));
            shard.adapt_now()?;
            if run.in_epochs && now_ns.saturating_sub(drained_ns) > run.options.epoch_ns() {
                let untimely = shard.packets() - before;
                let reception = Reception {
                    untimely,
                    ..Reception::default()
                };
                shard.add_counts(&Counts {
                    reception: (untimely > 0).then_some(reception),
                    ..Counts::default()
                });
            }
            drained_ns = now_ns;
            counter.advance(now_ns)?;
            std::thread::sleep(rest);
        }
        warnings.extend(counter.finish()?);
        Ok(warnings)
    }
}
