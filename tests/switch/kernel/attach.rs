//! `--attach`, on this machine's own kernel.

use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};

use lab::daemon::Daemon;
use lab::namespace::{Namespace, on_core, outer_cores};
use lab::switch::number_after;
use lab::truth::totals;
use lab::workload::{START, in_geneve, in_vxlan};
use lab::{Flow, Truth, Workload, pcap};
use serde_json::Value;
use tempfile::TempDir;

use super::{assert_bounded_top, exact_rows};
use crate::shared_turn;

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");

struct Lab {
    namespace: Namespace,
    scratch: TempDir,
}

impl Lab {
    fn new() -> Option<Self> {
        let (namespace, scratch) = (Namespace::new()?, TempDir::new().unwrap());
        namespace.add_cable("wire");
        Some(Self { namespace, scratch })
    }

    fn listen(&self, words: &str) -> Daemon {
        let log = self.scratch.path().join(words.replace('/', ""));
        let words = Vec::from_iter([PROGRAM].into_iter().chain(words.split(' ')));
        let program = self.namespace.start(&words, &log);
        program.wait_for("listening on");
        program
    }

    /// Each CPU has a ring of its own, so one core sends all.
    fn send(&self, frames: &[Vec<u8>]) {
        let sender = self.namespace.sender("wire");
        on_core(outer_cores()[0], || sender.send(frames));
    }

    /// The answer about a capture of the frames.
    fn ask_capture(&self, frames: &[Vec<u8>], words: &str) -> Value {
        let path = self.scratch.path().join("capture");
        let mut capture = pcap::Writer::create(&path).unwrap();
        (frames.iter()).for_each(|it| capture.write(START, it, it.len() as u32).unwrap());
        capture.finish().unwrap();
        let command = format!("{PROGRAM} {words} {} --json", path.display());
        serde_json::from_str(&self.namespace.run(&command)).unwrap()
    }
}

fn answer(mut program: Daemon) -> Value {
    program.signal("INT");
    program.signal("CONT");
    assert!(program.wait().success(), "{}", program.log());
    let log = program.log();
    log.lines()
        .find_map(|line| serde_json::from_str(line).ok())
        .unwrap()
}

/// Frames of every shape that the kernel's program tells apart, and of some that it does not know.
fn shapes() -> Vec<Vec<u8>> {
    let mut plain = Vec::new();
    for (src, dst) in [("10.0.0.1", "10.0.0.2"), ("2001:db8::1", "2001:db8::2")] {
        for (proto, port) in [(6, 80), (6, 81), (17, 53), (17, 4789), (1, 0), (50, 0)] {
            plain.push(Flow::new(src, dst, proto, 7, port).frame(120));
        }
    }
    let changed = |frame: &Vec<u8>, at: usize, bytes: &[u8]| {
        [&frame[..at], bytes, &frame[at + bytes.len()..]].concat()
    };
    plain.extend([
        changed(&plain[0], 47, &[0x12]),
        changed(&plain[0], 15, &[0xb8]),
        changed(&plain[0], 11, &[9]),
        changed(&plain[0], 14, &[0x46]),
        changed(&plain[0], 16, &[0, 22]),
        changed(&plain[2], 20, &[0, 9]),
        changed(&plain[0], 12, &[8, 6]),
        changed(&plain[0], 12, &[0x88, 0x47, 0, 1, 1, 64]),
        changed(&plain[6], 20, &[0]),
        changed(&plain[8], 18, &[0, 2]),
        plain[6][..58].to_vec(),
        plain[8][..56].to_vec(),
        plain[2][..14].to_vec(),
        plain[2][..36].to_vec(),
    ]);
    // Each of these has the addresses and ports of one of the last two, and another meaning.
    let (geneve, vxlan) = (in_geneve(&plain[0]), in_vxlan(&plain[0]));
    let mut all = vec![
        changed(&geneve, 16, &[0, 80]),
        changed(&geneve, 20, &[0, 9]),
        changed(&geneve, 42, &[0x42]),
        changed(&geneve, 48, &[8]),
        changed(&geneve, 63, &[9]),
        changed(&geneve, 74, &[0, 22]),
        changed(&vxlan, 42, &[0]),
        geneve,
        vxlan,
    ];
    for frame in &plain {
        let tagged = |tags: &[u8]| [&frame[..12], tags, &frame[12..]].concat();
        let carried = |src, dst, proto, port, header: &[u8]| {
            let (flow, udp) = (
                Flow::new(src, dst, proto, 9, port),
                if proto == 17 { 8 } else { 0 },
            );
            let start = if flow.src.is_ipv4() { 34 } else { 54 } + udp;
            [
                &flow.frame(start + header.len() + frame.len())[..start],
                header,
                frame,
            ]
            .concat()
        };
        let long_options = [&[40, 0, 0x65, 0x58, 0, 0, 4, 0][..], &[0; 160]].concat();
        all.extend([
            frame.clone(),
            carried(
                "192.0.2.1",
                "192.0.2.2",
                17,
                4789,
                &[8, 0, 0, 0, 0, 0, 1, 0],
            ),
            carried(
                "2001:db8::3",
                "2001:db8::4",
                17,
                6081,
                &[0, 0, 0x65, 0x58, 0, 0, 2, 0],
            ),
            carried(
                "192.0.2.1",
                "192.0.2.2",
                47,
                0,
                &[0x20, 0, 0x65, 0x58, 0, 0, 0, 3],
            ),
            carried("192.0.2.1", "192.0.2.2", 17, 6081, &long_options),
        ]);
        // The kernel drops a tagged frame with nothing in it.
        if frame.len() > 14 {
            all.extend([
                tagged(&[0x81, 0, 0xa0, 5]),
                tagged(&[0x88, 0xa8, 0, 6, 0x81, 0, 0, 7]),
            ]);
        }
    }
    all
}

