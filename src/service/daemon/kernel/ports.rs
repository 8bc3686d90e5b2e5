//! Keeps a program on each interface of a plan, and on no other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::feed::Feed;
use super::plan::{Plan, Target};
use crate::capture::kernel::netlink::Netlink;
use crate::capture::kernel::{Attachment, POLICING_TIME, Port, Programs};
use crate::switch::Switch;
use crate::sys::{Log, lock, now_ns};

/// A failed attempt may itself change the interface, which would prompt the next one at once.
pub(super) const RETRY_DELAY: Duration = Duration::from_secs(10);
/// A gap is remembered for longer than any epoch lasts.
const GAP_KEPT_NS: u64 = 2 * 3600 * 1_000_000_000;

struct Attached {
    target: Target,
    attachment: Attachment,
}

pub(super) struct Ports {
    /// By index.
    attached: BTreeMap<u32, Attached>,
    /// The ports whose qdisc OVS may be making anew, and since when.
    waiting: BTreeMap<u32, Instant>,
    /// When and why attaching failed.
    failed: BTreeMap<u32, (Instant, String)>,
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
        self.detach_the_outdated(plan, netlink);
        (self.waiting).retain(|_, since| since.elapsed() < POLICING_TIME);
        (self.failed).retain(|_, (when, _)| when.elapsed() < RETRY_DELAY);
        for (index, target) in &plan.targets {
            if self.waiting.contains_key(index) {
                let cause = "its qdisc is being replaced, as OVS does to police it";
                uncounted.insert(target.link.name.clone(), cause.to_owned());
            } else if let Some((_, cause)) = self.failed.get(index) {
                uncounted.insert(target.link.name.clone(), cause.clone());
            } else if !self.attached.contains_key(index)
                && let Err(cause) = self.attach(target)
                && netlink
                    .links()
                    .is_ok_and(|links| links.iter().any(|it| it.index == *index))
            {
                self.failed.insert(*index, (Instant::now(), cause.clone()));
                uncounted.insert(target.link.name.clone(), cause);
            }
        }
        self.report(uncounted);
        Ok((!self.waiting.is_empty()).then_some(POLICING_TIME))
    }

    fn detach_the_outdated(&mut self, plan: &Plan, netlink: &mut Netlink) {
        for (index, port) in std::mem::take(&mut self.attached) {
            let Attached { target, attachment } = &port;
            let is_same =
                |it: &&Target| (it.hook, &it.link.name) == (target.hook, &target.link.name);
            match plan.targets.get(&index).filter(is_same) {
                None => self.detach(port),
                Some(wanted)
                    if (attachment.is_a_filter() && wanted.is_policed != target.is_policed)
                        || !attachment.is_in_place(netlink).unwrap_or(true) =>
                {
                    self.detach(port);
                    self.waiting.insert(index, Instant::now());
                }
                Some(_) => drop(self.attached.insert(index, port)),
            }
        }
    }

    fn attach(&mut self, target: &Target) -> Result<(), String> {
        let Target {
            link,
            hook,
            tunnel,
            is_policed,
        } = target;
        let port = Port {
            id: self.switch.add_port(&link.name),
            tunnel: *tunnel,
        };
        self.feed
            .with_reader(|reader| reader.ports.insert(link.index, port));
        let attached = Attached {
            attachment: self.programs.attach(link, *hook, *is_policed)?,
            target: target.clone(),
        };
        self.attached.insert(link.index, attached);
        Ok(())
    }

    fn detach(&mut self, Attached { target, attachment }: Attached) {
        drop(attachment);
        self.feed.count();
        self.feed
            .with_reader(|reader| reader.ports.remove(&target.link.index));
        self.switch.remove_port(&target.link.name);
    }

    fn report(&self, uncounted: BTreeMap<String, String>) {
        let (mut gaps, now_ns) = (lock(&self.feed.gaps), now_ns());
        gaps.values_mut()
            .for_each(|until_ns| *until_ns = now_ns.min(*until_ns));
        gaps.retain(|_, until_ns| now_ns - *until_ns < GAP_KEPT_NS);
        gaps.extend(uncounted.keys().map(|name| (name.clone(), u64::MAX)));
        drop(gaps);
        let mut status = lock(&self.feed.status);
        for (name, cause) in &uncounted {
            if status.uncounted_ports.get(name) != Some(cause) {
                Log::default().say(format!(
                    "warning: the port {name:?} is not counted: {cause}"
                ));
            }
        }
        let names = self.attached.values().map(|it| it.target.link.name.clone());
        status.ports = names.collect();
        (status.method, status.uncounted_ports) = (self.programs.method(), uncounted);
    }
}
