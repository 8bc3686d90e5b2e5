//! A record must give what the general parser gives, for any frame.

use std::sync::atomic::AtomicU64;

use lab::Flow;
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::*;
use crate::packet::{Fields, FlowKey, KeyMask, Link, PacketId, Parsed, Slot, parse_any};
use crate::sketch::KeyHasher;

const FORMS: [Form; 8] = [
    Form::OUTER,
    Form::INNER,
    Form::OUTER.with(Form::INNER),
    Form::IDS,
    Form::TENANTS,
    Form::TENANTS.with(Form::IDS),
    Form::DETAILS,
    Form::DETAILS.with(Form::IDS),
];

fn tagged(frame: &[u8]) -> Vec<u8> {
    [&frame[..12], &[0x81, 0, 0xa0, 7], &frame[12..]].concat()
}

/// Frames of both IP versions with several protocols, with and without a tag and padding.
fn bare_frames() -> Vec<Vec<u8>> {
    let mut frames = Vec::new();
    for (src, dst, least) in [
        ("10.0.0.1", "10.9.8.7", 54),
        ("2001:db8::1", "2001:db8:5::2", 74),
    ] {
        for (proto, more) in [
            (6, 0),
            (6, 61),
            (17, 6),
            (17, 19),
            (132, 3),
            (1, 30),
            (50, 9),
        ] {
            let mut frame = Flow::new(src, dst, proto, 443, 1687).frame(least + more);
            (frame.iter_mut().zip(1..).skip(least - 12)).for_each(|(byte, value)| *byte = value);
            frames.extend([tagged(&frame), [&frame[..], &[0xee; 7]].concat(), frame]);
        }
    }
    frames
}

/// Those, and each of them in several tunnels.
fn all_frames() -> Vec<Vec<u8>> {
    let mut frames = bare_frames();
    let tunnels: [(u8, u16, &[u8], usize); 5] = [
        (17, 4789, &[8, 0, 0, 0, 0, 1, 2, 0], 0),
        (
            17,
            6081,
            &[2, 0, 0x65, 0x58, 0, 0, 9, 0, 1, 2, 0x80, 1, 0, 1, 0, 2],
            0,
        ),
        (17, 2152, &[0x30, 0xff, 0, 0, 0xff, 0, 0, 7], 14),
        (6, 4789, &[8, 0, 0, 0, 0, 1, 2, 0], 0),
        (47, 0, &[0x20, 0, 0x65, 0x58, 0, 0, 0, 42], 0),
    ];
    for inner in bare_frames() {
        for (src, dst, ip_end) in [("192.0.2.1", "192.0.2.2", 34), ("fd00::1", "fd00::2", 54)] {
            for (proto, port, header, left_out) in tunnels {
                let payload = [header, &inner[left_out..]].concat();
                let start = ip_end
                    + match proto {
                        6 => 20,
                        17 => 8,
                        _ => 0,
                    };
                let mut frame = Flow::new(src, dst, proto, 5000, port).frame(start + payload.len());
                frame[start..].copy_from_slice(&payload);
                frames.extend([tagged(&frame), frame]);
            }
        }
    }
    frames
}

fn assert_has_all_fields(batch: &RecordBatch<'_>, frames: &[(&[u8], u32)], mask: KeyMask) {
    let kept = |fields: &mut Fields| {
        fields.key = mask.apply(fields.key);
        for slot in [Slot::EthSrc, Slot::TcpFlags, Slot::Dscp] {
            *fields = fields.with(
                slot,
                fields.slot(slot) * u64::from(batch.form.covers(Form::DETAILS)),
            );
        }
    };
    let seen = |mut parsed: Parsed| {
        kept(&mut parsed.outer);
        parsed
            .carried
            .iter_mut()
            .for_each(|it| kept(&mut it.fields));
        parsed
    };
    let mut frames = frames.iter();
    read_parsed(batch, None, |parsed, length, _| {
        let &(frame, whole) = frames.next().unwrap();
        let expected = Parsed::of(frame, Link::Ethernet, batch.form.covers(Form::INNER));
        assert_eq!(
            (seen(*parsed), length),
            (seen(expected), whole),
            "{frame:02x?}"
        );
    });
    assert_eq!(frames.next(), None);
}

