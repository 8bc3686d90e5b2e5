//! What the fuzzer does with each parser's input. No input may panic, hang or take much memory.
//!
//! `scripts/fuzz` runs these under libFuzzer. The tests run them on their seeds, on mutations of those,
//! and on the inputs in `tests/fixtures/fuzz/`: hard cases, and whatever the fuzzer finds.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{LazyLock, Mutex};

use crate::capture;
use crate::capture::kernel::fuzz::fuzz_record;
use crate::capture::kernel::netlink::fuzz_message;
use crate::export::fuzz_rules;
use crate::monitor::{NormalPath, Options, Selection, Shard};
use crate::packet::{Filter, FlowKey, KeyMask, Link, PacketId, parse_any, parse_plain};
use crate::query::{QUERIES, QueryArgs, Question};
use crate::service::daemon::fuzz_databases;
use crate::service::vnf;
use crate::sketch::{Compression, KeyHasher, Traffic};
use crate::snapshot::{Fading, Identity, MAGIC, Measure, RollupBuilder, Snapshot};
use crate::store::moment::Moment;
use crate::store::nats::Address;
use crate::sys::lock;
use crate::transport::{Reader, Record, Writer};

const RING_WORDS: usize = 128;

type Target = fn(&[u8]);

const TARGETS: [(&str, Target); 10] = [
    ("capture", capture),
    ("database", database),
    ("frame", frame),
    ("kernel", kernel),
    ("keys", keys),
    ("options", options),
    ("ring", ring),
    ("rules", fuzz_rules),
    ("sflow", sflow),
    ("snapshot", snapshot),
];

fn capture(bytes: &[u8]) {
    let _ = capture::read(bytes, |packet: &capture::Packet<'_>| {
        parse_any(packet.bytes, packet.link, true);
        Ok::<(), capture::CaptureError>(())
    });
}

fn database(bytes: &[u8]) {
    fuzz_databases(&String::from_utf8_lossy(bytes));
}

/// A record of the kernel's program, or a netlink message. The shards stay, since making them is slow.
fn kernel(bytes: &[u8]) {
    static SHARDS: LazyLock<Mutex<[Shard; 3]>> = LazyLock::new(|| {
        let shard = |options| Shard::new(&Options::parse(options).unwrap(), 0).unwrap();
        Mutex::new(
            [
                "--sketch elastic,dbm",
                "--inner --key eth_src,vni",
                "--tenants",
            ]
            .map(shard),
        )
    });
    fuzz_message(bytes);
    (lock(&SHARDS).iter_mut()).for_each(|shard| fuzz_record(bytes, shard));
}

fn frame(bytes: &[u8]) {
    for link in [
        Link::Ethernet,
        Link::RawIp,
        Link::Loopback,
        Link::LinuxCooked,
        Link::LinuxCooked2,
        Link::Ppp,
        Link::Pppoe,
        Link::CiscoHdlc,
    ] {
        for inner in [false, true] {
            parse_any(bytes, link, inner);
            PacketId::of(
                bytes,
                bytes.len() as u32 / 2,
                link,
                inner,
                &KeyHasher::new(0),
            );
        }
    }
    assert!(
        parse_plain(bytes).is_none_or(|key| Some(key) == parse_any(bytes, Link::Ethernet, false))
    );
}

/// What is accepted is shown as text that means the same.
fn options(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let _ = (
        Options::parse(&text).map(|it| it.to_string()),
        Address::parse(format!("nats://{text}").as_ref()),
    );
    let _ = text.parse::<Moment>().map(Moment::describe);
    if let Ok(filter) = text.parse::<Filter>() {
        assert_eq!(filter.to_string().parse(), Ok(filter));
    }
    if let Ok(key) = text.parse::<KeyMask>() {
        assert_eq!(key.to_string().parse(), Ok(key));
    }
}

/// Each 64 bytes are a key and a length to send, and eight bytes of damage with their place. The ring
/// is small, so that it is quick to make, and wraps.
fn through_a_ring(bytes: &[u8], mut each: impl FnMut(Record)) {
    let writer = Writer::with_words(RING_WORDS).unwrap();
    let file = File::from(writer.file().try_clone_to_owned().unwrap());
    let mut reader = Reader::open(writer.file().try_clone_to_owned().unwrap()).unwrap();
    let (size, mut is_damaged) = (file.metadata().unwrap().len(), false);
    for step in bytes.as_chunks::<64>().0 {
        let [key @ .., length, damage] =
            std::array::from_fn::<_, 8, _>(|at| u64::from_le_bytes(step.as_chunks().0[at]));
        writer.send(0, &[FlowKey(key)], &[Traffic::frame(length as u32)]);
        if length >> 63 == 1 {
            file.write_all_at(&damage.to_le_bytes(), (length >> 32) * 8 % size)
                .unwrap();
            is_damaged = true;
        }
        let mut last = None;
        reader.receive(0, 64, |record| each(*last.insert(record)));
        let last = last.map(|record| (record.key, record.length));
        assert!(is_damaged || last == Some((FlowKey(key), length as u32)));
    }
}

