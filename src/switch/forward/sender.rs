//! One sub-agent: turns a thread's queue into datagrams, and decides when they leave.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Acquire;
use std::sync::atomic::fence;
use std::sync::{Arc, Mutex};

use super::{Egress, ForwardTarget, NewQueue};
use crate::sketch::Measures;
use crate::switch::ports::Ports;
use crate::sys::lock;
use crate::transport::SampleQueue;
use crate::transport::samples::{Reader, Sample, State};
use crate::transport::sflow::{Encoder, MIN_MTU, Progress, Report};

const MILLISECOND: u64 = 1_000_000;
/// No sample waits longer for its datagram to fill.
const MAX_WAIT_NS: u64 = 20 * MILLISECOND;
/// With nothing to say, it still reports this often, so that a VNF learns of a last datagram's loss.
const HEARTBEAT_NS: u64 = 250 * MILLISECOND;
/// It asks this often whether the port can still send.
const PROBE_NS: u64 = 20 * MILLISECOND;
const PORT_COUNT_NS: u64 = 1000 * MILLISECOND;
/// Skipper takes every packet as an epoch starts, and few collectors can take that burst. So what
/// waits is spread over the rest of its epoch, or over this long if that is shorter.
const MAX_SPREAD_NS: u64 = 1000 * MILLISECOND;
/// A round may always send this many datagrams. There is a round every millisecond.
const MIN_PACE: usize = 2;
/// Beyond this share of the queue, it sends as fast as it can.
const FILLING: f64 = 0.625;
/// Then the other sub-agents get their turn.
const MAX_IN_A_ROUND: usize = 256;
const DEFAULT_MTU: usize = 1500;

pub(super) struct Sender {
    output: Arc<SampleQueue>,
    pub target: Arc<ForwardTarget>,
    reader: Reader,
    packer: Packer,
    /// Known while the port can be used.
    mtu: Option<usize>,
    probed_ns: u64,
    counted_drops: u64,
    has_backlog: bool,
}

struct Packer {
    encoder: Encoder,
    run: u64,
    epoch_length_ns: u64,
    /// The thread's state as of the last sample that was packed, or later.
    state: State,
    /// Where the last datagram ended, and when.
    reported: Progress,
    reported_ns: u64,
    now_ns: u64,
    /// Unlike the time of day, it never goes back.
    uptime_ns: u64,
    /// The datagrams of this round, and their samples.
    frames: Vec<Vec<u8>>,
    samples: u64,
}

impl Packer {
    fn finish(&mut self, is_last: bool) {
        let report = Report {
            run: self.run,
            is_last,
            epoch_start_ns: self.state.epoch_ns,
            epoch_length_ns: self.epoch_length_ns,
            rate: self.state.rate,
            longest_frame: self.state.longest_frame,
            at_epoch_start: self.state.at_epoch_start,
            before: self.reported,
            after: self.state.now,
        };
        self.samples += u64::from(self.encoder.samples());
        (self.frames).push(
            self.encoder
                .finish((self.uptime_ns / MILLISECOND) as u32, &report),
        );
        (self.reported, self.reported_ns) = (self.state.now, self.uptime_ns);
    }

    fn has_news(&self) -> bool {
        self.state.now != self.reported
    }

    /// What remains of the epoch that began at `epoch_ns`.
    fn ns_left(&self, epoch_ns: u64) -> u64 {
        (self.epoch_length_ns).saturating_sub(self.now_ns.wrapping_sub(epoch_ns))
    }

    /// No datagram spans two epochs.
    fn advance_to(&mut self, state: State) {
        if state.epoch_ns != self.state.epoch_ns {
            self.state.now = state.at_epoch_start;
            if self.has_news() {
                self.finish(false);
            }
        }
        self.state = state;
    }

    fn add(&mut self, sample: &Sample<'_>, mtu: usize, ports: &Mutex<Ports>) {
        let describe = |id| lock(ports).describe(id);
        while !self.encoder.add(sample, self.state.drops, mtu, describe) {
            self.finish(false);
        }
        self.state.now.total = sample.total;
        self.state.now.sampled = self.state.now.sampled.plus(sample.weight());
        self.state.rate = sample.rate;
    }

    fn is_due(&self) -> bool {
        let waited_ns = self.uptime_ns - self.reported_ns;
        let is_pressing = waited_ns >= MAX_WAIT_NS || self.ns_left(self.state.epoch_ns) == 0;
        (self.has_news() && is_pressing) || waited_ns >= HEARTBEAT_NS
    }
}

/// The datagrams to send in one round, from a queue with this `fill`.
pub(super) fn pace(fill: f64, mtu: usize, ns_left: u64) -> usize {
    let rounds = ns_left.min(MAX_SPREAD_NS) / MILLISECOND;
    if fill > FILLING || rounds == 0 {
        return MAX_IN_A_ROUND;
    }
    // A sample takes about as many bytes in a datagram as in the queue.
    let datagrams = (fill * SampleQueue::BYTES as f64) as usize / mtu.min(DEFAULT_MTU);
    (datagrams.div_ceil(rounds as usize)).clamp(MIN_PACE, MAX_IN_A_ROUND)
}