const QUESTIONS: [&str; 5] = [
    "top -n 999 --key src,dst,proto,sport,dport,vlan",
    "top -n 999 --inner",
    "top -n 999 --inner --key vni,src,proto,dport",
    "top -n 999 --key eth_src,eth_type,tcp_flags,dscp,dport",
    "top -n 999 --inner --key eth_src,tcp_flags,dscp,vni",
];

fn sizes(answer: &Value) -> Vec<(String, [u64; 3])> {
    let rows = answer["rows"].as_array().unwrap().iter();
    rows.map(|row| (row["key"].to_string(), lab::truth::size(row)))
        .collect()
}

#[test]
fn every_shape_of_frame_counts_as_it_does_in_a_capture() {
    let (_turn, frames) = (shared_turn(), shapes());
    let Some(lab) = Lab::new() else { return };
    let questions = QUESTIONS
        .into_iter()
        .chain(["top -n 999 --inner --sketch aroma --by packets"]);
    let listen = |words| (words, lab.listen(&format!("{words} --attach wire --json")));
    let programs = Vec::from_iter(questions.map(listen));
    lab.send(&frames);
    for (words, program) in programs {
        let (ours, expected) = (answer(program), lab.ask_capture(&frames, words));
        assert_eq!(totals(&ours), totals(&expected), "{words}");
        assert_eq!(sizes(&ours), sizes(&expected), "{words}");
    }
}

#[test]
fn every_shape_stays_within_its_bounds_when_the_ring_is_full() {
    let _turn = shared_turn();
    let Some(lab) = Lab::new() else { return };
    let filler = vec![Flow::new("10.1.1.1", "10.2.2.2", 17, 1, 2).frame(60); 40_000];
    let frames = [filler, shapes(), shapes()].concat();
    let programs = QUESTIONS.map(|words| lab.listen(&format!("{words} --attach wire --json")));
    programs.iter().for_each(|program| program.signal("STOP"));
    lab.send(&frames);
    for (words, program) in QUESTIONS.into_iter().zip(programs) {
        let (ours, expected) = (answer(program), lab.ask_capture(&frames, words));
        assert_eq!(totals(&ours)[..2], totals(&expected)[..2], "{words}");
        let (ours, expected) = (sizes(&ours), sizes(&expected));
        assert!(ours.len() > expected.len() / 2, "{words}");
        for (key, [_, lower, upper]) in ours {
            let truth = expected
                .iter()
                .find(|it| it.0 == key)
                .map_or(0, |it| it.1[0]);
            assert!((lower..=upper).contains(&truth), "{words}: {key}");
        }
    }
}

#[test]
fn a_stopped_reader_finds_the_largest_flows_among_many() {
    let (_turn, workload) = (shared_turn(), Workload::zipf(400_000, 20_000, 1));
    let Some(lab) = Lab::new() else { return };
    let top = lab.listen("top -n 10 --attach wire --json");
    let by_source = lab.listen("top -n 10 --key src --by packets --attach wire --json");
    top.signal("STOP");
    by_source.signal("STOP");
    lab.send(&Vec::from_iter(
        workload
            .iter()
            .map(|(flow, length)| flow.frame(length as usize)),
    ));
    let (top, truth) = (answer(top), Truth::of(&workload));
    assert_eq!(totals(&top)[..2], truth.totals[..2]);
    assert_bounded_top(&truth, &top);
    // A source may have many five-tuples, and so all that was lost.
    let by_source = answer(by_source);
    let [_, lower, upper] = lab::truth::size(&by_source["rows"][0]);
    assert!(upper - lower >= by_source["reception"]["overflowed"].as_u64().unwrap());
}

