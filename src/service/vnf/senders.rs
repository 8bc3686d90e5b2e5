//! The sub-agents that a VNF knows. Their number is bounded.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::epochs::{OpenEpochs, VnfEpoch};
use super::plain_agent::{FIRST_DATAGRAMS, Heard, PlainAgent};
use super::switch_agent::SwitchAgent;
use crate::sketch::Measures;
use crate::transport::sflow::{Datagram, Report};

const SECOND: u64 = 1_000_000_000;
/// Our switches report four times a second, so one that is not heard for this long is silent.
const SILENT_NS: u64 = 2 * SECOND / 5;
/// A sender that has ended or been replaced may have datagrams on their way for this long.
const LINGER_NS: u64 = 3 * SECOND / 2;
/// After this long, a silent sender is taken to be gone, and another may have its place.
const GONE_NS: u64 = 60 * SECOND;

/// A plain agent that moves to another source address is recognised within this many datagrams.
const MOVED_WITHIN: u64 = 8;
/// At most this many switches of one name are told apart behind one source address.
const MAX_NAMESAKES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SenderId {
    /// The source address of one of our switches. A plain agent's may change.
    from: Option<IpAddr>,
    agent: Option<IpAddr>,
    sub_agent: u32,
    /// Our switches name their runs, and we number those of plain agents. It comes last, so that
    /// the runs of one name sort together.
    run: u64,
}

impl SenderId {
    fn all_runs(self) -> RangeInclusive<Self> {
        let with_run = |run| Self { run, ..self };
        with_run(0)..=with_run(u64::MAX)
    }
}

enum Agent {
    Switch(SwitchAgent),
    Plain(PlainAgent),
}

struct KnownSender {
    agent: Agent,
    heard_ns: u64,
    /// Whether a newer run has its name.
    is_replaced: bool,
}

impl KnownSender {
    fn has_ended(&self) -> bool {
        matches!(&self.agent, Agent::Switch(agent) if agent.has_ended)
    }

    fn is_gone(&self, now_ns: u64) -> bool {
        let timeout_ns = if self.is_replaced || self.has_ended() {
            LINGER_NS
        } else {
            GONE_NS
        };
        now_ns.abs_diff(self.heard_ns) > timeout_ns
    }
}

pub(super) struct Senders {
    /// Each run has an entry, so that its late datagrams are still understood.
    known: BTreeMap<SenderId, KnownSender>,
    max_senders: usize,
    /// No sender that started since then has been forgotten.
    horizon_ns: u64,
    /// When room was last looked for.
    swept_ns: u64,
    /// The runs of plain agents so far.
    plain_runs: u64,
}

impl Senders {
    pub fn new(max_senders: usize, now_ns: u64) -> Self {
        Self {
            known: BTreeMap::new(),
            max_senders,
            horizon_ns: now_ns,
            swept_ns: 0,
            plain_runs: 0,
        }
    }

    /// Tallies a datagram, and returns the epoch for its samples unless they are to be left out.
    pub fn receive(
        &mut self,
        from: IpAddr,
        datagram: &Datagram<'_>,
        bytes: &[u8],
        epochs: &mut OpenEpochs,
        now_ns: u64,
    ) -> Option<u64> {
        let name = SenderId {
            from: datagram.report.map(|_| from),
            agent: datagram.agent,
            sub_agent: datagram.sub_agent,
            run: datagram.report.map_or(0, |report| report.run),
        };
        let heard = Heard {
            from,
            datagram,
            checksum: datagram
                .report
                .map_or_else(|| crc32fast::hash(bytes), |_| 0),
            now_ns,
        };
        let restarts = &mut epochs.at(now_ns).tally.reception.restarts;
        let id = match &datagram.report {
            Some(_) if self.known.contains_key(&name) => name,
            Some(report) => self.admit_switch(name, &heard, report, restarts),
            None => (self.find_plain(name, &heard))
                .unwrap_or_else(|| self.admit_plain(name, &heard, restarts)),
        };
        let Some(sender) = self.known.get_mut(&id) else {
            epochs.at(now_ns).tally.reception.refused += 1;
            return None;
        };
        sender.heard_ns = now_ns;
        let epoch = match (&mut sender.agent, &datagram.report) {
            (Agent::Switch(agent), Some(report)) => agent.receive(datagram, report, epochs, now_ns),
            (Agent::Plain(agent), _) => agent.receive(&heard, epochs),
            (Agent::Switch(_), None) => None,
        };
        // Two switches may share a name.
        sender.is_replaced &= epoch.is_none();
        epochs.at(now_ns).tally.reception.duplicates += u64::from(epoch.is_none());
        epoch
    }