impl Sender {
    /// `None` if the queue has gone already.
    pub fn new(new: NewQueue, now_ns: u64) -> Option<Self> {
        let output = new.output.upgrade()?;
        Some(Self {
            reader: Reader::new(&output.queue),
            packer: Packer {
                encoder: Encoder::new(new.sub_agent),
                run: RandomState::new().hash_one(now_ns),
                epoch_length_ns: new.target.epoch_length_ns,
                state: State::default(),
                reported: Progress::default(),
                reported_ns: 0,
                now_ns,
                uptime_ns: 0,
                frames: Vec::new(),
                samples: 0,
            },
            output,
            target: new.target,
            mtu: None,
            probed_ns: 0,
            counted_drops: 0,
            has_backlog: false,
        })
    }

    /// Whether the last round left work that should not wait.
    pub fn has_backlog(&self) -> bool {
        self.has_backlog
    }

    /// One round. Returns false after the last datagram of a thread or monitor that has gone.
    pub fn send(&mut self, egress: &mut dyn Egress, ports: &Mutex<Ports>, now_ns: u64) -> bool {
        let is_abandoned = Arc::strong_count(&self.output) == 1;
        fence(Acquire);
        self.packer.uptime_ns += now_ns.saturating_sub(self.packer.now_ns);
        self.packer.now_ns = now_ns;
        if self.mtu.is_none() && self.reader.fill(&self.output.queue) > 0.0 {
            self.send_round(egress);
        }
        let is_drained = self.pack(ports, is_abandoned);
        if is_drained && (is_abandoned || self.packer.is_due()) {
            self.packer.finish(is_abandoned);
        }
        if !self.packer.frames.is_empty() {
            self.send_round(egress);
        }
        !is_abandoned
    }

    /// Returns whether the queue is empty.
    fn pack(&mut self, ports: &Mutex<Ports>, to_the_end: bool) -> bool {
        let (queue, packer) = (&self.output.queue, &mut self.packer);
        // Read first, so that it counts no sample which is still in the queue afterwards.
        let published = queue.published_state();
        self.has_backlog = false;
        while let Some(before) = self.reader.peek(queue) {
            let mtu = self.mtu.unwrap_or(DEFAULT_MTU);
            if packer.frames.len() >= MIN_PACE && !to_the_end {
                let pace = pace(
                    self.reader.fill(queue),
                    mtu,
                    packer.ns_left(before.epoch_ns),
                );
                if packer.frames.len() >= pace {
                    self.has_backlog = pace == MAX_IN_A_ROUND;
                    return false;
                }
            }
            packer.advance_to(before);
            self.reader
                .pop(queue, |sample| packer.add(&sample, mtu, ports));
        }
        let is_newer = |it: &State| it.now.total.packets >= packer.state.now.total.packets;
        if let Some(state) = published.filter(is_newer) {
            packer.advance_to(state);
        }
        true
    }

    /// Gives the port the round's datagrams, and keeps the books.
    fn send_round(&mut self, egress: &mut dyn Egress) {
        let (target, packer) = (&self.target, &mut self.packer);
        let port = &target.options.port;
        let (frames, samples) = (
            std::mem::take(&mut packer.frames),
            std::mem::take(&mut packer.samples),
        );
        let counted_ns = lock(&target.status).port_counted_ns;
        let is_time = packer.now_ns.abs_diff(counted_ns) >= PORT_COUNT_NS;
        let port_count = is_time.then(|| egress.dropped(port));
        let is_usable = |mtu: &usize| *mtu >= MIN_MTU;
        let mut mtu = self.mtu;
        if mtu.is_none() || packer.now_ns.abs_diff(self.probed_ns) >= PROBE_NS {
            (mtu, self.probed_ns) = (egress.send(port, &[]), packer.now_ns);
        }
        if mtu.as_ref().is_some_and(is_usable) && !frames.is_empty() {
            mtu = egress.send(port, &frames);
        }
        self.mtu = mtu.filter(is_usable);

        let mut status = lock(&target.status);
        status.problem = match (mtu, self.mtu) {
            (None, _) => Some("the switch has no interface of that name that can send"),
            (Some(0), _) => Some("its link is down"),
            (_, None) => Some("its MTU is below 576"),
            _ => None,
        };
        if status.problem.is_some() {
            status.no_port_drops += samples;
        } else {
            status.datagrams += frames.len() as u64;
            status.samples += samples;
        }
        status.queue_drops += packer.state.drops - self.counted_drops;
        self.counted_drops = packer.state.drops;
        if let Some(count) = port_count {
            let more = count
                .zip(status.port_count)
                .map(|(now, earlier)| now.saturating_sub(earlier));
            status.port_drops += more.unwrap_or(0);
            (status.port_count, status.port_counted_ns) = (count, packer.now_ns);
        }
    }
}
