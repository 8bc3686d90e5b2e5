//! Counts a packet once, although a switch may sample it on its way in and again on its way out.
//!
//! Ingress samples always count. An egress sample counts unless the port that its packet came in by
//! samples ingress, so a switch that samples only egress, or only its uplink, is served too.

use std::net::IpAddr;

use ahash::HashMap;

use crate::sketch::Measures;
use crate::transport::sflow::FlowSample;

/// A port is taken to have stopped sampling once so many of its samples are overdue.
const OVERDUE: u64 = 24;
/// When there are more, all are learned anew.
const MAX_PORTS: usize = 1 << 18;
/// Stands for all of an agent's ports, and is the input of a sample that does not know its own.
const ANY_PORT: u32 = 0;

/// For each agent's ports that sample ingress: how many more of their packets may be seen leaving
/// before their next sample is overdue. It spans sub-agents, which may each have some of the ports.
#[derive(Default)]
pub(super) struct Directions {
    ingress: HashMap<(IpAddr, u32), u64>,
}

impl Directions {
    /// Marks the samples of packets that count on ingress instead.
    pub fn mark_copies(&mut self, agent: IpAddr, samples: &mut [FlowSample<'_>]) {
        if self.ingress.len() > MAX_PORTS {
            self.ingress.clear();
        }
        let mut last = None;
        for sample in samples.iter().filter(|sample| !sample.is_egress) {
            let patience = OVERDUE * u64::from(sample.rate);
            if last.is_none() {
                self.ingress.insert((agent, ANY_PORT), patience);
            }
            if last.replace(sample.input) != Some(sample.input) {
                self.ingress.insert((agent, sample.input), patience);
            }
        }
        for sample in samples.iter_mut().filter(|sample| sample.is_egress) {
            sample.is_copy = self.is_a_copy(agent, sample);
        }
    }

    fn is_a_copy(&mut self, agent: IpAddr, sample: &FlowSample<'_>) -> bool {
        let left = self.ingress.get_mut(&(agent, sample.input));
        left.is_some_and(|left| std::mem::replace(left, left.minus(sample.rate.into())) > 0)
    }
}
