//! The sample counter, on a clock that the test sets.

use lab::Flow;
use lab::sflow::Agent;

use super::*;
use crate::packet::{Link, udp_payload};
use crate::sketch::{Measures, Traffic};
use crate::snapshot::{Counts, Identity, Reception};
use crate::transport::samples::Sample;
use crate::transport::sflow::{Encoder, Port, Progress, Report, SubAgent};

const SECOND: u64 = 1_000_000_000;
const START: u64 = 1000 * SECOND;

struct Vnf {
    counter: SampleCounter,
    now_ns: u64,
    /// From the epoch before the start.
    closed: Vec<Counts>,
}

impl Vnf {
    fn new(max_senders: usize) -> Self {
        let options = Options::parse("--memory 64KiB").unwrap();
        let shards = [0, 1].map(|it| Shard::new(&options, it).unwrap());
        let senders = Senders::new(max_senders, START);
        Self {
            counter: SampleCounter::new(&options, shards, Vec::new(), senders, START),
            now_ns: START,
            closed: Vec::new(),
        }
    }

    fn wait_until(&mut self, ms: u64) {
        while self.now_ns < START + ms * 1_000_000 {
            self.now_ns += 10_000_000;
            self.counter.tick(self.now_ns, |epoch| {
                self.closed
                    .push(epoch.snapshot(&Identity::new_run("")).header.counts);
                epoch.tally = Default::default();
            });
        }
    }

    fn at(&mut self, ms: u64, datagram: &[u8]) {
        self.wait_until(ms);
        self.counter
            .datagram(Ipv4Addr::LOCALHOST.into(), datagram, self.now_ns);
    }

    /// An epoch's packets, and its reception.
    fn epoch(&mut self, second: u64) -> (u64, Reception) {
        self.wait_until(second * 1000 + 2000);
        let counts = &self.closed[second as usize + 1];
        (counts.total.packets, counts.reception.unwrap())
    }
}

fn frame() -> Vec<u8> {
    Flow::new("10.0.0.1", "10.0.1.1", 6, 443, 1687).frame(100)
}

/// A datagram for each of these seconds, about ten packets of which one is sampled.
fn switch_datagrams(run: u64, seconds: &[u64]) -> Vec<Vec<u8>> {
    let forward = Options::parse("--mode forward --output-port out")
        .unwrap()
        .forward
        .unwrap();
    let mut encoder = Encoder::new(SubAgent {
        addresses: forward.addresses,
        id: 0,
        enterprise: forward.enterprise,
    });
    let (mut report, ten) = (Report::default(), Traffic::frame(100).times(10));
    let datagram = |&second: &u64| {
        let (epoch_start_ns, total) = (START + second * SECOND, report.after.total.plus(ten));
        report = Report {
            run,
            is_last: false,
            epoch_start_ns,
            epoch_length_ns: SECOND,
            rate: 10,
            longest_frame: 100,
            at_epoch_start: if epoch_start_ns == report.epoch_start_ns {
                report.at_epoch_start
            } else {
                report.after
            },
            before: report.after,
            after: Progress {
                total,
                sampled: total,
            },
        };
        let sample = Sample {
            header: &frame(),
            length: 100,
            rate: 10,
            port: 1,
            total,
        };
        assert!(encoder.add(&sample, 0, 1500, |id| Port {
            ifindex: 1,
            id,
            name: "in".into()
        }));
        udp_payload(&encoder.finish(0, &report), Link::Ethernet)
            .unwrap()
            .1
            .to_vec()
    };
    seconds.iter().map(datagram).collect()
}

#[test]
fn a_gap_across_an_epochs_edge_is_counted_on_both_sides() {
    let (mut vnf, datagrams) = (Vnf::new(4), switch_datagrams(1, &[0, 0, 0, 1, 1]));
    vnf.at(100, &datagrams[0]);
    vnf.at(1100, &datagrams[4]);
    let [(first, earlier), (second, later)] = [0, 1].map(|it| vnf.epoch(it));
    assert_eq!(
        [first, earlier.lost.packets, second, later.lost.packets],
        [30, 20, 20, 10]
    );
    assert_eq!((later.lost_datagrams, earlier.estimated), (3, false));
}

