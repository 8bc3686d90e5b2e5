use std::sync::Arc;

use lab::Flow;
use lab::sflow::{Agent, INPUT};
use proptest::prelude::*;

use super::flow_sample::Contents;
use super::*;
use crate::packet::{FlowKey, Link, udp_payload};
use crate::transport::samples::Sample;

fn web(length: usize) -> Vec<u8> {
    Flow::new("10.0.0.1", "10.0.1.1", 6, 443, 1687).frame(length)
}

fn encoder(agent: &str, collector: &str) -> Encoder {
    Encoder::new(SubAgent {
        addresses: Addresses {
            agent: agent.parse().unwrap(),
            collector: collector.parse().unwrap(),
            agent_mac: Mac([2; 6]),
            collector_mac: Mac([4; 6]),
        },
        id: 3,
        enterprise: EXAMPLE_ENTERPRISE,
    })
}

fn port(id: u32) -> Port<Arc<str>> {
    Port {
        ifindex: id + 100,
        id,
        name: "vm".repeat(id as usize).into(),
    }
}

fn payload(frame: &[u8]) -> &[u8] {
    udp_payload(frame, Link::Ethernet).unwrap().1
}

fn report() -> Report {
    Report {
        run: 0x0123_4567_89ab_cdef,
        is_last: true,
        epoch_start_ns: 1_700_000_000_000_000_000,
        epoch_length_ns: 1_000_000_000,
        rate: 4,
        longest_frame: 1500,
        at_epoch_start: Progress::from_words([10, 1000, 10, 1000]),
        before: Progress::from_words([20, 2000, 18, 1800]),
        after: Progress::from_words([25, 9000, 22, 7800]),
    }
}

#[test]
fn the_first_form_of_our_datagram_is_still_written_and_read() {
    let (mut encoder, frame) = (encoder("192.0.2.1", "192.0.2.2:6343"), web(1500));
    let sample = Sample {
        header: &frame[..54],
        length: 1500,
        rate: 4,
        port: 1,
        total: Traffic::frame(360).times(25),
    };
    assert!(encoder.add(&sample, 2, 1500, port));
    let written = encoder.finish(5000, &report());
    let stored = include_bytes!("../../../tests/fixtures/datagram.sflow");
    assert_eq!(payload(&written), stored);
    let expected = Datagram {
        agent: "192.0.2.1".parse().ok(),
        sub_agent: 3,
        number: 1,
        uptime_ms: 5000,
        samples: vec![FlowSample {
            number: 1,
            source: [2, 4],
            rate: 4,
            pool: 25,
            drops: 2,
            input: 101,
            is_egress: false,
            is_copy: false,
            vlan: 0,
            vni: 0,
            length: 1500,
            contents: Contents::Header(&frame[..54], Link::Ethernet),
        }],
        has_short_lengths: false,
        report: Some(report()),
        ports: vec![Port {
            ifindex: 101,
            id: 1,
            name: b"vm",
        }],
    };
    assert_eq!(Datagram::decode(stored), Some(expected));
}

#[test]
fn other_agents_samples_are_read_in_either_form_and_the_rest_is_skipped() {
    for expanded in [false, true] {
        let frames = [web(60), web(1500)];
        let bytes = Agent {
            expanded,
            ..Agent::default()
        }
        .datagram(512, &frames);
        let datagram = Datagram::decode(&bytes).unwrap();
        let sample = |number, length, header| FlowSample {
            number,
            source: [0, INPUT],
            rate: 512,
            pool: 512 * number,
            drops: 0,
            input: INPUT,
            is_egress: false,
            is_copy: false,
            vlan: 0,
            vni: 0,
            length,
            contents: Contents::Header(header, Link::Ethernet),
        };
        assert_eq!(
            datagram.samples,
            [
                sample(1, 60, &frames[0]),
                sample(2, 1500, &frames[1][..126])
            ]
        );
        assert_eq!(datagram.report, None);
        assert!((0..bytes.len()).all(|cut| Datagram::decode(&bytes[..cut]).is_none()));
    }
    assert_eq!(
        Datagram::decode(&Agent::default().datagram(0, &[web(60)])),
        None
    );
}

#[test]
fn an_agent_may_give_a_packets_fields_in_place_of_its_header() {
    let header = [5, 1, 1, 0, 1, 1, 1];
    let sample = [1, 72, 1, INPUT, 64, 64, 0, INPUT, 0, 1];
    let sampled_ipv4 = [3, 32, 1486, 6, 0x0a00_0001, 0x0a00_0101, 443, 1687, 0x10, 0];
    let words = [&header[..], &sample, &sampled_ipv4].concat();
    let bytes: Vec<u8> = words.iter().flat_map(|it| it.to_be_bytes()).collect();
    let sample = Datagram::decode(&bytes).unwrap().samples[0];
    let key = FlowKey::parse(&web(60), Link::Ethernet).unwrap();
    assert_eq!((sample.contents, sample.length), (Contents::Key(key), 1500));
}

proptest! {
    #![proptest_config(lab::seeded_cases(300))]

    #[test]
    fn every_sample_leaves_once_within_the_mtu(
        ipv6: bool,
        mtu in 576..2000usize,
        samples in prop::collection::vec((14..=256usize, 0..50u32), 1..60),
    ) {
        let mut encoder = if ipv6 { encoder("::1", "[::2]:1") } else { encoder("10.0.0.1", "10.0.0.2:1") };
        let (frame, mut frames) = (web(300), Vec::new());
        for &(stored, id) in &samples {
            let sample = Sample { header: &frame[..stored], length: 300, rate: 1, port: id, total: Traffic::default() };
            while !encoder.add(&sample, 0, mtu, port) {
                frames.push(encoder.finish(0, &report()));
            }
        }
        frames.push(encoder.finish(0, &report()));
        let mut expected = samples.iter();
        for sent in &frames {
            prop_assert!(sent.len() - 14 <= mtu.min(1500));
            let datagram = Datagram::decode(payload(sent)).unwrap();
            for sample in &datagram.samples {
                let &(stored, id) = expected.next().unwrap();
                let Contents::Header(header, _) = sample.contents else { panic!("{sample:?}") };
                prop_assert!(frame.starts_with(header) && header.len() >= stored.min(128));
                prop_assert!(datagram.ports.iter().any(|it| it.id == id && it.ifindex == sample.input));
            }
        }
        prop_assert_eq!(expected.next(), None);
    }

    #[test]
    fn a_damaged_datagram_gives_no_more_than_it_has(ours: bool, damage in prop::collection::vec(any::<(usize, u8)>(), 1..6)) {
        let mut bytes = match ours {
            true => include_bytes!("../../../tests/fixtures/datagram.sflow").to_vec(),
            false => Agent::default().datagram(1, &[web(60)]),
        };
        let length = bytes.len();
        damage.iter().for_each(|&(at, byte)| bytes[at % length] = byte);
        let samples = Datagram::decode(&bytes).map_or(Vec::new(), |it| it.samples);
        prop_assert!(samples.len() <= 1 && samples.iter().all(|it| it.rate > 0));
    }
}
