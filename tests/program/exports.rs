//! Prometheus, IPFIX and CSV, each read by another's program.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::net::{Ipv4Addr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use lab::daemon::Daemon;
use lab::http::get;
use lab::nats::{Server, private_address};
use lab::sflow::{Agent, send};
use lab::switch::{number_after, wait_until};
use lab::workload::START;
use lab::{Flow, Truth, Workload};
use serde_json::Value;

use super::fleet::lately;
use super::{Scratch, dns6, small, web};

const PROMETHEUS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/prometheus/usr/bin");
const ODD: &str = "=a\"b\\c\n,d";

pub(super) fn checked_metrics(scratch: &Scratch, address: &str) -> String {
    let page = get(address, "/metrics", "").body;
    fs::write(scratch.path("metrics"), &page).unwrap();
    let mut promtool = Command::new(format!("{PROMETHEUS}/promtool"));
    let output = promtool
        .args(["check", "metrics"])
        .stdin(File::open(scratch.path("metrics")).unwrap())
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}\n{page}");
    page
}

/// The queries of Grafana's dashboard that a default monitor has series for, as Grafana sends them.
fn dashboard_queries() -> Vec<String> {
    let dashboard = include_str!("../../packaging/grafana-dashboard.json");
    let dashboard: Value = serde_json::from_str(dashboard).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let usual = panels.filter(|it| {
        !it["description"]
            .as_str()
            .unwrap()
            .starts_with("It needs a monitor")
    });
    let fill_in = |target: &Value| {
        let query = target["expr"]
            .as_str()
            .unwrap()
            .replace("$__rate_interval", "1m");
        query.replace("$monitor", ".*").replace("$instance", ".*")
    };
    usual
        .flat_map(|it| it["targets"].as_array().unwrap())
        .map(fill_in)
        .collect()
}

#[test]
fn prometheus_scrapes_a_collector_and_stale_series_go() {
    let (scratch, nats) = (Scratch::new(), Server::start(""));
    fs::write(scratch.path("token"), "hush").unwrap();
    let (_collector, target) = scratch.listen(&format!(
        "collector --store {} --token-file token",
        nats.url()
    ));
    let start = |host| {
        scratch.listen(&format!(
            "vnf --sflow 127.0.0.1:0 --epoch 500ms --store {} --host {host}",
            nats.url()
        ))
    };
    let vnfs = ["a", "b"].map(start);
    let job = format!(
        "job_name: it, scrape_interval: 200ms, authorization: {{credentials: hush}}, static_configs: [{{targets: ['{target}']}}]"
    );
    fs::write(scratch.path("conf"), format!("scrape_configs: [{{{job}}}]")).unwrap();
    let address = format!("{}:9090", private_address());
    let prometheus = scratch.start(&format!("{PROMETHEUS}/prometheus --config.file conf --storage.tsdb.path data --web.listen-address {address}"));
    prometheus.wait_for("ready to receive web requests");
    let ask = |query: &str| {
        let answer: Value =
            serde_json::from_str(&get(&address, &format!("/api/v1/query?query={query}"), "").body)
                .unwrap();
        answer["data"]["result"][0].clone()
    };

    let (mut agent, mut packets) = (Agent::default(), 0);
    wait_until(|| {
        let datagram = [agent.datagram(1, &[web().frame(100)])];
        vnfs.iter()
            .for_each(|it| send(&it.0.wait_for("listening on "), &datagram));
        packets += 2;
        ask("ovs_sketch_flow_bytes_per_second")["metric"]["dport"] == "1687"
    });
    assert!(
        checked_metrics(&scratch, &vnfs[0].1).contains("ovs_sketch_epochs_total{monitor=\"vnf\"}")
    );
    for query in dashboard_queries() {
        let query = String::from_iter(query.bytes().map(|byte| format!("%{byte:02x}")));
        wait_until(|| {
            let datagram = [agent.datagram(1, &[web().frame(100)])];
            (vnfs.iter()).for_each(|it| send(&it.0.wait_for("listening on "), &datagram));
            packets += 2;
            !ask(&query).is_null()
        });
    }
    wait_until(|| {
        ask("ovs_sketch_packets_total")["value"][1].as_str() == Some(&packets.to_string())
    });
    vnfs.into_iter().for_each(|it| it.0.stop());
    wait_until(|| {
        ask("ovs_sketch_hosts").is_null() && ask("ovs_sketch_flow_bytes_per_second").is_null()
    });
    assert_eq!(
        ask("ovs_sketch_packets_total")["value"][1],
        packets.to_string()
    );
}

