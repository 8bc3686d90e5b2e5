use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::packet::{Filter, KeyMask};
use crate::sketch::Elastic;

fn flows(number: u64) -> Vec<(FlowKey, Traffic)> {
    let flow = |at: u64| {
        let id = (at * at + number) % 701;
        (
            FlowKey([id << 32, 0, id % 3, u64::MAX, id, 0]),
            Traffic::frame(60 + at as u32 % 1400),
        )
    };
    (0..3000).map(flow).collect()
}

fn snapshot(number: u64, memory: usize) -> Snapshot {
    let mut sketch: Elastic<FlowKey> = Elastic::new(memory, Seed::default().value()).unwrap();
    flows(number)
        .iter()
        .for_each(|(key, weight)| sketch.insert(key, *weight));
    let header = Header {
        identity: Identity::new_run("m"),
        start_ns: 10 * number + 1,
        end_ns: 10 * number + 11,
        hosts: [format!("host{number}")].into(),
        ports: [(number as u32, format!("port{number}"))].into(),
        scope: Scope {
            key: KeyMask::default_for(false),
            inner: false,
            filter: Filter::default(),
            seed_digest: Seed::default().digest(),
        },
        options: String::new(),
        counts: Counts {
            total: sketch.summary().total(),
            ..Counts::default()
        },
    };
    Snapshot {
        header,
        elastic: Some(sketch.summary()),
    }
}

fn assert_true_to(snapshot: &Snapshot, numbers: &[u64]) {
    let mut truth = BTreeMap::new();
    for (key, weight) in numbers.iter().flat_map(|&number| flows(number)) {
        *truth.entry(key).or_default() += weight.bytes;
    }
    let summary = snapshot.elastic.as_ref().unwrap();
    assert_eq!(summary.total(), snapshot.header.counts.total);
    for (key, bytes) in truth {
        assert!(
            summary
                .estimate(&key)
                .map(|traffic| traffic.bytes)
                .contains(bytes)
        );
    }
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
    for (key, _) in flows(1) {
        let estimate = |snapshot: &Snapshot| snapshot.elastic.as_ref().unwrap().estimate(&key);
        assert_eq!(estimate(&decoded), estimate(&original));
    }
}

#[test]
fn merges_in_any_order_and_of_any_width_agree() {
    let stored =
        [(0, 4096), (1, 8192), (2, 65_536)].map(|(n, memory)| snapshot(n, memory).encode());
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
        let header = &sum.header;
        assert_eq!(
            (header.start_ns, header.end_ns, header.hosts.len()),
            (1, 31, 3)
        );
    }
}

#[test]
fn a_shrunk_snapshot_fits_and_stays_true() {
    for budget in [700, 2000, 4000] {
        let (bytes, shrunk) = snapshot(1, 16_384).encode_within(budget);
        assert!(shrunk && bytes.len() <= budget);
        assert_true_to(&Snapshot::decode(&bytes).unwrap(), &[1]);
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
    assert!(error(14, 1).contains("cut short"));
    assert!(error(15, 0xff).contains("limit"));
    assert!(error(900, !bytes[900]).contains("checksum"));
}

proptest! {
    #![proptest_config(lab::seeded_cases(600))]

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
            prop_assert!(Snapshot::decode(&decoded.encode_within(500).0).is_ok());
        }
    }
}
