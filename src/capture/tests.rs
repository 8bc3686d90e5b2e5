use std::io::{self, Cursor, Write};

use proptest::prelude::*;
use proptest::sample::Index;

use super::fixtures::{KUZNETZOV, MICROSECONDS, NANOSECONDS, Writer};
use super::input::decompressed;
use super::order::ByteOrder;
use super::*;

const LITTLE: Writer = Writer(ByteOrder::Little);
const BIG: Writer = Writer(ByteOrder::Big);

/// Collects `view` of each packet of a file that must be read without warning.
#[track_caller]
fn each<T>(parts: &[Vec<u8>], view: impl Fn(&Packet<'_>) -> T) -> Vec<T> {
    let file = parts.concat();
    assert!(is_capture(&file[..8]));
    let mut seen = Vec::new();
    let warnings = read::<CaptureError>(&file[..], |packet| {
        seen.push(view(packet));
        Ok(())
    });
    assert_eq!(warnings.unwrap(), [""; 0]);
    seen
}

/// The number of packets, and the warnings.
fn count(input: impl Read) -> Result<(usize, Vec<String>), CaptureError> {
    let mut packets = 0;
    let warnings = read::<CaptureError>(input, |_| {
        packets += 1;
        Ok(())
    })?;
    Ok((packets, warnings))
}

#[track_caller]
fn refusal(parts: &[Vec<u8>]) -> String {
    count(&parts.concat()[..]).unwrap_err().to_string()
}

fn sizes(packet: &Packet<'_>) -> (usize, u32) {
    (packet.bytes.len(), packet.length)
}

/// Valid files as lists of records, each marked with whether it holds a packet.
fn samples() -> Vec<Vec<(Vec<u8>, bool)>> {
    let files = [LITTLE, BIG].map(|w| {
        let pcap = vec![
            (w.header(MICROSECONDS, 1), false),
            (w.record(b"first", 60), true),
            (w.record(b"second", 6), true),
        ];
        let options = [
            (2, &b"eth0"[..]),
            (9, &[9]),
            (13, &[32]),
            (14, &[0; 8]),
            (0, &[]),
        ];
        let pcapng = vec![
            (w.section(), false),
            (w.interface(1, 0, &options), false),
            (
                w.enhanced(0, 1, b"first", &[(2, &w.words(&[4 << 5]))]),
                true,
            ),
            (w.block(5, &[vec![0; 12]]), false),
            (w.simple(b"second", 6), true),
            (w.obsolete(0, 1, b"third"), true),
        ];
        [pcap, [pcapng.clone(), pcapng].concat()]
    });
    files.concat()
}

fn joined(records: &[(Vec<u8>, bool)]) -> Vec<u8> {
    records
        .iter()
        .flat_map(|(bytes, _)| bytes.clone())
        .collect()
}

#[test]
fn every_pcap_variant_is_read() {
    for w in [LITTLE, BIG] {
        for (magic, extra, time_ns) in [
            (MICROSECONDS, 0, 7_000_005_000),
            (NANOSECONDS, 0, 7_000_000_005),
            (KUZNETZOV, 8, 7_000_005_000),
        ] {
            let mut record = w.record(b"frame", 70_000);
            record.splice(16..16, vec![9; extra]);
            let expected = Packet {
                bytes: b"frame",
                length: 70_000,
                link: Link::RawIp,
                time_ns: Some(time_ns),
                interface: "0",
            };
            let file = [w.header(magic, 101), record.repeat(2)];
            assert_eq!(each(&file, |packet| *packet == expected), [true; 2]);
        }
    }
}

#[test]
fn a_pcap_fcs_is_taken_off_only_when_declared() {
    for (link, expected) in [
        (0x2400_0001, [(60, 60), (10, 60), (0, 0)]),
        (0x2000_0001, [(64, 64), (10, 64), (2, 2)]),
    ] {
        let records = [(64, 64), (10, 64), (2, 2)]
            .map(|(stored, length)| BIG.record(&vec![0; stored], length));
        assert_eq!(
            each(&[BIG.header(MICROSECONDS, link), records.concat()], sizes),
            expected
        );
    }
}

#[test]
fn a_pcapng_fcs_comes_from_the_packet_or_else_its_interface() {
    for w in [LITTLE, BIG] {
        let file = [
            w.section(),
            w.interface(1, 0, &[(13, &[32])]),
            w.interface(1, 0, &[(13, &[4])]),
            w.enhanced(0, 0, &[0; 100], &[]),
            w.enhanced(1, 0, &[0; 100], &[(2, &w.words(&[1]))]),
            w.enhanced(1, 0, &[0; 9], &[(1, b"comment"), (2, &w.words(&[2 << 5]))]),
            w.simple(&[0; 64], 64),
        ];
        assert_eq!(each(&file, sizes), [(96, 96), (96, 96), (9, 98), (60, 60)]);
    }
}

#[test]
fn each_section_has_its_own_order_and_interfaces() {
    let file = [
        LITTLE.section(),
        LITTLE.interface(1, 0, &[(2, b"eth0\0")]),
        LITTLE.interface(276, 0, &[]),
        LITTLE.enhanced(1, 0, b"a", &[]),
        LITTLE.enhanced(0, 0, b"b", &[]),
        BIG.section(),
        BIG.interface(0, 0, &[(2, b"")]),
        BIG.interface(113, 0, &[(2, b"any")]),
        BIG.enhanced(0, 0, b"c", &[]),
        BIG.obsolete(1, 0, b"d"),
    ];
    let seen = each(&file, |p| {
        format!("{} {:?} {}", p.interface, p.link, p.bytes.escape_ascii())
    });
    assert_eq!(
        seen,
        [
            "1 LinuxCooked2 a",
            "eth0 Ethernet b",
            "0 Loopback c",
            "any LinuxCooked d"
        ]
    );
}

#[test]
fn times_follow_the_interface() {
    for w in [LITTLE, BIG] {
        let offset = w.ordered((-2_i64).to_le_bytes());
        let file = [
            w.section(),
            w.interface(1, 0, &[]),
            w.interface(1, 0, &[(9, &[128 + 1]), (14, &offset)]),
            w.enhanced(0, 1 << 32, b"", &[]),
            w.obsolete(1, 7, b""),
            w.simple(b"", 0),
        ];
        assert_eq!(
            each(&file, |p| p.time_ns),
            [Some(1000 << 32), Some(1_500_000_000), None]
        );
    }
}

#[test]
fn simple_packets_exclude_their_padding() {
    let file = [
        BIG.section(),
        BIG.interface(1, 6, &[]),
        BIG.simple(b"abcdef", 90),
        BIG.simple(b"abc", 3),
    ];
    assert_eq!(each(&file, sizes), [(6, 90), (3, 3)]);
}

#[test]
fn a_packet_may_far_exceed_the_snap_length() {
    let (w, data) = (LITTLE, vec![0; 16 << 20]);
    let pcap = [
        w.header(MICROSECONDS, 1),
        w.record(&data, 16 << 20),
        w.record(b"a", 1),
    ];
    assert_eq!(each(&pcap, |p| p.bytes.len()), [16 << 20, 1]);
    let pcapng = [
        w.section(),
        w.interface(1, 96, &[]),
        w.enhanced(0, 0, &data, &[]),
    ];
    assert_eq!(each(&pcapng, |p| p.bytes.len()), [16 << 20]);
}

#[test]
fn an_unsupported_link_is_named_once_it_matters() {
    let message = refusal(&[BIG.header(MICROSECONDS, 105)]);
    assert!(
        message.contains("105 (IEEE 802.11)") && message.contains("Ethernet"),
        "{message}"
    );
    let start = [
        BIG.section(),
        BIG.interface(999, 0, &[]),
        BIG.interface(1, 0, &[]),
    ]
    .concat();
    assert_eq!(
        each(&[start.clone(), BIG.enhanced(1, 0, b"a", &[])], sizes).len(),
        1
    );
    assert!(refusal(&[start, BIG.enhanced(0, 0, b"a", &[])]).contains("link type 999 is"));
}

#[test]
fn other_files_are_not_captures() {
    for file in [&b""[..], b"\xd4\xc3", b"some text"] {
        assert!(!is_capture(file));
        assert!(refusal(&[file.to_vec()]).starts_with("not a capture"));
    }
    assert!(refusal(&[b"\n\r\r\nsome more text".to_vec()]).starts_with("not a capture"));
}

#[test]
fn unknown_versions_are_refused() {
    let (mut pcap, mut pcapng) = (LITTLE.header(MICROSECONDS, 1), LITTLE.section());
    (pcap[4], pcapng[12]) = (3, 2);
    assert_eq!(refusal(&[pcap]), "pcap version 3.4 is not supported");
    assert_eq!(refusal(&[pcapng]), "pcapng version 2.0 is not supported");
}

#[test]
fn corruption_names_the_packet() {
    let w = BIG;
    let pcap = [w.header(MICROSECONDS, 1), w.record(b"a", 1)].concat();
    let pcapng = [w.section(), w.interface(1, 0, &[]), w.simple(b"a", 1)].concat();
    let over = MAX_LENGTH + 4;
    for (start, damage, fault) in [
        (&pcap, w.words(&[0, 0, over, over]), Fault::TooLong(over)),
        (&pcap, w.words(&[0, 0, 5000, 60]), Fault::StoredLength(5000)),
        (&pcapng, w.words(&[6, over, 0]), Fault::TooLong(over)),
        (&pcapng, w.words(&[0, 0, 0]), Fault::BlockLength(0)),
        (&pcapng, w.words(&[6, 28, 0]), Fault::BlockLength(28)),
        (&pcapng, w.words(&[6, 33, 0]), Fault::BlockLength(33)),
        (
            &pcapng,
            w.words(&[99, 12, 16]),
            Fault::LengthsDiffer(12, 16),
        ),
        (
            &pcapng,
            w.enhanced(1, 0, b"a", &[]),
            Fault::UnknownInterface(1),
        ),
        (
            &pcapng,
            [w.section(), w.simple(b"a", 1)].concat(),
            Fault::UnknownInterface(0),
        ),
        (&pcapng, w.simple(b"a", 5), Fault::StoredLength(5)),
        (
            &pcapng,
            w.block(1, &[w.words(&[0, 0, 0x0002_0009])]),
            Fault::Malformed("an option"),
        ),
        (
            &pcapng,
            w.words(&[0x0a0d_0d0a, 28, 0]),
            Fault::Malformed("a section header"),
        ),
        (
            &pcapng,
            w.interface(1, 0, &[]).repeat(1 << 16),
            Fault::TooManyInterfaces(1 << 16),
        ),
    ] {
        let expected = format!("the capture is corrupt at packet 2: {fault}");
        assert_eq!(refusal(&[start.clone(), damage]), expected);
    }
}

#[test]
fn a_cut_at_any_byte_keeps_the_whole_packets() {
    for records in samples() {
        let file = joined(&records);
        let (mut start, mut whole) = (0, 0);
        for (record, is_packet) in records {
            for length in start.max(4)..start + record.len() {
                let (packets, warnings) = count(&file[..length]).unwrap();
                assert_eq!(
                    (packets, warnings.len()),
                    (whole, usize::from(length > start))
                );
            }
            start += record.len();
            whole += usize::from(is_packet);
        }
    }
}

#[test]
fn reads_may_be_split_anywhere() {
    for file in samples().iter().map(|records| joined(records)) {
        for (front, back) in (0..file.len()).map(|at| file.split_at(at)) {
            assert_eq!(count(front.chain(back)).unwrap(), count(&file[..]).unwrap());
        }
    }
}

#[test]
fn a_compressed_cut_warns_and_a_bad_checksum_fails() {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(&joined(&samples()[0])).unwrap();
    let mut file = encoder.finish().unwrap();
    let open = |file: &[u8]| decompressed(Box::new(Cursor::new(file.to_vec()))).unwrap();
    let checksum = file.len() - 8;

    let (packets, warnings) = count(open(&file[..checksum])).unwrap();
    assert_eq!(packets, 2);
    assert!(warnings[0].starts_with("the gzip stream is cut short after packet 2"));

    file[checksum] ^= 1;
    assert!(matches!(
        count(open(&file)),
        Err(CaptureError::Read { packet: 3, .. })
    ));
}

#[test]
fn the_callers_error_stops_the_reading() {
    for records in samples() {
        let stop = |_: &Packet<'_>| Err(io::Error::other("enough").into());
        let result = read::<Box<dyn std::error::Error>>(&joined(&records)[..], stop);
        assert_eq!(result.unwrap_err().to_string(), "enough");
    }
}

proptest! {
    #![proptest_config(lab::seeded_cases(5000))]

    #[test]
    fn no_damage_causes_a_panic(
        sample in any::<Index>(),
        changes in prop::collection::vec((any::<Index>(), prop_oneof![0..40_u8, any::<u8>()]), 1..6),
        cut in any::<Option<Index>>(),
    ) {
        let mut file = joined(sample.get::<Vec<_>>(&samples()));
        for (place, byte) in changes {
            *place.get_mut(&mut file) = byte;
        }
        file.truncate(cut.map_or(file.len(), |cut| cut.index(file.len())));
        if let Ok((packets, _)) = count(&file[..]) {
            prop_assert!(packets <= file.len() / 16);
        }
    }
}