#[test]
fn a_scan_of_a_million_keys_leaves_the_series_within_their_limit() {
    let (scratch, mut frame) = (Scratch::new(), web().frame(54));
    let probe = |number: u32| {
        frame[30..34].copy_from_slice(&Ipv4Addr::from_bits(0x0b00_0000 + number).octets());
        (
            START + Duration::from_micros(number.into()),
            frame.clone(),
            60,
        )
    };
    scratch.frames("scan", (0..1_000_000).map(probe));
    let (_server, address) =
        scratch.listen("serve scan --key dst --distinct src --metrics-flows 50");
    wait_until(|| get(&address, "/metrics", "").body.contains("packets_total"));
    let page = checked_metrics(&scratch, &address);
    assert_eq!(
        number_after(&page, "ovs_sketch_packets_total{monitor=\"capture\"}"),
        1_000_000
    );
    let series = page.lines().filter(|it| !it.starts_with('#')).count();
    assert!((9 * 50..=9 * 50 + 29 + 5).contains(&series), "{series}");
}

#[test]
fn odd_names_stay_text_in_labels_and_csv() {
    let scratch = small();
    let mut snapshot = scratch.recorded("small.pcap --key port");
    snapshot.header["identity"]["monitor"] = ODD.into();
    snapshot.header["ports"]
        .as_object_mut()
        .unwrap()
        .values_mut()
        .for_each(|it| *it = ODD.into());
    fs::write(scratch.path("it"), snapshot.on(ODD, lately()).bytes()).unwrap();
    let (_server, address) = scratch.listen("serve it");
    wait_until(|| get(&address, "/metrics", "").body.contains("port="));
    assert!(
        checked_metrics(&scratch, &address).contains(r#"port="=a\"b\\c\n,d",bound="lower"} 4600"#)
    );
    let table = csv(&scratch, "top it --per-host");
    assert!(
        ["monitor", "host", "port"]
            .iter()
            .all(|&it| table[1][it] == r#"'=a"b\c\n,d"#),
        "{table:?}"
    );
}

fn csv(scratch: &Scratch, words: &str) -> Vec<BTreeMap<String, String>> {
    let text = scratch.text(&format!("{words} --csv"));
    csv::Reader::from_reader(text.as_bytes())
        .deserialize()
        .map(Result::unwrap)
        .collect()
}

#[test]
fn every_query_has_csv_with_the_numbers_of_its_json() {
    let scratch = small();
    for query in [
        "top",
        "flow --filter udp",
        "changers --epoch 1s",
        "prefixes",
        "spreaders",
        "bursts",
    ] {
        let words = format!("{query} small.pcap");
        let (table, answer) = (csv(&scratch, &words), scratch.json(&words));
        let rows = answer["rows"].as_array().unwrap();
        assert!(!rows.is_empty() && table.len() == rows.len(), "{query}");
        for (line, row) in table.iter().zip(rows) {
            let cells = [row, &row["key"]]
                .into_iter()
                .filter_map(Value::as_object)
                .flatten();
            for (name, value) in cells.filter(|it| !it.1.is_object() && it.0 != "start") {
                assert_eq!(line[name], value.to_string().trim_matches('"'), "{query}");
            }
        }
    }
    let sizes = csv(&scratch, "sizes small.pcap");
    assert_eq!(
        Vec::from_iter(sizes.iter().map(|it| [&it["size"], &it["flows"]])),
        [["1", "1"], ["2", "1"], ["3", "1"]]
    );
    let summary = csv(&scratch, "summary small.pcap");
    assert_eq!(
        [
            &summary[1]["figure"],
            &summary[1]["upper"],
            &summary[3]["estimate"]
        ],
        ["bytes", "4600", "3"]
    );
    assert_eq!(csv(&scratch, "top small.pcap --timeline").len(), 9);
    assert!(csv(&scratch, "top small.pcap --last 100ms")[0]["notes"].contains("cannot be split"));
    scratch.assert_fails("top small.pcap --csv --json", "cannot be used with");
}

/// Two seconds of IPv4 and IPv6 flows.
fn both_versions(scratch: &Scratch) -> Truth {
    let mut workload = Workload::zipf(2000, 60, 1);
    for (flow, length) in workload.flows.iter_mut().step_by(2) {
        (*flow, *length) = (
            Flow {
                sport: flow.sport,
                ..dns6()
            },
            1000,
        );
    }
    scratch.capture(
        "it",
        &Vec::from_iter((0..).zip(workload.iter()).map(|(ms, it)| (ms, it.0, it.1))),
    );
    Truth::of(&workload)
}

/// Sums lines of a five-tuple, packets and bytes.
fn summed<'a>(lines: impl Iterator<Item = Vec<&'a str>>) -> Truth {
    let mut truth = Truth::default();
    for line in lines {
        let number = |at: usize| line[at].parse::<u64>().unwrap();
        let size = truth
            .flows
            .entry(Flow::new(
                line[0],
                line[1],
                number(2) as u8,
                number(3) as u16,
                number(4) as u16,
            ))
            .or_default();
        *size = [size[0] + number(5), size[1] + number(6)];
    }
    truth
}

#[test]
fn nfcapd_reads_our_ipfix_with_the_right_counts() {
    let (scratch, address) = (Scratch::new(), private_address());
    let (truth, root) = (
        both_versions(&scratch),
        concat!(env!("CARGO_MANIFEST_DIR"), "/target/nfdump/usr"),
    );
    fs::create_dir(scratch.path("flows")).unwrap();
    let nfcapd: Daemon = scratch.start(&format!(
        "{root}/bin/nfcapd -4 -b {address} -p 4739 -w flows"
    ));
    let idle = format!(
        "{:08X}:1283 00000000:0000 07 00000000:00000000",
        address.to_bits().swap_bytes()
    );
    let is_idle = || fs::read_to_string("/proc/net/udp").unwrap().contains(&idle);
    wait_until(is_idle);
    scratch.text(&format!("serve it --ipfix {address}"));
    wait_until(is_idle);
    nfcapd.stop();
    let mut nfdump = scratch.start(&format!(
        "{root}/bin/nfdump -R flows -q -N -6 -o fmt:%sa,%da,%pr,%sp,%dp,%pkt,%byt"
    ));
    assert!(nfdump.wait().success());
    let log = nfdump.log();
    assert_eq!(
        summed(log.lines().map(|it| it.split(',').map(str::trim).collect())).flows,
        truth.flows
    );
}

/// These fields of what `serve it` exports, as tshark reads them, and then any faults that it finds.
pub(super) fn ipfix_by_tshark(scratch: &Scratch, fields: &str) -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    scratch.text(&format!(
        "serve it --ipfix {}",
        socket.local_addr().unwrap()
    ));
    socket.set_nonblocking(true).unwrap();
    let (mut buffer, mut frames) = ([0; 2000], Vec::new());
    while let Ok(length) = socket.recv(&mut buffer) {
        assert!(length <= 1232);
        let mut frame = Flow::new("127.0.0.1", "127.0.0.1", 17, 4739, 4739).frame(42 + length);
        frame[42..].copy_from_slice(&buffer[..length]);
        frames.push((START, frame, 42 + length as u32));
    }
    scratch.frames("sent", frames);
    let words = format!("-T fields {fields} -e _ws.expert -e _ws.malformed -r");
    let output = Command::new("tshark")
        .args(words.split(' '))
        .arg(scratch.path("sent"))
        .output()
        .unwrap();
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn tshark_finds_no_fault_in_our_ipfix() {
    let scratch = Scratch::new();
    let truth = both_versions(&scratch);
    let text = ipfix_by_tshark(
        &scratch,
        "-e cflow.octets -e cflow.layer2_octet_delta_count",
    );
    let bytes = text
        .split([',', '\n', '\t'])
        .filter(|it| !it.is_empty())
        .map(|it| it.parse::<u64>().expect(&text));
    assert_eq!(bytes.sum::<u64>(), 2 * truth.totals[1]);
    scratch.assert_fails("serve it --ipfix 127.0.0.1:0", "--ipfix");
}

#[test]
fn tenants_names_stay_text_in_ipfix_metrics_and_alerts() {
    let scratch = Scratch::new();
    super::fields::write_tenants(&scratch, "it", ODD);
    let text = ipfix_by_tshark(&scratch, "-e cflow.virtual_station_name -e cflow.vrfname");
    assert!(
        text.contains("blue1") && text.contains("red-b") && !text.contains("Malformed"),
        "{text}"
    );

    fs::write(
        scratch.path("rules"),
        "busy --key vm --filter udp --rate 250pps --log events",
    )
    .unwrap();
    scratch.text("serve it --alerts rules");
    let events = fs::read_to_string(scratch.path("events")).unwrap();
    let event: Value = serde_json::from_str(events.lines().next().unwrap()).unwrap();
    assert!(
        event["key"]["vm"] == ODD && event["flows"][0]["key"]["to_vm"] == "red2",
        "{event}"
    );

    let (_server, address) = scratch.listen("serve it");
    wait_until(|| get(&address, "/metrics", "").body.contains("vm="));
    assert!(checked_metrics(&scratch, &address).contains(r#"vm="=a\"b\\c\n,d""#));
}