#[test]
fn an_outage_past_an_epochs_close_leaves_neither_side_exact() {
    let (mut vnf, datagrams) = (Vnf::new(4), switch_datagrams(1, &[0, 0, 1, 1]));
    vnf.at(300, &datagrams[0]);
    vnf.at(1600, &datagrams[2]);
    vnf.at(2100, &datagrams[3]);
    let [(first, earlier), (second, later)] = [0, 1].map(|it| vnf.epoch(it));
    assert_eq!(
        [first, earlier.silences, second, later.silences],
        [10, 1, 30, 0]
    );
    assert!(earlier.estimated && later.estimated);
}

#[test]
fn a_gap_counts_once_although_its_data_source_is_heard_only_later() {
    let (mut vnf, mut agent) = (Vnf::new(1), Agent::default());
    let mut datagrams = [(); 12].map(|()| agent.datagram(5, &[frame()]));
    // Another data source's index, and the first source's next sequence number.
    datagrams[10][63] = 8;
    datagrams[11][59] = 11;
    [0, 10]
        .into_iter()
        .for_each(|it| vnf.at(100, &datagrams[it]));
    vnf.at(1100, &datagrams[11]);
    assert_eq!([0, 1].map(|it| vnf.epoch(it).0), [55, 5]);
}

#[test]
fn what_waited_in_the_socket_past_its_epoch_is_told() {
    let (mut vnf, mut agent) = (Vnf::new(1), Agent::default());
    vnf.counter.drained_ns = START;
    vnf.at(100, &agent.datagram(5, &[frame()]));
    vnf.at(3000, &agent.datagram(5, &[frame()]));
    assert_eq!([0, 3].map(|it| vnf.epoch(it).1.untimely), [0, 1]);
}

#[test]
fn a_late_datagram_makes_its_loss_good_once() {
    let (mut vnf, datagrams) = (Vnf::new(4), switch_datagrams(1, &[0, 0, 0]));
    [0, 2, 1, 1]
        .into_iter()
        .for_each(|it| vnf.at(100, &datagrams[it]));
    let (packets, reception) = vnf.epoch(0);
    assert_eq!(
        [
            packets,
            reception.samples,
            reception.duplicates,
            reception.lost_datagrams,
            reception.lost.packets
        ],
        [30, 3, 1, 0, 0]
    );
}

#[test]
fn a_restart_a_wrong_clock_and_a_silence_are_told() {
    let mut vnf = Vnf::new(4);
    vnf.at(100, &switch_datagrams(1, &[0])[0]);
    vnf.at(200, &switch_datagrams(2, &[60])[0]);
    let (packets, reception) = vnf.epoch(0);
    assert_eq!(
        [
            packets,
            reception.restarts,
            reception.untimely,
            reception.lost_datagrams
        ],
        [20, 1, 1, 0]
    );
    let silent = vnf.epoch(2).1;
    assert!(silent.silences == 1 && silent.estimated);
}

#[test]
fn a_sender_that_has_gone_makes_room_for_another() {
    let mut vnf = Vnf::new(1);
    let datagram = |host| {
        Agent {
            host,
            ..Agent::default()
        }
        .datagram(5, &[frame()])
    };
    vnf.at(100, &datagram(1));
    vnf.at(200, &datagram(2));
    vnf.at(70_000, &datagram(2));
    let [(first, earlier), (second, later)] = [0, 70].map(|it| vnf.epoch(it));
    assert_eq!(
        [first, earlier.refused, second, later.refused],
        [5, 1, 5, 0]
    );
}

#[test]
fn another_agents_sequence_numbers_may_wrap() {
    let (mut vnf, start) = (Vnf::new(1), u32::MAX - 2);
    let mut agent = Agent {
        datagrams: start,
        samples: start,
        ..Agent::default()
    };
    let datagrams = [(); 6].map(|()| agent.datagram(5, &[frame()]));
    [0, 1, 4, 5]
        .into_iter()
        .for_each(|it| vnf.at(100, &datagrams[it]));
    let (packets, reception) = vnf.epoch(0);
    assert_eq!(
        [
            packets,
            reception.lost.packets,
            reception.lost_datagrams,
            reception.restarts
        ],
        [30, 10, 2, 0]
    );
}
