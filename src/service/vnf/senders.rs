//! The sub-agents that a VNF knows. Their number is bounded.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use super::epochs::{EpochTally, OpenEpochs, VnfEpoch};
use super::plain_agent::PlainAgent;
use super::switch_agent::SwitchAgent;
use crate::sketch::Measures;
use crate::transport::sflow::Datagram;

const SECOND: u64 = 1_000_000_000;
/// Our switches report four times a second, so one that is not heard for this long is silent.
const SILENT_NS: u64 = 2 * SECOND / 5;
/// A sender that has ended or been replaced may have datagrams on their way for this long.
const LINGER_NS: u64 = 3 * SECOND / 2;
/// After this long, a silent sender is taken to be gone, and another may have its place.
const GONE_NS: u64 = 60 * SECOND;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct SenderId {
    /// The source address of its datagrams.
    from: IpAddr,
    agent: Option<IpAddr>,
    sub_agent: u32,
    /// Only our switches tell their runs apart. It comes last, so that a sender's runs sort together.
    run: Option<u64>,
}

impl SenderId {
    fn all_runs(self) -> RangeInclusive<Self> {
        let with_run = |run| Self { run, ..self };
        with_run(None)..=with_run(Some(u64::MAX))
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
    /// Each run of one of our switches has an entry, so that its late datagrams are still understood.
    known: BTreeMap<SenderId, KnownSender>,
    max_senders: usize,
    /// No sender that started since then has been forgotten.
    horizon_ns: u64,
    /// When room was last looked for.
    swept_ns: u64,
}

impl Senders {
    pub fn new(max_senders: usize, now_ns: u64) -> Self {
        Self {
            known: BTreeMap::new(),
            max_senders,
            horizon_ns: now_ns,
            swept_ns: 0,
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
        let id = SenderId {
            from,
            agent: datagram.agent,
            sub_agent: datagram.sub_agent,
            run: datagram.report.map(|report| report.run),
        };
        if !self.known.contains_key(&id) {
            self.admit(id, datagram, &mut epochs.at(now_ns).tally, now_ns);
        }
        let Some(sender) = self.known.get_mut(&id) else {
            epochs.at(now_ns).tally.reception.refused += 1;
            return None;
        };
        sender.heard_ns = now_ns;
        let epoch = match (&mut sender.agent, &datagram.report) {
            (Agent::Switch(agent), Some(report)) => agent.receive(datagram, report, epochs, now_ns),
            (Agent::Plain(agent), _) => agent.receive(datagram, bytes, epochs, now_ns),
            (Agent::Switch(_), None) => None,
        };
        // Two switches may share a name.
        sender.is_replaced &= epoch.is_none();
        epochs.at(now_ns).tally.reception.duplicates += u64::from(epoch.is_none());
        epoch
    }

    fn admit(
        &mut self,
        id: SenderId,
        datagram: &Datagram<'_>,
        tally: &mut EpochTally,
        now_ns: u64,
    ) {
        let runs = id.all_runs();
        let is_restart = self.known.range(runs.clone()).next().is_some();
        let uptime_ns = u64::from(datagram.uptime_ms) * 1_000_000;
        let since_its_start =
            uptime_ns < now_ns.minus(self.horizon_ns) && datagram.number.cast_signed() > 0;
        if self.known.len() >= self.max_senders {
            self.make_room(id, now_ns);
        }
        if self.known.len() < self.max_senders {
            tally.reception.restarts += u64::from(is_restart);
            (self.known.range_mut(runs)).for_each(|(_, earlier)| earlier.is_replaced = true);
            let agent = match &datagram.report {
                Some(report) => Agent::Switch(SwitchAgent::new(datagram, report, since_its_start)),
                None => Agent::Plain(PlainAgent::new(datagram, now_ns)),
            };
            self.known.insert(
                id,
                KnownSender {
                    agent,
                    heard_ns: now_ns,
                    is_replaced: false,
                },
            );
        }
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