fn ring(bytes: &[u8]) {
    through_a_ring(bytes, |_| {});
}

/// What comes out of a ring goes to the daemon's sketches, and to every query.
fn keys(bytes: &[u8]) {
    const SKETCHES: [&str; 4] = [
        "elastic,priority",
        "deltoid",
        "reversible",
        "flowradar,countmin,prefixes",
    ];
    let sketches = SKETCHES[bytes.len() % SKETCHES.len()];
    let options = Options::parse(&format!(
        "--mode daemon --fast-path 4 --memory 2MiB --sketch {sketches}"
    ))
    .unwrap();
    let mut normal = NormalPath::new(&options, 0).unwrap();
    through_a_ring(bytes, |record| normal.insert(record));
    ask_everything(&normal.salvage(&Identity::new_run(""), [0, 1]));
}

/// Datagrams lie between the words "next".
fn sflow(bytes: &[u8]) {
    let words = bytes.as_chunks::<4>().0.split(|it| it == b"next");
    let datagrams = Vec::from_iter(words.map(|it| it.concat()));
    let options = "--memory 32KiB --inner --key src,dst,port";
    vnf::snapshots_of(&datagrams, options)
        .unwrap()
        .iter()
        .for_each(ask_everything);
}

/// The sections that lie between the words "next", each with its length put after its tag.
fn sections(mut bytes: &[u8]) -> Vec<u8> {
    let mut sections = Vec::new();
    while let Some((tag, rest)) = bytes.split_first_chunk::<4>() {
        let length = (rest.windows(4).position(|it| it == b"next")).unwrap_or(rest.len());
        sections.extend([tag, &(length as u32).to_le_bytes(), &rest[..length]].concat());
        bytes = rest.get(length + 4..).unwrap_or_default();
    }
    sections
}

/// Lengths and the checksum are made right, so that mutations reach the sections' parsers.
fn snapshot(bytes: &[u8]) {
    let bytes = &sections(bytes);
    let mut whole = [
        &MAGIC[..],
        &1u32.to_le_bytes(),
        &(bytes.len() as u32).to_le_bytes(),
        bytes,
    ]
    .concat();
    whole.extend(crc32fast::hash(&whole).to_le_bytes());
    let Ok(mut snapshot) = Snapshot::decode(&whole) else {
        return;
    };
    ask_everything(&snapshot);
    let _ = Fading::add(&mut None, &snapshot, 1_000_000_000);
    let mut rollup = RollupBuilder::default();
    if rollup.add(snapshot.clone(), whole.len()).is_ok() {
        let _ = rollup.add(snapshot.clone(), whole.len());
        rollup.finish(0, 10, 0, "").map(|it| it.encode());
    }
    if snapshot.merge(&snapshot.clone()).is_ok() {
        snapshot.compress(2048, Compression::Sum);
        ask_everything(&snapshot);
        snapshot.encode();
    }
}

fn ask_everything(snapshot: &Snapshot) {
    let narrower = Selection {
        key: "dst".parse().ok(),
        filter: "ip".parse().ok(),
        distinct: None,
    };
    for (by, selection) in Measure::BOTH
        .into_iter()
        .zip([&Selection::default(), &narrower])
    {
        let args = &QueryArgs {
            by,
            window: (by == Measure::Bytes).then_some(std::time::Duration::from_secs(2)),
            ..QueryArgs::default()
        };
        for query in QUERIES {
            let earlier = query.compares.then_some(snapshot);
            let answer = query.answer(&Question {
                snapshot,
                earlier,
                selection,
                args,
            });
            answer.iter().for_each(|it| drop(it.render(args)));
        }
    }
}

