//! Forward mode's datagrams, as other people's tools and our VNF read them.

use std::path::{Path, PathBuf};
use std::process::Command;

use lab::daemon::Daemon;
use lab::switch::{number_after, wait_until};
use lab::truth::totals;
use lab::{Switch, Truth, Workload};
use serde_json::Value;

use super::daemon::store;
use super::{replay, turn};

/// Where `scripts/test` unpacks it.
const NFDUMP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/nfdump/usr");
const FORWARD: &str = "--mode forward --output-port out --epoch 1h";

pub fn outflow(switch: &Switch, name: &str) -> u64 {
    switch.status("vnf")["forward"][name].as_u64().unwrap()
}

/// Waits until every sample has left or been dropped, and returns their number.
pub fn settle(switch: &Switch) -> u64 {
    let status = switch.status("vnf");
    let samples = status["packets"].as_u64().unwrap() - status["skipped_packets"].as_u64().unwrap();
    wait_until(|| {
        ["samples", "queue_drops", "no_port_drops"]
            .map(|it| outflow(switch, it))
            .iter()
            .sum::<u64>()
            == samples
    });
    samples
}

/// Checks that the answer has the largest flows, within their bounds. A switch draws its own random
/// numbers, and the last few of the top 20 are closer than sampling can tell.
#[track_caller]
pub fn assert_top(truth: &Truth, answer: &Value, found: usize) {
    let score = truth.score(answer);
    println!("by {}: {score:?}, {}", answer["by"], answer["reception"]);
    assert!(
        score.found >= found && score.covered >= 0.95,
        "{score:?}: {answer}"
    );
}

/// Replays the workload, and returns a capture of the datagrams and the number of samples.
fn record(switch: &Switch, workload: &Workload, options: &str) -> (PathBuf, u64) {
    let capture = switch.run_directory().join("out.pcap");
    switch.vsctl(&format!(
        "add-port br0 out -- set Interface out type=dpdk mtu_request=1200 options:dpdk-devargs=net_pcap_out,tx_pcap={}",
        capture.display()
    ));
    switch.set_monitor("vnf", &format!("{FORWARD} {options}"));
    replay(switch, "source", workload);
    let samples = settle(switch);
    assert_eq!(outflow(switch, "samples"), samples);
    switch.remove_monitor("vnf");
    // The last datagrams, which give the final totals, follow in their own time.
    let mut size = 0;
    wait_until(|| {
        std::thread::sleep(std::time::Duration::from_millis(400));
        std::mem::replace(&mut size, capture.metadata().unwrap().len()) == size
    });
    (capture, samples)
}

/// For each datagram, each field's values. Sampled headers are not dissected, since tshark calls
/// a workload's zeros malformed wherever a random port is some protocol's.
fn tshark<const N: usize>(capture: &Path, fields: [&str; N]) -> Vec<[Vec<String>; N]> {
    let mut command = Command::new("tshark");
    command.args([
        "-o",
        "udp.check_checksum:TRUE",
        "-o",
        "sflow.enable_dissection:FALSE",
        "-T",
        "fields",
        "-r",
    ]);
    let output = command
        .arg(capture)
        .args(fields.iter().flat_map(|it| ["-e", it]))
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");
    let values = |field: &str| field.split_terminator(',').map(str::to_owned).collect();
    let line = |line: &str| {
        Vec::from_iter(line.split('\t').map(values))
            .try_into()
            .unwrap()
    };
    String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .map(line)
        .collect()
}

fn payloads(capture: &Path) -> Vec<Vec<u8>> {
    let bytes = |hex: &str| {
        (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap())
            .collect()
    };
    tshark(capture, ["udp.payload"])
        .iter()
        .map(|[it]| bytes(&it[0]))
        .collect()
}

