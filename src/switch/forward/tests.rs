use std::collections::BTreeMap;

use lab::switch::wait_until;
use lab::{Flow, Workload};

use super::*;
use crate::packet::udp_payload;
use crate::sketch::{Measures, Traffic};
use crate::switch::Switch;
use crate::transport::sflow::{Datagram, Progress, Report, SOURCE_PORT};

/// A port that keeps what it is sent.
struct Wire {
    mtu: Option<usize>,
    frames: Vec<Vec<u8>>,
}

impl Egress for Wire {
    fn send(&mut self, _: &str, frames: &[Vec<u8>]) -> Option<usize> {
        self.frames.extend_from_slice(frames);
        self.mtu
    }

    fn dropped(&mut self, _: &str) -> Option<u64> {
        None
    }
}

impl Wire {
    fn datagrams(&self) -> impl DoubleEndedIterator<Item = Datagram<'_>> {
        (self.frames.iter())
            .map(|it| Datagram::decode(udp_payload(it, Link::Ethernet).unwrap().1).unwrap())
    }

    fn newest(&self) -> Report {
        self.datagrams()
            .next_back()
            .and_then(|it| it.report)
            .unwrap_or_default()
    }

    fn send_until(&mut self, switch: &Switch, is_done: impl Fn(&Self) -> bool) {
        wait_until(|| {
            (0..20).for_each(|_| _ = switch.forward(self));
            is_done(self)
        });
    }
}

fn forwarding(options: &str, mtu: Option<usize>) -> (Switch, Wire) {
    let (switch, options) = (
        Switch::default(),
        format!("--mode forward --output-port out {options}"),
    );
    assert_eq!(
        switch.configure(&BTreeMap::from([("sketch-a".into(), options)])),
        [""; 0]
    );
    (
        switch,
        Wire {
            mtu,
            frames: Vec::new(),
        },
    )
}

fn status(switch: &Switch) -> ForwardStatus {
    switch.report().remove(0).status.unwrap().forward.unwrap()
}

#[test]
fn reports_tile_the_traffic_and_none_spans_two_epochs() {
    let (switch, mut wire) = forwarding("--epoch 10ms --epsilon 0.2", Some(900));
    let (mut lane, port) = (switch.add_lane(Thread::Pmd(5)), switch.add_port("vm1"));
    let frames = Vec::from_iter(
        Workload::zipf(2000, 100, 1)
            .iter()
            .map(|it| (it.0.frame(64), it.1)),
    );
    let frames = Vec::from_iter(frames.iter().map(|it| (&it.0[..], it.1)));
    let (mut total, mut epochs) = (Traffic::default(), Vec::new());
    while epochs.len() < 5 {
        frames
            .chunks(32)
            .for_each(|batch| lane.observe(batch, port));
        total = frames
            .iter()
            .fold(total, |sum, it| sum.plus(Traffic::frame(it.1)));
        wire.send_until(&switch, |it| it.newest().after.total == total);
        epochs.push(wire.newest().epoch_start_ns);
        epochs.dedup();
    }
    drop(lane);
    wire.send_until(&switch, |it| it.newest().is_last);
    assert_eq!(switch.forward(&mut wire), None);

    let (mut reached, mut samples) = (Progress::default(), 0);
    for (number, datagram) in (1..).zip(wire.datagrams()) {
        let report = datagram.report.unwrap();
        assert_eq!(
            (datagram.number, datagram.sub_agent, report.before),
            (number, 5, reached)
        );
        assert!(report.at_epoch_start.total.packets <= report.before.total.packets);
        let weight = datagram
            .samples
            .iter()
            .fold(Traffic::default(), |sum, it| sum.plus(it.weight()));
        assert_eq!(report.after.since(reached).sampled, weight);
        assert!(datagram.ports.iter().all(|it| it.name == b"vm1"));
        (reached, samples) = (report.after, samples + datagram.samples.len() as u64);
    }
    assert!(wire.frames.iter().all(|it| it.len() <= 914));
    assert!(reached.total == total && samples < total.packets);
    assert_eq!(status(&switch).samples, samples);
}

#[test]
fn our_datagrams_count_in_the_totals_and_are_never_sampled() {
    let (switch, mut wire) = forwarding("", Some(1500));
    let mut lane = switch.add_lane(Thread::Main);
    let stranger = Flow::new("169.254.0.9", "169.254.0.2", 17, SOURCE_PORT, 6343).frame(60);
    lane.observe(&[(&stranger[..], 60)], 1);
    wire.send_until(&switch, |it| it.newest().after.total.packets == 1);
    let ours = wire.frames[0].clone();
    let tagged = [&ours[..12], &[0x81, 0, 0, 9], &ours[12..]].concat();
    lane.observe(&[(&ours[..], 400), (&tagged[..], 404)], 1);
    wire.send_until(&switch, |it| it.newest().after.total.packets == 3);
    assert_eq!(wire.newest().after.sampled, Traffic::frame(60));
}

#[test]
fn without_a_port_or_room_every_sample_is_a_counted_drop() {
    for (mtu, problem) in [
        (None, "no interface"),
        (Some(0), "down"),
        (Some(500), "MTU"),
    ] {
        let (switch, mut wire) = forwarding("--epsilon 0.005 --epoch 1h", mtu);
        let (mut lane, frame) = (switch.add_lane(Thread::Pmd(0)), [0; 128]);
        (0..2000).for_each(|_| lane.observe(&[(&frame[..], 128); 32], 1));
        let dropped = || status(&switch).queue_drops + status(&switch).no_port_drops;
        wire.send_until(&switch, |_| dropped() == 64_000);
        let status = status(&switch);
        assert!(status.queue_drops > 0 && status.samples == 0 && wire.frames.is_empty());
        assert!(status.problem.unwrap().contains(problem));
    }
}

#[test]
fn a_burst_leaves_slowly_until_its_epoch_ends() {
    const MILLISECOND: u64 = 1_000_000;
    let (switch, mut wire) = forwarding("--epoch 1h", Some(1500));
    let (mut lane, frame) = (switch.add_lane(Thread::Pmd(0)), [0; 128]);
    (0..500).for_each(|_| lane.observe(&[(&frame[..], 128); 32], 1));
    assert_eq!(switch.forward(&mut wire), Some(REST));
    assert!(
        (2..10).contains(&wire.frames.len()),
        "{}",
        wire.frames.len()
    );

    let paces = [1000, 100, 0].map(|left| sender::pace(0.25, 1500, left * MILLISECOND));
    assert_eq!(paces, [2, 14, 256]);
    assert_eq!(sender::pace(0.7, 1500, 1000 * MILLISECOND), 256);
}
