use std::collections::BTreeMap;

use proptest::prelude::*;

use super::kinds::{FlowSizes, KINDS, Packet, Setup};
use super::*;
use crate::packet::{Filter, FlowKey, KeyMask, PacketId};
use crate::sketch::{Measures, Traffic};

fn flows(number: u64) -> Vec<(FlowKey, Traffic)> {
    let flow = |at: u64| {
        let id = (at * at + number) % 701;
        (
            FlowKey([id << 32, 0, id % 3, u64::MAX, 6 << 40 | id, 0]),
            Traffic::frame(60 + at as u32 % 1400),
        )
    };
    (0..3000).map(flow).collect()
}

/// Every sketch, each in `memory` or the least that it takes.
fn snapshot(number: u64, memory: usize) -> Snapshot {
    let (keys, weights): (Vec<_>, Vec<_>) = flows(number).into_iter().unzip();
    let hasher = KeyHasher::new(number);
    let packet = |(at, (key, weight)): (u64, (FlowKey, Traffic))| Packet {
        key,
        id: PacketId {
            identity: hasher.words(&[at]),
            length: weight.bytes as u32,
        },
    };
    let packets: Vec<_> = (0..).zip(flows(number)).map(packet).collect();
    let mut sketches = Vec::new();
    for &kind in KINDS.iter().filter(|&&kind| kind != PRIORITY) {
        let setup = Setup {
            memory: memory.max(kind.min_memory),
            seed: Seed::default().value(),
            randomness: number,
            key: KeyMask::default_for(false),
            distinct: Some(KeyMask::of(Field::Vlan)),
            sample_memory: Some(memory),
            skipper: None,
            may_shed: true,
        };
        let mut recorder = (kind.record)(&setup).unwrap();
        if kind.takes_packets() {
            recorder.insert_packets(&packets);
        } else {
            recorder.insert(&keys[..2000], &weights[..2000]);
            recorder.insert_overloaded(&keys[2000..], &weights[2000..]);
            (0..)
                .zip(&weights)
                .for_each(|(at, &weight)| recorder.insert_at(at * 70_000, weight));
        }
        let counts = &mut Counts::default();
        sketches.push(Sketch {
            kind,
            contents: recorder.drain(counts),
        });
        sketches.extend(recorder.sample().map(|it| Sketch {
            kind: PRIORITY,
            contents: it.drain(counts),
        }));
    }
    sketches.sort_by_key(|sketch| sketch.kind.rank());
    let header = Header {
        identity: Identity::new_run("m"),
        start_ns: 10 * number + 1,
        end_ns: 10 * number + 11,
        hosts: [format!("host{number}")].into(),
        ports: [(number as u32, format!("port{number}"))].into(),
        reasons: Default::default(),
        scope: Scope {
            at: Default::default(),
            key: KeyMask::default_for(false),
            inner: false,
            tenants: false,
            filter: Filter::default(),
            seed_digest: Seed::default().digest(),
        },
        options: String::new(),
        counts: Counts {
            total: weights
                .iter()
                .copied()
                .fold(Traffic::default(), Traffic::plus),
            ..Counts::default()
        },
        runs: Runs::default(),
        missing_ns: 0,
        remarks: Remarks::default(),
        pitfalls: Default::default(),
        tenants: Default::default(),
        rollup: None,
        fleet: Fleet::default(),
    };
    Snapshot::new(header, sketches, None)
}

fn flow_sizes(snapshot: &Snapshot) -> impl Iterator<Item = &dyn FlowSizes> {
    snapshot
        .sketches
        .iter()
        .filter_map(|it| it.contents.flows())
}

/// The bytes that the priority sample has been offered, and those that it leaves to Elastic.
fn accounted_for(snapshot: &Snapshot) -> u64 {
    let sample = snapshot
        .sketch(PRIORITY)
        .unwrap()
        .contents
        .sampled(Measure::Bytes, &snapshot.header.counts);
    sample.unwrap().offered
        + snapshot
            .named_beside_the_sample()
            .iter()
            .map(|it| it.1.bytes)
            .sum::<u64>()
}

fn assert_true_to(snapshot: &Snapshot, numbers: &[u64]) {
    let mut truth = BTreeMap::new();
    for (key, weight) in numbers.iter().flat_map(|&number| flows(number)) {
        *truth.entry(key).or_default() += weight.bytes;
    }
    for sizes in flow_sizes(snapshot) {
        let counts = &snapshot.header.counts;
        assert_eq!(
            sizes.outline(Measure::Bytes, counts).total,
            counts.total.bytes
        );
        let sizer = sizes.sizer(Measure::Bytes);
        let missed = truth
            .iter()
            .filter(|(key, bytes)| !sizer(key).contains(**bytes));
        let certain = sizes.outline(Measure::Bytes, counts).certain;
        assert!(missed.count() <= if certain { 0 } else { truth.len() / 50 });
    }
    assert_eq!(snapshot.sketches.len(), KINDS.len());
    assert_eq!(accounted_for(snapshot), snapshot.header.counts.total.bytes);
}

fn compressed(mut snapshot: Snapshot, budget: usize, how: Compression) -> Vec<u8> {
    snapshot.compress(budget, how);
    snapshot.encode()
}

fn encoded(section: &dyn Section) -> Vec<u8> {
    let mut out = Vec::new();
    section.encode(&mut out);
    out
}