#[test]
fn tshark_and_sfcapd_read_our_datagrams() {
    let (workload, _turn) = (Workload::zipf(100_000, 2000, 1), turn());
    let (switch, truth) = (Switch::start(), Truth::of(&workload));
    let (capture, samples) = record(&switch, &workload, "--epsilon 0.05");
    let fields = [
        "_ws.expert",
        "_ws.malformed",
        "udp.checksum.status",
        "ip.len",
        "sflow.flow_sample.sampling_rate",
        "sflow_245.header.frame_length",
        "sflow.flow_sample.sample_pool",
    ];
    let (mut scaled, mut seen, mut pool) = ([0, 0], 0, 0);
    for [expert, malformed, checksum, length, rates, lengths, pools] in tshark(&capture, fields) {
        assert!(
            expert.is_empty() && malformed.is_empty(),
            "{expert:?} {malformed:?}"
        );
        let number = |it: &String| it.parse::<u64>().unwrap();
        assert!(checksum == ["1"] && number(&length[0]) <= 1200);
        for (rate, length) in rates.iter().map(number).zip(lengths.iter().map(number)) {
            assert!([68, 580, 1504].contains(&length));
            (scaled, seen) = ([scaled[0] + rate, scaled[1] + rate * length], seen + 1);
        }
        pool = pools.last().map_or(pool, number);
    }
    assert!(seen == samples && samples < 30_000 && (99_500..=100_000).contains(&pool));
    let on_the_wire = [truth.totals[0], truth.totals[1] + 4 * truth.totals[0]];
    assert!(
        (0..2).all(|at| scaled[at].abs_diff(on_the_wire[at]) < on_the_wire[at] / 12),
        "{scaled:?}"
    );

    let folder = tempfile::tempdir().unwrap();
    let port = std::net::UdpSocket::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
        .to_string();
    let words = [
        &format!("{NFDUMP}/bin/sfcapd"),
        "-b",
        "127.0.0.1",
        "-p",
        &port,
        "-l",
        folder.path().to_str().unwrap(),
    ];
    let sfcapd = Daemon::start(None, &words, &switch.run_directory().join("sfcapd.log"));
    sfcapd.wait_for("Startup");
    lab::sflow::send(&format!("127.0.0.1:{port}"), &payloads(&capture));
    sfcapd.stop();
    let summary = Command::new(format!("{NFDUMP}/bin/nfdump"))
        .args(["-I", "-R"])
        .arg(folder.path())
        .output()
        .unwrap();
    let summary = String::from_utf8(summary.stdout).unwrap();
    assert_eq!(
        ["Packets:", "Bytes:"].map(|it| number_after(&summary, it)),
        scaled
    );
}

#[test]
fn a_tenth_lost_is_reported_and_the_bounds_still_hold() {
    let (workload, _turn) = (Workload::zipf(400_000, 20_000, 1), turn());
    let (switch, truth) = (Switch::start(), Truth::of(&workload));
    let datagrams = payloads(&record(&switch, &workload, "--epsilon 0.04").0);
    let (count, store) = (datagrams.len(), store(&switch));
    let patterns: [(&str, &dyn Fn(usize) -> bool); 2] = [
        ("even", &|at| at % 10 == 5),
        ("burst", &|at| (count / 2..count * 6 / 10).contains(&at)),
    ];
    for (name, is_lost) in patterns {
        let (vnf, address) = store.vnf(
            None,
            &format!("--sflow 127.0.0.1:0 --epoch 1h --monitor {name}"),
        );
        let arriving = (0..count)
            .filter(|&at| !is_lost(at))
            .map(|at| datagrams[at].clone());
        lab::sflow::send(&address, &arriving.collect::<Vec<_>>());
        vnf.stop();
        for by in ["packets", "bytes"] {
            let answer = store
                .ask(&format!("top -n 20 --by {by} --monitor {name}"))
                .unwrap();
            let lost = answer["reception"]["lost_datagrams"].as_f64().unwrap() / count as f64;
            assert!((0.09..=0.11).contains(&lost), "{answer}");
            assert_eq!(totals(&answer), truth.totals);
            assert_top(&truth, &answer, 13);
        }
    }
}