    fn plain_runs(&self, name: SenderId) -> impl Iterator<Item = (SenderId, &PlainAgent)> {
        (self.known.range(name.all_runs())).filter_map(|(&id, sender)| match &sender.agent {
            Agent::Plain(agent) => Some((id, agent)),
            Agent::Switch(_) => None,
        })
    }

    /// The run that a datagram continues. Neither address tells that: an agent's source address
    /// changes with its route, and switches share an agent address by default or behind a relay.
    fn find_plain(&self, name: SenderId, heard: &Heard<'_>) -> Option<SenderId> {
        let candidates = || {
            self.plain_runs(name).filter_map(|(id, agent)| {
                Some((agent.distance(heard)?, !agent.has_sent_from(heard.from), id))
            })
        };
        let (distance, has_moved, id) = candidates().min()?;
        // It may be back at an address where it was taken for another.
        let is_back = || candidates().any(|(_, has_moved, _)| !has_moved);
        (!has_moved || distance <= MOVED_WITHIN || is_back()).then_some(id)
    }

    fn admit_plain(&mut self, name: SenderId, heard: &Heard<'_>, restarts: &mut u64) -> SenderId {
        let namesakes = self.plain_runs(name).filter(|it| it.1.from == heard.from);
        let mut namesakes = Vec::from_iter(namesakes.map(|(id, _)| (self.known[&id].heard_ns, id)));
        let is_restart = !namesakes.is_empty() && heard.datagram.number <= FIRST_DATAGRAMS;
        namesakes.sort_unstable_by(|a, b| b.cmp(a));
        for (place, (heard_ns, id)) in (1..).zip(namesakes) {
            if place >= MAX_NAMESAKES || heard.now_ns.abs_diff(heard_ns) > GONE_NS {
                self.known.remove(&id);
            }
        }
        self.plain_runs += 1;
        let id = SenderId {
            run: self.plain_runs,
            ..name
        };
        let agent = || Agent::Plain(PlainAgent::new(heard));
        *restarts += u64::from(self.admit(id, agent, heard.now_ns) && is_restart);
        id
    }

    fn admit_switch(
        &mut self,
        id: SenderId,
        heard: &Heard<'_>,
        report: &Report,
        restarts: &mut u64,
    ) -> SenderId {
        let datagram = heard.datagram;
        let is_restart = self.known.range(id.all_runs()).next().is_some();
        let uptime_ns = u64::from(datagram.uptime_ms) * 1_000_000;
        let since_its_start =
            uptime_ns < heard.now_ns.minus(self.horizon_ns) && datagram.number.cast_signed() > 0;
        let agent = || Agent::Switch(SwitchAgent::new(datagram, report, since_its_start));
        *restarts += u64::from(self.admit(id, agent, heard.now_ns) && is_restart);
        id
    }

    /// Returns whether there was room.
    fn admit(&mut self, id: SenderId, agent: impl FnOnce() -> Agent, now_ns: u64) -> bool {
        if self.known.len() >= self.max_senders {
            self.make_room(id, now_ns);
        }
        let has_room = self.known.len() < self.max_senders;
        if has_room {
            (self.known.range_mut(id.all_runs()))
                .for_each(|(_, earlier)| earlier.is_replaced = true);
            let sender = KnownSender {
                agent: agent(),
                heard_ns: now_ns,
                is_replaced: false,
            };
            self.known.insert(id, sender);
        }
        has_room
    }

    /// Forgets an earlier run of this sender, or else those that are gone.
    fn make_room(&mut self, newcomer: SenderId, now_ns: u64) {
        let runs = self.known.range(newcomer.all_runs());
        let before = self.known.len();
        if let Some((&id, _)) = runs.min_by_key(|(_, sender)| sender.heard_ns) {
            self.known.remove(&id);
        } else if now_ns.abs_diff(self.swept_ns) > SECOND {
            self.known.retain(|_, sender| !sender.is_gone(now_ns));
            self.swept_ns = now_ns;
        }
        if self.known.len() < before {
            self.horizon_ns = now_ns;
        }
    }

    /// Allows for the senders that an epoch has little or nothing from.
    pub fn close(&self, epoch: &mut VnfEpoch, now_ns: u64) {
        let is_expected =
            |sender: &&KnownSender| !sender.is_gone(now_ns) || sender.heard_ns >= epoch.start_ns;
        for sender in self.known.values().filter(is_expected) {
            let is_silent =
                sender.heard_ns < epoch.end_ns && now_ns.minus(sender.heard_ns) > SILENT_NS;
            match &sender.agent {
                Agent::Plain(agent) if agent.rate > 0 => {
                    epoch.tally.note_sampling(agent.rate, agent.longest_frame);
                    epoch.tally.reception.estimated = true;
                }
                Agent::Switch(agent) if is_silent && !agent.has_ended => {
                    epoch.tally.reception.silences += 1;
                    epoch.tally.reception.estimated = true;
                }
                _ => {}
            }
        }
    }
}
