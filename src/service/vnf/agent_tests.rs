//! The habits of other makes' agents must not change the totals.

use lab::Flow;
use lab::sflow::{Sample, datagram, header_record, record};
use rand::RngExt;
use serde_json::{Value, json};

use super::*;
use crate::monitor::Selection;
use crate::query::{QueryArgs, TOP};
use crate::snapshot::Identity;

const AGENT: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 9);
const DAY_MS: u32 = 86_400_000;

/// A datagram's time in milliseconds, the last byte of its source address, and its bytes.
type Sent = (u32, u8, Vec<u8>);

fn frame(length: usize) -> Vec<u8> {
    Flow::new("10.0.0.1", "10.0.1.1", 17, 4000, 53).frame(length)
}

fn sample(port: u32, number: u32) -> Sample {
    Sample::of(&frame(200), port, number)
}

/// One sound agent's datagrams with these samples, 10 ms apart.
fn in_turn(datagrams: impl IntoIterator<Item = Vec<Sample>>) -> Vec<Sent> {
    let sent = |(number, samples): (u32, Vec<_>)| {
        (
            10 * number,
            1,
            datagram(AGENT, number, DAY_MS + 10 * number, &samples),
        )
    };
    (1..).zip(datagrams).map(sent).collect()
}

/// `top` of all the epochs, each of which has been stored and read.
fn top(options: &str, mut sent: Vec<Sent>) -> Value {
    let options = Options::parse(&format!("--memory 64KiB {options}")).unwrap();
    let at = |ms: u32| (1_000_000 + u64::from(ms)) * 1_000_000;
    let shards = [0, 1].map(|it| Shard::new(&options, it).unwrap());
    let mut counter =
        SampleCounter::new(&options, shards, Vec::new(), Senders::new(16, at(0)), at(0));
    let (mut sum, identity) = (None, Identity::new_run(""));
    let mut store = |epoch: &mut epochs::VnfEpoch| {
        let stored = Snapshot::decode(&epoch.snapshot(&identity).encode());
        stored.unwrap().merge_into(&mut sum).unwrap();
        epoch.tally = Default::default();
    };
    sent.sort_by_key(|it| it.0);
    for (ms, from, bytes) in &sent {
        counter.tick(at(*ms), &mut store);
        counter.datagram(Ipv4Addr::new(127, 0, 0, *from).into(), bytes, at(*ms));
    }
    counter
        .finish(at(sent.last().unwrap().0 + 1))
        .iter_mut()
        .for_each(store);
    json!(
        TOP.ask(&sum.unwrap(), &Selection::default(), &QueryArgs::default())
            .unwrap()
    )
}

fn says(answer: &Value, words: &str) -> bool {
    answer["notes"].to_string().contains(words)
}

/// The packets in the totals, those of them that were lost, and those in doubt.
fn accounts(answer: &Value) -> [u64; 3] {
    let reception = &answer["reception"];
    [answer, &reception["lost"], &reception["doubtful"]]
        .map(|it| it["packets"].as_u64().unwrap_or(0))
}

#[test]
fn one_counter_of_drops_on_every_port_is_in_doubt_once() {
    let round = |number| {
        Vec::from_iter((1..=8).map(|port| Sample {
            drops: 5 * number,
            ..sample(port, number)
        }))
    };
    let answer = top("", in_turn((1..=4).map(round)));
    assert_eq!(accounts(&answer), [3200, 0, 1500]);
    assert!(says(&answer, "192.0.2.9 reported drops"), "{answer}");
    assert!(answer["rows"][0]["upper"].as_u64() > Some(4700 * 200));
}

#[test]
fn drops_count_as_far_as_a_random_pool_confirms_them() {
    // Each sample is followed by one that is dropped, or else the agent repeats a running total.
    for (drawn, expected) in [(2, 400_000.0), (1, 200_000.0)] {
        let (mut rng, mut pool, mut drops) = (lab::rng(1), 0, 0);
        let next = |number| {
            pool += (0..drawn).map(|_| rng.random_range(1..200)).sum::<u32>();
            drops += if drawn == 2 { 1 } else { 70 };
            vec![Sample {
                pool,
                drops,
                ..sample(1, number)
            }]
        };
        let packets = accounts(&top("", in_turn((1..=2000).map(next))))[0] as f64;
        assert!((packets / expected - 1.0f64).abs() < 0.03, "{packets}");
    }
}

#[test]
fn sequence_numbers_that_all_ports_share_are_no_loss() {
    let next = |number: u32| {
        vec![Sample {
            number,
            ..sample(1 + number % 4, 1 + number / 4)
        }]
    };
    assert_eq!(
        accounts(&top("", in_turn((0..100).map(next)))),
        [10_000, 0, 0]
    );
}

#[test]
fn an_agent_may_change_its_source_address_and_lose_datagrams_meanwhile() {
    for lost in [0, 3, 20] {
        let mut sent = in_turn((1..=300).map(|number| vec![sample(1, number)]));
        sent[100..200].iter_mut().for_each(|it| it.1 = 2);
        sent.drain(200..200 + lost);
        let answer = top("", sent);
        assert_eq!(accounts(&answer), [30_000, 100 * lost as u64, 0]);
        assert_eq!(answer["reception"]["restarts"], 0);
    }
}

