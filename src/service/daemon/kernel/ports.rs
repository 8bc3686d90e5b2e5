//! Keeps a program on each interface of a plan, and on no other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::feed::Feed;
use super::plan::{Plan, Target};
use crate::capture::kernel::netlink::Netlink;
use crate::capture::kernel::{Attachment, Port, Programs};
use crate::switch::Switch;
use crate::sys::{Log, lock, now_ns};

/// OVS changes a port's policing by making its qdisc anew, and fails if another is made in between.
/// So a filter that has gone is put back only after this long.
const FILTER_DELAY: Duration = Duration::from_millis(200);
/// A gap is remembered for longer than any epoch lasts.
const GAP_KEPT_NS: u64 = 2 * 3600 * 1_000_000_000;

struct Attached {
    target: Target,
    attachment: Attachment,
    missing_since: Option<Instant>,
}

pub(super) struct Ports {
    /// By index.
    attached: BTreeMap<u32, Attached>,
    programs: Programs,
    switch: Arc<Switch>,
    feed: Arc<Feed>,
}

impl Ports {
    pub fn new(programs: Programs, switch: Arc<Switch>, feed: Arc<Feed>) -> Self {
        Self {
            attached: BTreeMap::new(),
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
        let mut again = None;
        for (index, mut port) in std::mem::take(&mut self.attached) {
            let is_same = |it: &Target| {
                (it.hook, &it.link.name) == (port.target.hook, &port.target.link.name)
            };
            if !plan.targets.get(&index).is_some_and(is_same) {
                self.detach(port);
                continue;
            }
            if !port.attachment.is_in_place(netlink).unwrap_or(true) {
                if port
                    .missing_since
                    .get_or_insert_with(Instant::now)
                    .elapsed()
                    >= FILTER_DELAY
                {
                    continue;
                }
                let cause = "its qdisc was replaced, as OVS does to change its policing";
                uncounted.insert(port.target.link.name.clone(), cause.to_owned());
                again = Some(FILTER_DELAY);
            }
            self.attached.insert(index, port);
        }
        for (index, target) in &plan.targets {
            if !self.attached.contains_key(index)
                && let Err(cause) = self.attach(target)
                && netlink
                    .links()
                    .is_ok_and(|links| links.iter().any(|it| it.index == *index))
            {
                uncounted.insert(target.link.name.clone(), cause);
            }
        }
        self.report(uncounted);
        Ok(again)
    }

    fn attach(&mut self, target: &Target) -> Result<(), String> {
        let Target { link, hook, tunnel } = target;
        let port = Port {
            id: self.switch.add_port(&link.name),
            tunnel: *tunnel,
        };
        self.feed
            .with_reader(|reader| reader.ports.insert(link.index, port));
        let attached = Attached {
            attachment: self.programs.attach(link, *hook)?,
            target: target.clone(),
            missing_since: None,
        };
        self.attached.insert(link.index, attached);
        Ok(())
    }

    fn detach(
        &mut self,
        Attached {
            target, attachment, ..
        }: Attached,
    ) {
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
        let in_place = self
            .attached
            .values()
            .filter(|it| it.missing_since.is_none());
        status.ports = in_place.map(|it| it.target.link.name.clone()).collect();
        (status.method, status.uncounted_ports) = (self.programs.method(), uncounted);
    }
}
