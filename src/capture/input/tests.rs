use std::io::{Cursor, Write};

use lz4_flex::frame::{BlockMode, BlockSize, FrameEncoder, FrameInfo};
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;

type Compress = fn(&[u8]) -> Vec<u8>;

const CHECKSUMMED: [(&str, Compress); 3] = [("gzip", gzip), ("zstd", zstd), ("lz4", lz4)];
const ALL: [Compress; 4] = [gzip, zstd, lz4, legacy_lz4];
const SKIPPABLE: &[u8] = b"\x53\x2a\x4d\x18\x03\0\0\0abc";

fn gzip(data: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

fn zstd(data: &[u8]) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).unwrap();
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

fn lz4(data: &[u8]) -> Vec<u8> {
    let info = FrameInfo::new().block_size(BlockSize::Max64KB);
    lz4_with(info.content_checksum(true), data)
}

fn lz4_with(info: FrameInfo, data: &[u8]) -> Vec<u8> {
    let mut encoder = FrameEncoder::with_frame_info(info, Vec::new());
    encoder.write_all(data).unwrap();
    encoder.finish().unwrap()
}

fn legacy_lz4(data: &[u8]) -> Vec<u8> {
    let block = lz4_flex::block::compress(data);
    [
        lz4::LEGACY_MAGIC,
        &(block.len() as u32).to_le_bytes(),
        &block,
    ]
    .concat()
}

fn text(lines: u32) -> Vec<u8> {
    (0..lines)
        .flat_map(|n| format!("line {n}\n").into_bytes())
        .collect()
}

/// A pipe that gives one byte at a time, and is interrupted before each.
struct Trickle {
    data: Cursor<Vec<u8>>,
    interrupted: bool,
}

impl Read for Trickle {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.interrupted = !self.interrupted;
        if self.interrupted {
            return Err(ErrorKind::Interrupted.into());
        }
        (&mut self.data).take(1).read(out)
    }
}

/// All that can be read from `file`, and the error that ended the reading.
fn drain(file: &[u8]) -> (Vec<u8>, Option<io::Error>) {
    let mut data = Vec::new();
    let input = decompressed(Box::new(Cursor::new(file.to_vec())));
    let error = input
        .and_then(|mut input| input.read_to_end(&mut data))
        .err();
    (data, error)
}

#[track_caller]
fn assert_holds(file: &[u8], expected: &[u8]) {
    let (data, error) = drain(file);
    assert!(error.is_none(), "{error:?}");
    assert_eq!(data, expected);
}

#[test]
fn every_format_is_read_from_a_slow_pipe_with_its_head_intact() {
    for compress in ALL.into_iter().chain([<[u8]>::to_vec as Compress]) {
        for expected in [vec![], b"abc".to_vec(), text(100)] {
            let pipe = Trickle {
                data: Cursor::new(compress(&expected)),
                interrupted: false,
            };
            let mut input = decompressed(Box::new(pipe)).unwrap();
            assert_eq!(input.head(), &expected[..expected.len().min(8)]);
            let mut data = Vec::new();
            input.read_to_end(&mut data).unwrap();
            assert_eq!(data, expected);
        }
    }
}

#[test]
fn concatenated_streams_are_one() {
    for compress in ALL {
        assert_holds(
            &[&b"one "[..], b"", b"two"].map(compress).concat(),
            b"one two",
        );
    }
}

#[test]
fn skippable_frames_may_stand_anywhere() {
    for compress in [zstd, lz4, legacy_lz4] {
        let frame = compress(b"data");
        let file = [SKIPPABLE, SKIPPABLE, &frame, SKIPPABLE, &frame, SKIPPABLE];
        assert_holds(&file.concat(), b"datadata");
    }
}

#[test]
fn lz4_frames_may_differ_in_kind() {
    let linked = FrameInfo::new()
        .block_size(BlockSize::Max256KB)
        .block_mode(BlockMode::Linked);
    let file = [
        lz4_with(linked, b"a"),
        lz4(b"b"),
        legacy_lz4(b"c"),
        lz4(b"d"),
    ];
    assert_holds(&file.concat(), b"abcd");
}

#[test]
fn an_empty_lz4_block_does_not_end_the_stream() {
    let mut file = lz4(b"data");
    file.splice(7..7, [0, 0, 0, 0x80]);
    assert_holds(&file, b"data");
}

#[test]
fn a_long_zstd_window_is_accepted() {
    let header = [0x28, 0xb5, 0x2f, 0xfd, 0, (28 - 10) << 3];
    let last_raw_block = [4 << 3 | 1, 0, 0];
    assert_holds(&[&header[..], &last_raw_block, b"data"].concat(), b"data");
}

#[test]
fn a_cut_at_any_byte_is_noticed() {
    let expected = text(30);
    for (format, compress) in CHECKSUMMED {
        let file = compress(&expected);
        for length in 4..file.len() {
            let (data, error) = drain(&file[..length]);
            let error = error.unwrap_or_else(|| panic!("{format} cut at {length}"));
            assert_eq!(error.kind(), ErrorKind::UnexpectedEof, "{error}");
            assert!(error.to_string().contains(format), "{error}");
            assert!(expected.starts_with(&data));
        }
    }
}

#[test]
fn data_before_a_cut_is_kept() {
    let expected = text(50_000);
    for (format, compress) in CHECKSUMMED {
        let file = compress(&expected);
        let (data, _) = drain(&file[..file.len() - 20]);
        assert!(expected.starts_with(&data));
        assert!(expected.len() - data.len() <= 128 << 10, "{format}");
        assert!(drain(&file[..file.len() - 1]).0 == expected, "{format}");
    }
}

#[test]
fn a_bad_checksum_is_damage_and_not_a_cut() {
    for (format, compress) in CHECKSUMMED {
        let mut file = compress(&text(30));
        *file.last_mut().unwrap() ^= 1;
        let error = drain(&file).1.unwrap();
        assert_eq!(error.kind(), ErrorKind::InvalidData);
        assert!(error.to_string().contains(format), "{error}");
    }
}

#[test]
fn other_compressors_are_named() {
    for (format, file) in [
        ("bzip2", &b"BZh91AY&"[..]),
        ("xz", b"\xfd7zXZ\0\0"),
        ("zip", b"PK\x03\x04"),
    ] {
        let message = drain(file).1.unwrap().to_string();
        assert!(
            message.starts_with(format) && message.contains("pipe"),
            "{message}"
        );
    }
}

proptest! {
    #![proptest_config(lab::seeded_cases(1000))]

    #[test]
    fn no_damage_causes_a_panic(
        format in 0..ALL.len(),
        changes in prop::collection::vec(any::<(Index, u8)>(), 0..4),
        cut in any::<Option<Index>>(),
    ) {
        let mut file = ALL[format](&text(10)).repeat(2);
        for (place, byte) in changes {
            *place.get_mut(&mut file) = byte;
        }
        drain(&file[..cut.map_or(file.len(), |cut| cut.index(file.len()))]);
    }
}
