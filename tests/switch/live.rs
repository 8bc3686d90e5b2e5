//! A live interface, on a port that gets a copy of every frame.

use std::path::{Path, PathBuf};
use std::process::Command;

use lab::daemon::Daemon;
use lab::sflow::Agent;
use lab::switch::wait_until;
use lab::truth::totals;
use lab::workload::START;
use lab::{Flow, Switch, Truth, Workload, pcap};
use serde_json::Value;

use super::daemon::store;
use super::{capture, turn};

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");
const KEY: &str = "--key src,dst,proto,sport,dport,vlan";

fn mirroring() -> Switch {
    let switch = Switch::start();
    switch.add_tap("mirror", None);
    switch.vsctl("set Interface mirror mtu_request=2000");
    switch.add_flow("priority=40000,actions=output:mirror");
    switch
}

/// OVS drops what a port receives while it is being added, so the PMD is kept for the sink until then.
fn mirror(switch: &Switch, capture: &Path, packets: u64) {
    let show = switch.json("sketch/show");
    let core = show["threads"][0].as_str().unwrap();
    switch.vsctl(&format!(
        "set Interface sink other_config:pmd-rxq-affinity=0:{core}"
    ));
    switch.replay("source", capture, false);
    switch.vsctl("clear Interface sink other_config");
    wait_until(|| switch.received("source").0 == packets);
}

fn listen(switch: &Switch, options: &str) -> Daemon {
    let mut words = vec![PROGRAM, "top", "--interface", "mirror", "--json"];
    words.extend(options.split_whitespace());
    let top = Daemon::start(
        Some(switch),
        &words,
        &switch.run_directory().join("top.log"),
    );
    top.wait_for("listening on");
    top
}

fn answer(mut top: Daemon) -> Value {
    assert!(top.wait().success(), "{}", top.log());
    top.log()
        .lines()
        .find_map(|line| serde_json::from_str(line).ok())
        .unwrap()
}

/// Frames with no tag, one and two, and some that are not IP.
fn tagged_capture(switch: &Switch) -> PathBuf {
    let path = switch.run_directory().join("tagged.pcap");
    let mut capture = pcap::Writer::create(&path).unwrap();
    let tags: [&[u8]; 4] = [
        &[],
        &[0x81, 0, 0x20, 7],
        &[0x88, 0xa8, 0, 9, 0x81, 0, 0, 3],
        &[0x88, 0xcc],
    ];
    for ((flow, length), tags) in Workload::zipf(20_000, 500, 1)
        .iter()
        .zip(tags.iter().cycle())
    {
        let frame = flow.frame(length as usize);
        let frame = [&frame[..12], tags, &frame[12..]].concat();
        capture.write(START, &frame, frame.len() as u32).unwrap();
    }
    capture.finish().unwrap();
    path
}

#[test]
fn a_live_interface_and_a_file_give_the_same_answer() {
    let (_turn, switch) = (turn(), mirroring());
    let (capture, store, options) = (
        tagged_capture(&switch),
        store(&switch),
        format!("{KEY} -n 5000"),
    );
    let (top, (vnf, _)) = (
        listen(&switch, &options),
        store.vnf(Some(&switch), &format!("--interface mirror {KEY}")),
    );
    mirror(&switch, &capture, 20_000);
    wait_until(|| store.ask("top").is_ok_and(|it| it["packets"] == 20_000));
    top.signal("INT");
    vnf.stop();
    let file = Command::new(PROGRAM)
        .args(["top", "--json"])
        .args(options.split(' '))
        .arg(capture)
        .output();
    let file: Value = serde_json::from_slice(&file.unwrap().stdout).unwrap();
    assert!(totals(&file)[2] == 5000 && file["rows"].to_string().contains("\"vlan\":9"));
    for live in [answer(top), store.ask("top -n 5000").unwrap()] {
        for member in [
            "packets",
            "bytes",
            "unkeyed_packets",
            "estimated",
            "bounds",
            "counted",
            "rows",
        ] {
            assert_eq!(live[member], file[member], "{member}");
        }
    }
}

#[test]
fn the_kernels_drops_are_reported_and_bounded() {
    let (workload, _turn, switch) = (Workload::zipf(200_000, 2000, 1), turn(), mirroring());
    let top = listen(&switch, "-n 20 --by packets");
    top.signal("STOP");
    mirror(&switch, capture(&workload).path(), 200_000);
    ["CONT", "INT"].into_iter().for_each(|it| top.signal(it));
    let answer = answer(top);
    assert!(answer["reception"]["kernel_drops"].as_u64().unwrap() > 10_000);
    assert!(
        answer["packets"] == 200_000
            && answer["notes"]
                .to_string()
                .contains("dropped by the kernel")
    );
    assert_eq!(Truth::of(&workload).score(&answer).covered, 1.0);
}

#[test]
fn counting_ends_after_its_duration_or_with_the_interface() {
    let (_turn, switch) = (turn(), mirroring());
    assert_eq!(answer(listen(&switch, "--duration 200ms"))["seconds"], 0.2);
    let top = listen(&switch, "");
    switch.vsctl("del-port mirror");
    top.wait_for("the interface has been removed");
    assert_eq!(answer(top)["packets"], 0);
}

#[test]
fn a_vnf_reads_whole_sflow_datagrams_on_a_raw_ip_link() {
    /// Writes a file to a tun device, whose reader is the kernel.
    const INJECT: &str = "import fcntl, os, struct, sys; tun = os.open('/dev/net/tun', os.O_RDWR); \
        fcntl.ioctl(tun, 0x400454ca, struct.pack('16sH22x', b'raw', 0x1001)); \
        os.write(tun, open(sys.argv[1], 'rb').read())";
    let switch = Switch::start();
    switch.ip("tuntap add raw mode tun");
    switch.ip("link set raw addrgenmode none up");
    let store = store(&switch);
    let (vnf, _) = store.vnf(Some(&switch), "--interface raw");
    let frames = vec![Flow::new("10.0.0.1", "10.0.0.2", 17, 1, 2).frame(200); 6];
    let mut agent = Agent::default();
    for (src, dst, headers) in [("192.0.2.1", "192.0.2.2", 42), ("fd00::1", "fd00::2", 62)] {
        let (datagram, path) = (
            agent.datagram(10, &frames),
            switch.run_directory().join("packet"),
        );
        let frame = Flow::new(src, dst, 17, 5000, 6343).frame(headers + datagram.len());
        std::fs::write(&path, [&frame[14..headers], &datagram].concat()).unwrap();
        let mut python = switch.command("python3");
        assert!(
            python
                .args(["-c", INJECT])
                .arg(path)
                .status()
                .unwrap()
                .success()
        );
    }
    vnf.stop();
    let answer = store.ask("top").unwrap();
    assert_eq!(
        [&answer["packets"], &answer["reception"]["malformed"]],
        [120, 0]
    );
}