#[test]
fn segments_count_as_the_interfaces_counters_have_them() {
    let _turn = shared_turn();
    let Some((lab, far)) = Lab::new().zip(Namespace::new()) else {
        return;
    };
    far.run("ip link set lo up");
    lab.namespace.hand_over("wire-far", &far);
    lab.namespace.run("ip address add 192.0.2.1/24 dev wire");
    far.run("ip address add 192.0.2.2/24 dev wire-far; ip link set wire-far up");
    let received = || {
        let link: Value =
            serde_json::from_str(&lab.namespace.run("ip -j -s link show wire")).unwrap();
        ["packets", "bytes"].map(|name| link[0]["stats64"]["rx"][name].as_u64().unwrap())
    };
    // First the sender's large packets pass whole. Then it splits them, and the receiver merges them.
    for merges in [false, true] {
        if merges {
            far.run("ethtool -K wire-far tso off");
            lab.namespace.run("ethtool -K wire gro on");
        }
        let listener = lab
            .namespace
            .inside(|| TcpListener::bind("192.0.2.1:0").unwrap());
        let (top, before) = (
            lab.listen("top --key port --by packets --attach wire --json"),
            received(),
        );
        let handled = || {
            number_after(
                &lab.namespace.run("nstat -asz TcpInSegs | grep Tcp"),
                "TcpInSegs",
            )
        };
        let handled_before = handled();
        let mut sender = far.inside(|| TcpStream::connect(listener.local_addr().unwrap()).unwrap());
        let mut receiver = listener.accept().unwrap().0;
        std::thread::scope(|scope| {
            scope.spawn(move || io::copy(&mut io::repeat(1).take(4 << 20), &mut sender).unwrap());
            assert_eq!(io::copy(&mut receiver, &mut io::sink()).unwrap(), 4 << 20);
        });
        far.run("ip link set wire-far down");
        let (top, after) = (answer(top), received());
        let [packets, bytes] = [0, 1].map(|at| after[at] - before[at]);
        assert_eq!(exact_rows(&top, "port")["wire"], packets);
        // A veth that merges leaves the Ethernet header out of its counter.
        assert_eq!(
            totals(&top)[1],
            bytes + if merges { 14 * packets } else { 0 }
        );
        assert_eq!(handled() - handled_before < packets / 2, merges);
        far.run("ip link set wire-far up");
    }
}

#[test]
fn it_records_and_keeps_times_and_names_what_is_wrong() {
    let _turn = shared_turn();
    let Some(lab) = Lab::new() else { return };
    let file = lab.scratch.path().join("recorded");
    let record = lab.listen(&format!(
        "record --attach wire,wire --output {}",
        file.display()
    ));
    let bursts = lab.listen("bursts --attach wire --by packets --window 1s -n 1 --json");
    lab.send(&vec![
        Flow::new("10.0.0.1", "10.0.0.2", 17, 1, 2).frame(60);
        300
    ]);
    assert_eq!(lab::truth::size(&answer(bursts)["rows"][0])[2], 300);
    record.stop();
    let stored = lab
        .namespace
        .run(&format!("{PROGRAM} top {} --json", file.display()));
    assert_eq!(
        totals(&serde_json::from_str(&stored).unwrap()),
        [300, 18_000, 0]
    );

    let mut gone = lab.listen("top --attach wire");
    lab.namespace.run("ip link delete wire");
    assert!(gone.wait().success() && gone.log().contains("wire has gone"));

    let error = |command: String| lab.namespace.try_run(&command).unwrap_err();
    assert!(
        error(format!("{PROGRAM} top --attach lo,wire")).contains("there is no interface \"wire\"")
    );
    assert!(
        error(format!("{PROGRAM} top --attach lo --interface lo")).contains("cannot be used with")
    );
    let without_rights = "setpriv --bounding-set=-bpf,-sys_admin,-net_admin";
    let refusal = error(format!("{without_rights} {PROGRAM} top --attach lo"));
    assert!(
        refusal.contains("needs CAP_BPF, CAP_NET_ADMIN;"),
        "{refusal}"
    );
}

#[test]
fn an_interface_with_no_link_header_counts_its_ip_packets() {
    let _turn = shared_turn();
    let Some(lab) = Lab::new() else { return };
    lab.namespace
        .run("ip tuntap add name bare mode tun; ip link set bare up");
    let top = lab.listen("top --attach bare --json");
    let flows = [
        Flow::new("10.0.0.1", "10.0.0.2", 17, 1, 2),
        Flow::new("2001:db8::1", "2001:db8::2", 6, 3, 4),
    ];
    for flow in flows {
        // The numbers are TUNSETIFF, and IFF_TUN with IFF_NO_PI.
        lab.namespace.run(&format!(
            "python3 -c \"import fcntl, os, struct; tun = os.open('/dev/net/tun', os.O_RDWR); \
             fcntl.ioctl(tun, 0x400454ca, struct.pack('16sH22x', b'bare', 0x1001)); \
             os.write(tun, bytes.fromhex('{}'))\"",
            lab::hex(&flow.frame(114)[14..])
        ));
    }
    assert_eq!(
        lab::truth::rows(&answer(top)),
        flows.map(|flow| (flow, [100; 3])).into()
    );
}