/// libFuzzer's way in.
#[cfg(fuzzing)]
#[allow(unsafe_code)]
#[unsafe(no_mangle)]
unsafe extern "C" fn LLVMFuzzerTestOneInput(bytes: *const u8, length: usize) -> i32 {
    static TARGET: LazyLock<Target> = LazyLock::new(|| {
        let name = std::env::var("FUZZ_TARGET").unwrap();
        TARGETS.iter().find(|it| it.0 == name).unwrap().1
    });
    // SAFETY: libFuzzer passes that many bytes.
    TARGET(unsafe { std::slice::from_raw_parts(bytes, length) });
    0
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use lab::sflow::Agent;
    use lab::{Flow, Workload};
    use rand::RngExt;

    use super::*;
    use crate::snapshot::AddressSums;
    use crate::snapshot::kinds::KINDS;

    const ROOT: &str = env!("CARGO_MANIFEST_DIR");

    fn snapshots(frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let sections = |it: Snapshot| {
            let (whole, mut parts) = (it.encode(), Vec::new());
            let mut rest = &whole[16..whole.len() - 4];
            while let Some((start, more)) = rest.split_first_chunk::<8>() {
                let body;
                (body, rest) = more.split_at(u32::from_le_bytes(start.as_chunks().0[1]) as usize);
                parts.push([&start[..4], body].concat());
            }
            let seed = parts.join(&b"next"[..]);
            assert_eq!(super::sections(&seed), whole[16..whole.len() - 4]);
            seed
        };
        let count = |options: String| {
            let options = Options::parse(&options).unwrap();
            let mut shard = Shard::for_switch(&options, 0).unwrap();
            for (time, frame) in (1..).zip(frames) {
                shard
                    .observe_one(Some(time * 70_000), (frame, 100), Link::Ethernet, 0)
                    .unwrap();
            }
            let mut snapshot = shard.drain(&Identity::new_run("m"));
            snapshot.compress(2500, Compression::Sum);
            if options.distinct.is_some() {
                let mut rollup = RollupBuilder::default();
                snapshot.addresses = AddressSums::of(&snapshot);
                rollup.add(snapshot, 0).unwrap();
                snapshot = rollup.finish(0, 10, 0, "").unwrap();
            }
            sections(snapshot)
        };
        let of_kind = |name| {
            format!(
                "--sketch {name} --key src,dst{}",
                if name == "twolevel" {
                    " --distinct sport"
                } else {
                    ""
                }
            )
        };
        let others = [
            "--mode daemon --fast-path 4",
            "--distinct src --memory 128KiB",
            "--mode sampled --epsilon 1 --heavy-only always",
        ];
        (KINDS
            .iter()
            .map(|it| of_kind(it.name))
            .chain(others.map(str::to_owned)))
        .map(count)
        .collect()
    }

    fn seeds(target: &str) -> Vec<Vec<u8>> {
        let mut frames = Vec::from_iter(Workload::zipf(40, 20, 1).iter().map(|it| it.0.frame(64)));
        frames[0] = Flow::new("::1", "::2", 17, 1, 4789).frame(160);
        let fixture = |name: &str| fs::read(format!("{ROOT}/tests/fixtures/{name}")).unwrap();
        match target {
            "capture" => {
                let file = tempfile::NamedTempFile::new().unwrap();
                Workload::zipf(3, 2, 1).write(file.path(), 54);
                let block = |words: &[u32]| Vec::from_iter(words.iter().flat_map(|it| it.to_le_bytes()));
                let pcapng = [0x0a0d_0d0a, 28, 0x1a2b_3c4d, 1, 0, 0, 28, 1, 20, 1, 0, 20, 6, 36, 0, 1, 2, 4, 4, 0, 36];
                vec![fs::read(file.path()).unwrap(), block(&pcapng)]
            }
            "frame" => frames[..3].to_vec(),
            "options" => [
                "--key src/24/64,port --filter tcp,dst=10.0.0.0/8 --mode sampled --epsilon 0.1 --memory 1MiB --epoch 2s",
                "--mode forward --output-port a --collector [::1]:5 --agent-mac 02:00:00:00:00:01 --budget 3% --transit b",
                "udp6,sport=0x400/0xfc00,ipv6_dst=2001:db8::/32,in_port=a b,vlan_vid=4097",
                "src/8,dst/24/64,vni",
                "2026-05-01T12:00:00.5+02:00",
            ]
            .map(Vec::from)
            .into(),
            "database" => vec![fixture("fuzz/database/bridge-and-southbound")],
            "kernel" => [0, 8].map(|flags| [&[1, 1, 0, 0, 0, 200, 0, 0, 0, 3, 0, 0, 0, 150, 0, flags, 27][..], &[0; 8], &frames[0]].concat()).into(),
            "rules" => vec![fs::read(format!("{ROOT}/packaging/alerts.rules")).unwrap()],
            "keys" | "ring" => (0..4).map(|more| [frames.concat(), vec![0; more]].concat()).collect(),
            "sflow" => {
                let mut agent = Agent::default();
                let foreign = [(); 2].map(|()| agent.datagram(7, &frames[..2]));
                vec![foreign.join(&b"next"[..]), [(); 2].map(|()| fixture("datagram.sflow")).join(&b"next"[..])]
            }
            _ => snapshots(&frames),
        }
    }

    /// It also leaves the seeds where `scripts/fuzz` starts from.
    #[test]
    fn no_seed_or_mutation_panics() {
        let mut rng = lab::rng(1);
        for (name, target) in TARGETS {
            let corpus = Path::new(ROOT).join("target/fuzz").join(name);
            fs::create_dir_all(&corpus).unwrap();
            for (number, mut bytes) in seeds(name).into_iter().enumerate() {
                fs::write(corpus.join(format!("seed-{number}")), &bytes).unwrap();
                for _ in 0..8 {
                    target(&bytes);
                    let at = rng.random_range(0..bytes.len());
                    bytes[at] = rng.random();
                }
            }
        }
    }

    #[test]
    fn no_kept_input_panics() {
        for (name, target) in TARGETS {
            let folder = format!("{ROOT}/tests/fixtures/fuzz/{name}");
            let files = fs::read_dir(&folder).unwrap_or_else(|error| panic!("{folder}: {error}"));
            let paths = Vec::from_iter(files.map(|file| file.unwrap().path()));
            assert!(!paths.is_empty(), "{folder} has no inputs");
            for path in paths {
                println!("{}", path.display());
                target(&fs::read(path).unwrap());
            }
        }
    }
}