/// Writes the frames as one batch, over stale words, and reads it in each way that `form` allows.
fn assert_read_as_parsed(frames: &[(&[u8], u32)], form: Form) -> usize {
    let words = Vec::from_iter((0..frames.len() * MAX_RECORD).map(|_| AtomicU64::new(u64::MAX)));
    let (used, hasher) = (write_records(frames, form, &words), KeyHasher::new(3));
    let fields: KeyMask = match form.covers(Form::VLAN) {
        true => "src,dst,proto,sport,dport,vni,vlan".parse().unwrap(),
        false => KeyMask::default_for(true),
    };
    let batch = RecordBatch {
        event: &[],
        port: 0,
        form,
        frames: frames.len(),
        cycles: None,
        words: &words[..used],
    };
    if form.link_words() > 0 {
        assert_has_all_fields(&batch, frames, fields);
    }
    for (inner, needed) in [(false, Form::OUTER), (true, Form::INNER)] {
        for hasher in [None, Some(&hasher).filter(|_| form.covers(Form::IDS))] {
            let mut records = Vec::new();
            read_records(&batch, inner, hasher, |record| records.push(record));
            assert_eq!(records.len(), frames.len());
            for (record, &(frame, length)) in
                records.iter().zip(frames).filter(|_| form.covers(needed))
            {
                let key = parse_any(frame, Link::Ethernet, inner);
                let id =
                    hasher.and_then(|it| PacketId::of(frame, length, Link::Ethernet, inner, it));
                let seen = |key: Option<_>, id| key.map(|key| (fields.apply(key), id));
                assert_eq!(
                    (
                        record.length,
                        seen(Some(record.key).filter(FlowKey::is_ip), record.id)
                    ),
                    (length, seen(key, id.unwrap_or_default())),
                    "{form:?}, inner {inner}: {frame:02x?}"
                );
            }
        }
    }
    used
}

#[test]
fn whole_cut_and_damaged_frames_read_as_the_parser_reads_them() {
    let (frames, mut rng) = (all_frames(), lab::rng(1));
    for round in 0..8000 {
        // A batch that starts with frames of one shape takes a loop of its own.
        let (first, alike) = (frames.choose(&mut rng).unwrap(), rng.random_range(0..16));
        let batch = Vec::from_iter((0..16).map(|at| {
            let mut frame = match at < alike {
                true => first.clone(),
                false => frames.choose(&mut rng).unwrap().clone(),
            };
            let length = *[frame.len() as u32, 65_535, 70_000, u32::MAX]
                .get(rng.random_range(0..12))
                .unwrap_or(&(frame.len() as u32));
            for _ in 0..rng.random_range(0..3) {
                let at = rng.random_range(0..frame.len());
                frame[at] = *[0, 0, 4, 0x17, 0x45, 0x60, rng.random()]
                    .choose(&mut rng)
                    .unwrap();
            }
            frame.truncate(rng.random_range(0..4 * frame.len()));
            (frame, length)
        }));
        let batch = Vec::from_iter(batch.iter().map(|(frame, length)| (&frame[..], *length)));
        let form = FORMS[round % 8];
        assert_read_as_parsed(&batch, [form, form.with(Form::VLAN)][round / 8 % 2]);
    }
}

/// A run takes its frames on trust until its end, so one fault must be found wherever it is.
#[test]
fn one_changed_byte_in_a_run_of_like_frames_is_noticed() {
    let (frames, mut rng) = (all_frames(), lab::rng(2));
    for whole in frames.iter().step_by(5) {
        for at in 12..whole.len().min(90) {
            for value in [whole[at] ^ (1 << rng.random_range(0..8)), 0, 3, 4, 23, 24] {
                let mut changed = whole.clone();
                changed[at] = value;
                let batch = [whole, &changed, whole].map(|it| (&it[..], it.len() as u32));
                assert_read_as_parsed(&batch, *FORMS.choose(&mut rng).unwrap());
            }
        }
    }
}

#[test]
fn records_are_only_as_long_as_their_form_needs() {
    let ipv4 = Flow::new("10.0.0.1", "10.0.0.2", 17, 1, 2).frame(60);
    let ipv6 = Flow::new("::1", "::2", 6, 1, 2).frame(80);
    let mut geneve = Flow::new("192.0.2.1", "192.0.2.2", 17, 1, 6081).frame(110);
    geneve[42..].copy_from_slice(&[&[0, 0, 0x65, 0x58, 0, 0, 9, 0], &ipv4[..]].concat());
    for (frame, form, words) in [
        (&ipv4, Form::OUTER, 2),
        (&ipv4, Form::IDS, 8),
        (&tagged(&ipv4), Form::OUTER, 2),
        (&tagged(&ipv4), Form::OUTER.with(Form::VLAN), 3),
        (&ipv6, Form::OUTER, 5),
        (&geneve, Form::OUTER, 2),
        (&geneve, Form::INNER, 3),
        (&geneve, Form::IDS, 11),
    ] {
        let used = assert_read_as_parsed(&[(frame, frame.len() as u32)], form);
        assert_eq!(used, words, "{form:?}: {frame:02x?}");
    }
}
