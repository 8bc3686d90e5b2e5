//! What a capture has besides packets, and what it says that it lacks.

use super::fixtures::{MICROSECONDS, Writer};
use super::order::ByteOrder;
use super::*;

/// Each packet's bytes and length, and the summary.
fn read_all(parts: &[Vec<u8>]) -> (Vec<(Vec<u8>, u32)>, Summary) {
    let mut packets = Vec::new();
    let summary = read_with_drops(&parts.concat()[..], |packet| {
        packets.push((packet.bytes.to_vec(), packet.length));
        Ok::<(), CaptureError>(())
    });
    (packets, summary.unwrap())
}

#[test]
fn drops_are_summed_over_interfaces_and_sections_and_none_counts_twice() {
    for writer in ByteOrder::BOTH.map(Writer) {
        let count = |count: u64| writer.ordered(count.to_le_bytes());
        let statistics = |interface, by_nic, by_kernel| {
            let options = writer.options(&[
                (4, &count(1000)),
                (5, &count(by_nic)),
                (7, &count(by_kernel)),
            ]);
            writer.block(5, &[writer.words(&[interface, 0, 0]), options])
        };
        let (ethernet, section) = (writer.interface(1, 0, &[]), writer.section());
        let (_, summary) = read_all(&[
            [&section[..], &ethernet, &ethernet].concat(),
            writer.enhanced(0, 0, b"a", &[(4, &count(25))]),
            writer.enhanced(1, 0, b"b", &[(4, &count(7))]),
            statistics(0, 10, 0),
            statistics(0, 30, 60),
            [section, ethernet].concat(),
            statistics(0, u64::MAX, 200),
        ]);
        assert_eq!(summary.dropped, 90 + 7 + 200);
    }
}

#[test]
fn packets_of_an_unknown_link_cost_only_themselves() {
    let writer = Writer(ByteOrder::Little);
    let (packets, summary) = read_all(&[
        writer.section(),
        writer.interface(127, 0, &[]),
        writer.interface(1, 0, &[]),
        writer.enhanced(0, 0, b"radio", &[]),
        writer.enhanced(1, 0, b"wire", &[]),
    ]);
    assert_eq!(packets, [(b"wire".to_vec(), 100)]);
    assert!(
        summary.warnings[0].contains("127 (IEEE 802.11"),
        "{:?}",
        summary.warnings
    );
}

#[test]
fn a_logged_packet_is_found_among_its_attributes() {
    let ip = lab::Flow::new("10.0.0.1", "10.0.0.2", 17, 1, 2)
        .frame(1014)
        .split_off(14);
    for writer in ByteOrder::BOTH.map(Writer) {
        let attribute = |length: u16, kind: u16| {
            [length, kind]
                .map(|it| writer.ordered(it.to_le_bytes()))
                .concat()
        };
        let prefix = [
            &[2, 0, 0, 0][..],
            &attribute(9, 10),
            b"drop\0\0\0\0",
            &attribute(44, 9),
        ]
        .concat();
        let message = [&prefix[..], &ip[..40]].concat();
        let (packets, _) = read_all(&[
            writer.header(MICROSECONDS, 239),
            writer.record(&message, 60),
        ]);
        assert_eq!(packets, [(ip[..40].to_vec(), 1000)]);
    }
}