#[test]
fn switches_that_share_an_agent_address_are_told_apart() {
    // By their source addresses, their uptimes or their sequence numbers.
    for (from, older_ms, ahead) in [
        (2, 0, 0),
        (2, 0, 40),
        (1, DAY_MS, 0),
        (1, 0, 5000),
        (1, 30_000, 700),
    ] {
        let mut sent = Vec::new();
        for number in 100..400 {
            let mut send = |ms, from, number, uptime_ms, length| {
                let samples = [Sample::of(&frame(length), 1, number)];
                sent.push((
                    ms,
                    from,
                    datagram(Ipv4Addr::UNSPECIFIED, number, uptime_ms, &samples),
                ));
            };
            send(20 * number, 1, number, DAY_MS + 20 * number, 100);
            send(
                20 * number + 7,
                from,
                number + ahead,
                DAY_MS + older_ms + 20 * number,
                300,
            );
        }
        let answer = top("", sent);
        assert_eq!(
            accounts(&answer),
            [60_000, 0, 0],
            "{from} {older_ms} {ahead}"
        );
        assert_eq!(answer["reception"]["duplicates"], 0);
    }
}

#[test]
fn a_packet_counts_in_one_direction() {
    let through = |source, [input, output]: [u32; 2], number| Sample {
        input,
        output,
        ..sample(source, number)
    };
    let count = |samples: &dyn Fn(u32) -> Vec<Sample>| top("", in_turn((1..=50).map(samples)));
    for input in [1, 0] {
        let both =
            count(&|number| vec![through(2, [input, 2], number), through(1, [1, 2], number)]);
        assert!(
            both["packets"] == 5000 && says(&both, "on ingress"),
            "{both}"
        );
    }
    let egress = count(&|number| vec![through(2, [1, 2], number)]);
    assert!(
        egress["packets"] == 5000 && says(&egress, "on egress"),
        "{egress}"
    );
    let uplink = count(&|number| {
        vec![
            through(9, [9, 1], 2 * number),
            through(9, [1, 9], 2 * number + 1),
        ]
    });
    assert_eq!(accounts(&uplink), [10_000, 0, 0]);
}

#[test]
fn a_frame_has_one_length_whichever_record_describes_it() {
    let (small, large) = (frame(60), frame(1514));
    let fields = |length| record(3, &[length, 17, 0x0a00_0001, 0x0a00_0101, 4000, 53, 0, 0]);
    for (records, length) in [
        (vec![header_record(1, 64, 4, &small)], 60),
        (vec![header_record(1, 60, 0, &small)], 60),
        (vec![header_record(11, 46, 0, &small[14..])], 60),
        (vec![header_record(11, 64, 18, &small[14..])], 60),
        (vec![fields(46)], 60),
        (vec![record(2, &[64, 0, 0, 0, 0, 0x800]), fields(46)], 60),
        (vec![header_record(1, 1514, 0, &large)], 1514),
        (vec![header_record(1, 132, 4, &large)], 1514),
        (vec![header_record(11, 128, 0, &large[14..])], 1514),
    ] {
        let answer = top(
            "",
            in_turn([vec![Sample {
                records,
                ..sample(1, 1)
            }]]),
        );
        assert_eq!(answer["rows"][0]["estimate"], 100 * length, "{answer}");
    }
}

#[test]
fn extended_records_give_the_vlan_and_the_vni_and_transactions_are_no_packets() {
    let mut stripped = sample(1, 1);
    stripped.records.extend([
        record(1029, &[8]),
        record(1001, &[100, 0, 200, 0]),
        record(1030, &[7]),
    ]);
    let transaction = Sample {
        records: vec![record(2202, &[0; 4])],
        ..sample(3 << 24 | 80, 1)
    };
    let answer = top(
        "--inner --key vlan,vni",
        in_turn([vec![stripped, transaction]]),
    );
    assert_eq!(answer["rows"][0]["key"], json!({"vlan": 100, "vni": 7}));
    assert_eq!(answer["packets"], 100);
}

#[test]
fn a_sender_whose_datagrams_hold_no_packets_is_named_with_the_cause() {
    for (start, cause) in [
        ([0, 0, 0, 4], "sFlow version 4"),
        ([0, 9, 0, 1], "NetFlow"),
        ([0, 10, 0, 20], "IPFIX"),
    ] {
        let answer = top("", vec![(1, 5, [&start[..], &[0; 16]].concat())]);
        assert!(
            says(&answer, &format!("127.0.0.5 sent {cause}")) && !says(&answer, "malformed"),
            "{answer}"
        );
    }
    let counters_until = |last| {
        in_turn((1..=400).map(|number| Vec::from_iter((number == last).then(|| sample(1, 1)))))
    };
    let note = "192.0.2.9 sent counters but no flow samples";
    assert!(says(&top("", counters_until(0)), note));
    assert!(!says(&top("", counters_until(250)), note));
}
