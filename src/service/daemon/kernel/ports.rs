//! Keeps a program on each interface of a plan, and on no other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::doubts::Doubt;
use super::feed::Feed;
use super::plan::{Place, Plan, Target};
use crate::capture::kernel::netlink::{Link, Netlink};
use crate::capture::kernel::{Attachment, Hook, POLICING_TIME, Port, Programs};
use crate::switch::Switch;
use crate::sys::{Log, lock, now_ns};

/// A failed attempt may itself change the interface, which would prompt the next one at once.
pub(super) const RETRY_DELAY: Duration = Duration::from_secs(10);

struct Attached {
    target: Target,
    attachment: Attachment,
}

/// What answers must say while the target has no program.
fn doubt_without(target: &Target) -> Doubt {
    match target.hook {
        Hook::Delivery => Doubt::TunnelsTwice,
        _ => Doubt::UncountedPort(target.link.name.clone()),
    }
}

pub(super) struct Ports {
    attached: BTreeMap<Place, Attached>,
    /// The ports whose qdisc OVS may be making anew, and since when.
    waiting: BTreeMap<Place, Instant>,
    /// When and why attaching failed.
    failed: BTreeMap<Place, (Instant, String)>,
    programs: Programs,
    switch: Arc<Switch>,
    feed: Arc<Feed>,
}

impl Ports {
    pub fn new(programs: Programs, switch: Arc<Switch>, feed: Arc<Feed>) -> Self {
        Self {
            attached: BTreeMap::new(),
            waiting: BTreeMap::new(),
            failed: BTreeMap::new(),
            programs,
            switch,
            feed,
        }
    }

    /// Returns how soon to call it again, if something is left to do.
    pub fn follow(
        &mut self,
        plan: &Plan,
        netlink: &mut Netlink,
    ) -> Result<Option<Duration>, String> {
        self.programs.set_facts(plan.facts.iter().copied())?;
        let elsewhere = |name: &String| {
            (
                name.clone(),
                "it is in another network namespace".to_owned(),
            )
        };
        let mut uncounted = BTreeMap::from_iter(plan.elsewhere.iter().map(elsewhere));
        (self.waiting).retain(|_, since| since.elapsed() < POLICING_TIME);
        (self.failed).retain(|_, (when, _)| when.elapsed() < RETRY_DELAY);
        // A port that this takes off stays off for this call, so its gap is reported.
        self.detach_the_outdated(plan, netlink);
        let mut doubts = Vec::from_iter(plan.elsewhere.iter().cloned().map(Doubt::UncountedPort));
        doubts.extend(plan.has_hidden_tunnels.then_some(Doubt::TunnelsTwice));
        for (&place, target) in &plan.targets {
            if let Err(cause) = self.keep_attached(place, target, netlink) {
                let doubt = doubt_without(target);
                if let Doubt::UncountedPort(name) = &doubt {
                    uncounted.insert(name.clone(), cause);
                }
                doubts.push(doubt);
            }
        }
        lock(&self.feed.doubts).set_lasting(doubts.into_iter(), now_ns());
        self.report(uncounted);
        Ok((!self.waiting.is_empty()).then_some(POLICING_TIME))
    }

    /// An interface that has just gone is no failure.
    fn keep_attached(
        &mut self,
        place: Place,
        target: &Target,
        netlink: &mut Netlink,
    ) -> Result<(), String> {
        let exists = |links: Vec<Link>| links.iter().any(|it| it.index == target.link.index);
        if self.waiting.contains_key(&place) {
            return Err("its qdisc is being replaced, as OVS does to police it".to_owned());
        } else if let Some((_, cause)) = self.failed.get(&place) {
            return Err(cause.clone());
        } else if !self.attached.contains_key(&place)
            && let Err(cause) = self.attach(place, target)
            && netlink.links().is_ok_and(exists)
        {
            self.failed.insert(place, (Instant::now(), cause.clone()));
            return Err(cause);
        }
        Ok(())
    }

    fn detach_the_outdated(&mut self, plan: &Plan, netlink: &mut Netlink) {
        for (place, port) in std::mem::take(&mut self.attached).into_iter().rev() {
            let Attached { target, attachment } = &port;
            match (plan.targets.get(&place)).filter(|it| it.link.name == target.link.name) {
                None => self.detach(port),
                Some(wanted)
                    if (attachment.is_a_filter() && wanted.is_policed != target.is_policed)
                        || !attachment.is_in_place(netlink).unwrap_or(true) =>
                {
                    // An epoch may end while the other ports are checked.
                    lock(&self.feed.doubts).begin(doubt_without(target));
                    self.detach(port);
                    self.waiting.insert(place, Instant::now());
                }
                Some(_) => drop(self.attached.insert(place, port)),
            }
        }
    }

    fn attach(&mut self, place: Place, target: &Target) -> Result<(), String> {
        let Target {
            link,
            hook,
            tunnel,
            is_policed,
        } = target;
        if *hook != Hook::Delivery {
            let port = Port {
                id: self.switch.add_port(&link.name),
                tunnel: *tunnel,
            };
            (self.feed).with_reader(|reader| reader.ports.insert(link.index, port));
        }
        let attached = Attached {
            attachment: self.programs.attach(link, *hook, *is_policed)?,
            target: target.clone(),
        };
        self.attached.insert(place, attached);
        Ok(())
    }

    fn detach(&mut self, Attached { target, attachment }: Attached) {
        drop(attachment);
        if target.hook == Hook::Delivery {
            return;
        }
        self.feed.count();
        self.feed
            .with_reader(|reader| reader.ports.remove(&target.link.index));
        self.switch.remove_port(&target.link.name);
    }

    fn report(&self, uncounted: BTreeMap<String, String>) {
        let mut status = lock(&self.feed.status);
        for (name, cause) in &uncounted {
            if status.uncounted_ports.get(name) != Some(cause) {
                Log::default().say(format!(
                    "warning: the port {name:?} is not counted: {cause}"
                ));
            }
        }
        let counting = (self.attached.values()).filter(|it| it.target.hook != Hook::Delivery);
        status.ports = counting.map(|it| it.target.link.name.clone()).collect();
        (status.method, status.uncounted_ports) = (self.programs.method(), uncounted);
    }
}