/// Gives changed bytes the length and checksum that they need to be read.
fn resealed(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.truncate(bytes.len() - 4);
    let length = bytes.len() as u32 - 16;
    bytes[12..16].copy_from_slice(&length.to_le_bytes());
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

#[test]
fn a_round_trip_changes_nothing() {
    let original = snapshot(1, 8192);
    let decoded = Snapshot::decode(&original.encode()).unwrap();
    assert_eq!(
        (&decoded.header, decoded.encode()),
        (&original.header, original.encode())
    );
    for (decoded, original) in flow_sizes(&decoded).zip(flow_sizes(&original)) {
        let [decoded, original] = [decoded, original].map(|it| it.sizer(Measure::Bytes));
        assert!(
            flows(1)
                .iter()
                .all(|(key, _)| decoded(key) == original(key))
        );
    }
}

#[test]
fn merges_in_any_order_and_of_any_width_agree() {
    let stored =
        [(0, 4096), (1, 20_000), (2, 65_536)].map(|(n, memory)| snapshot(n, memory).encode());
    let merged = [[0, 1, 2], [2, 1, 0], [1, 2, 0], [2, 0, 1]].map(|order| {
        let mut sum = None;
        for at in order {
            Snapshot::decode(&stored[at])
                .unwrap()
                .merge_into(&mut sum)
                .unwrap();
        }
        sum.unwrap()
    });
    for sum in &merged {
        assert_true_to(sum, &[0, 1, 2]);
        assert_eq!(sum.header.counts, merged[0].header.counts);
        let aroma = |it: &Snapshot| encoded(&*it.sketch(kinds::AROMA).unwrap().contents);
        assert_eq!(aroma(sum), aroma(&merged[0]));
        let header = &sum.header;
        assert_eq!(
            (header.start_ns, header.end_ns, header.hosts.len()),
            (1, 31, 3)
        );
    }
}

#[test]
fn a_shrunk_snapshot_fits_and_stays_true() {
    for budget in [4000, 12_000, 40_000] {
        for how in [Compression::Sum, Compression::Max] {
            // An array of counters keeps at least one bucket in each row.
            let mut others = snapshot(1, 16_384);
            others.retain(|kind| !kinds::SKETCHVISOR.contains(&kind) || kind.name == "univmon");
            assert!((budget / 2..=budget).contains(&compressed(others, budget, how).len()));
            let bytes = compressed(snapshot(1, 16_384), budget, how);
            assert!(bytes.len() <= budget + 16_000);
            let mut decoded = Snapshot::decode(&bytes).unwrap();
            assert_true_to(&decoded, &[1]);
            decoded.merge(&snapshot(2, 50_000)).unwrap();
            assert_true_to(&decoded, &[1, 2]);
        }
    }
}

#[test]
fn the_sample_takes_over_the_rows_of_an_elastic_sketch_that_is_dropped() {
    let alone = || {
        let mut alone = snapshot(1, 8192);
        alone.keep_only(&[PRIORITY]).unwrap();
        alone
    };
    for (mut sum, other) in [(alone(), snapshot(2, 8192)), (snapshot(2, 8192), alone())] {
        sum.merge(&other).unwrap();
        assert_eq!(
            (sum.sketches.len(), accounted_for(&sum)),
            (1, sum.header.counts.total.bytes)
        );
    }
}

#[test]
fn unknown_sections_are_skipped_unless_they_are_required() {
    let with_section = |tag: &[u8; 4]| {
        let mut bytes = snapshot(1, 4096).encode();
        bytes.splice(16..16, [&tag[..], &[1, 0, 0, 0, 9]].concat());
        Snapshot::decode(&resealed(bytes))
    };
    assert_true_to(&with_section(b"next").unwrap(), &[1]);
    assert!(matches!(with_section(b"Next"), Err(FormatError::TooNew(_))));
}

#[test]
fn damage_cuts_and_newer_versions_are_named() {
    let bytes = snapshot(1, 4096).encode();
    let error = |at: usize, byte: u8| {
        let changed = [&bytes[..at], &[byte], &bytes[at + 1..]].concat();
        let read = Snapshot::read_next(&mut &changed[..]);
        read.and_then(|bytes| Snapshot::decode(&bytes.unwrap()))
            .err()
            .unwrap()
            .to_string()
    };
    assert!(error(0, 0).contains("not a snapshot"));
    assert!(error(8, 2).contains("version 2"));
    assert!(error(14, 9).contains("cut short"));
    assert!(error(15, 0xff).contains("limit"));
    assert!(error(900, !bytes[900]).contains("checksum"));
}

proptest! {
    #![proptest_config(lab::seeded_cases(300))]

    #[test]
    fn no_content_panics_the_reader_or_a_merge(
        changes in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4)
    ) {
        let original = snapshot(1, 4096);
        let mut bytes = original.encode();
        for (at, byte) in changes {
            *at.get_mut(&mut bytes[16..]) = byte;
        }
        if let Ok(mut decoded) = Snapshot::decode(&resealed(bytes))
            && decoded.merge(&original).is_ok()
        {
            for Sketch { contents, .. } in &decoded.sketches {
                let _ = contents.flow_diversity(&Counts::default());
                let _ = contents.sampled_census(&|_| true);
                let _ = contents.sampled(Measure::Bytes, &Counts::default()).map(|it| it.sums.top(3));
                let _ = contents.change_to(&**contents, Measure::Packets);
            }
            prop_assert!(Snapshot::decode(&compressed(decoded, 500, Compression::Sum)).is_ok());
        }
    }
}