#[test]
fn the_vnf_reads_the_switch_by_udp_and_from_an_interface() {
    let (workload, _turn) = (Workload::zipf(200_000, 20_000, 1), turn());
    let (switch, truth) = (Switch::start(), Truth::of(&workload));
    switch.add_tap("out", Some("169.254.0.2/16"));
    let stores = ["udp", "interface"].map(|name| lab::daemon::Store {
        path: switch.run_directory().join(name),
        ..store(&switch)
    });
    let vnfs = [
        stores[0]
            .vnf(
                Some(&switch),
                "--sflow 169.254.0.2 --key port --epoch 100ms",
            )
            .0,
        stores[1].vnf(Some(&switch), "--interface out").0,
    ];
    switch.set_monitor("vnf", "--mode forward --output-port out --epsilon 0.04");
    replay(&switch, "source", &workload);
    assert!(
        switch
            .appctl("sketch/top")
            .unwrap_err()
            .contains("ovs-sketch vnf")
    );
    for store in &stores {
        wait_until(|| store.ask("top").is_ok_and(|it| totals(&it) == truth.totals));
    }
    vnfs.into_iter().for_each(Daemon::stop);
    assert_eq!(
        stores[0].ask("top").unwrap()["rows"][0]["key"]["port"],
        "source"
    );
    assert_top(
        &truth,
        &stores[1].ask("top -n 20 --by packets").unwrap(),
        16,
    );
}

#[test]
fn the_vnf_finds_the_top_flows_in_ovss_own_sflow() {
    let (workload, _turn) = (Workload::zipf(400_000, 20_000, 1), turn());
    let (switch, truth) = (Switch::start(), Truth::of(&workload));
    let store = store(&switch);
    let (vnf, _) = store.vnf(Some(&switch), "--sflow 127.0.0.1");
    switch.start_sflow(16);
    replay(&switch, "source", &workload);
    wait_until(|| store.ask("top").is_ok_and(|it| totals(&it)[0] > 385_000));
    vnf.stop();
    for by in ["packets", "bytes"] {
        let answer = store.ask(&format!("top -n 20 --by {by}")).unwrap();
        assert!(totals(&answer)[0] < 415_000 && answer["reception"]["malformed"] == 0);
        let score = truth.score(&answer);
        println!("by {by}: {score:?}");
        assert!(score.found >= 15 && score.covered >= 0.85, "{score:?}");
    }
}

#[test]
fn an_absent_unconnected_or_deleted_port_costs_counted_drops_alone() {
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("vnf", "--mode forward --output-port out --epsilon 0.05");
    switch.replay_for_ever(&Workload::zipf(20_000, 2000, 1));
    let rises = |name| {
        let (before, received) = (outflow(&switch, name), switch.received("source").0);
        wait_until(|| outflow(&switch, name) > before && switch.received("source").0 > received);
    };
    rises("no_port_drops");
    assert!(
        switch
            .appctl("sketch/show")
            .unwrap()
            .contains("samples cannot leave by \"out\"")
    );
    switch.add_sink("out");
    rises("samples");
    assert!(switch.status("vnf")["forward"]["problem"].is_null());
    switch.vsctl("del-port out");
    rises("no_port_drops");
    switch.vsctl("add-port br0 out -- set Interface out type=dpdkvhostuser");
    wait_until(|| {
        switch
            .appctl("sketch/show")
            .unwrap()
            .contains("its link is down")
    });
    rises("no_port_drops");
    switch.vsctl("del-port out");
    switch.add_sink("out");
    rises("samples");
    let counters = switch.final_counters("source");
    settle(&switch);
    assert_eq!(totals(&switch.status("vnf"))[..2], counters);
}

#[test]
fn a_loop_makes_no_samples_of_samples_and_a_cut_link_is_told() {
    let _turn = turn();
    let switch = Switch::start();
    switch.ip("link add out type veth peer name back");
    for end in ["out", "back"] {
        switch.ip(&format!("link set {end} addrgenmode none"));
        switch.ip(&format!("link set {end} up"));
        switch.vsctl(&format!("add-port br0 {end}"));
    }
    switch.set_monitor("vnf", FORWARD);
    replay(&switch, "source", &Workload::zipf(500, 100, 1));
    wait_until(|| switch.received("back").0 > 80);
    assert!(totals(&switch.status("vnf"))[0] > 580);
    assert_eq!(outflow(&switch, "samples"), 500);
    switch.ip("link set back down");
    wait_until(|| switch.status("vnf")["forward"]["problem"] == "its link is down");
}
