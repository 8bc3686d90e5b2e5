//! Drops and upcalls in the real switch, against OVS's own counters.

use std::fs;
use std::process::Command;
use std::time::Duration;

use lab::stopped::StoppedThread;
use lab::switch::{number_after, wait_until};
use lab::terminal::Terminal;
use lab::vm::Vm;
use lab::{Flow, Switch, Workload, pcap};
use serde_json::{Value, json};

use super::daemon::store;
use super::turn;

const PACKETS: u64 = 3000;
/// Once one port has this, the PMD polls no port that lacks it.
const POLLED: &str = "other_config:pmd-rxq-affinity=0:1";

/// Where OVS counts a kind of drop.
#[derive(Clone, Copy)]
enum Counter {
    Coverage(&'static str),
    /// A port, and a name among its statistics.
    Port(&'static str, &'static str),
    /// OVS has none, and every packet is dropped.
    None,
}

impl Counter {
    fn read(self, switch: &Switch) -> Option<u64> {
        Some(match self {
            Self::Coverage(name) => switch.coverage(name),
            Self::Port(port, name) => {
                let words = format!("--if-exists get Interface {port} statistics:{name}");
                switch.vsctl(&words).trim().parse().unwrap_or(0)
            }
            Self::None => return None,
        })
    }
}

fn started() -> Switch {
    let switch = Switch::start();
    switch.vsctl(&format!("set Interface sink {POLLED}"));
    switch.set_monitor("drops", "--at drop --epoch 1h");
    switch.set_monitor("upcalls", "--at upcall --epoch 1h");
    switch
}

fn udp(dport: u16) -> Flow {
    Flow::new("10.0.0.1", "10.0.0.2", 17, 5, dport)
}

/// Adds a port that receives these frames once. `settings` are more words for its interface.
fn send(switch: &Switch, port: &str, settings: &str, frames: impl Iterator<Item = Vec<u8>>) {
    let path = switch.run_directory().join(format!("{port}.pcap"));
    let mut capture = pcap::Writer::create(&path).unwrap();
    frames.for_each(|frame| {
        capture
            .write(Duration::ZERO, &frame, frame.len() as u32)
            .unwrap()
    });
    capture.finish().unwrap();
    // OVS polls a new port before it can handle its upcalls, so at first no PMD has this one.
    switch.vsctl(&format!(
        "add-port br0 {port} -- set Interface {port} type=dpdk {settings} \
         options:dpdk-devargs=net_pcap_{port},rx_pcap={}",
        path.display()
    ));
    switch.vsctl(&format!("set Interface {port} {POLLED}"));
}

/// Sends one flow from a port of its own, and waits for its end.
fn send_flow(switch: &Switch, dport: u16, length: usize) {
    let port = format!("in{dport}");
    send(
        switch,
        &port,
        "",
        (0..PACKETS).map(|_| udp(dport).frame(length)),
    );
    wait_until(|| switch.received(&port).0 == PACKETS);
}

fn add_rule(switch: &Switch, dport: u16, actions: &str) {
    switch.ofctl(&format!(
        "add-flow br0 priority=50000,udp,udp_dst={dport},actions={actions}"
    ));
}

fn drops(switch: &Switch, options: &str) -> Value {
    switch.json(&format!("sketch/drops --last 2h {options}"))
}

/// A reason, the flow that alone meets it, the port that could not send, and OVS's counter.
struct Case(&'static str, u16, Option<&'static str>, Counter);

/// Each counter must have been 0 before its case.
fn assert_cases(switch: &Switch, cases: &[Case]) {
    for &Case(reason, dport, out_port, counter) in cases {
        println!("{reason}");
        let (mut answer, mut total) = (Value::Null, 0);
        wait_until(|| {
            answer = drops(switch, &format!("--filter reason={reason}"));
            total = answer["reasons"][reason]["packets"].as_u64().unwrap_or(0);
            total > 0 && total == counter.read(switch).unwrap_or(PACKETS)
        });
        let key = json!({
            "reason": reason, "src": "10.0.0.1", "dst": "10.0.0.2", "proto": 17, "sport": 5,
            "dport": dport, "port": format!("in{dport}"), "out_port": out_port,
        });
        let row = json!({"key": key, "estimate": total, "lower": total, "upper": total});
        assert_eq!(answer["rows"], json!([row]));
    }
    let reasons = drops(switch, "")["reasons"].take();
    assert_eq!(reasons.as_object().unwrap().len(), cases.len(), "{reasons}");
}

/// Makes each table from `first` to `last` go twice to the next.
fn add_doubling_tables(switch: &Switch, first: u32, last: u32) {
    for table in first..=last {
        let next = format!("resubmit(,{})", table + 1);
        switch.add_flow(&format!("table={table},actions={next},{next}"));
    }
}

#[test]
fn the_pipelines_drops_equal_the_counters_of_ovs() {
    use Counter::Coverage;
    let (_turn, switch) = (turn(), started());
    switch.ofctl("add-meter br0 meter=1,pktps,burst,band=type=drop,rate=1,burst_size=10");
    add_doubling_tables(&switch, 10, 23);
    add_doubling_tables(&switch, 30, 38);
    switch.add_flow(&format!(
        "table=39,actions={}",
        ["push:xxreg0"; 16].join(",")
    ));
    for table in 50..60 {
        switch.add_flow(&format!("table={table},ip,actions=ct(table={})", table + 1));
    }
    for (dport, actions) in [
        (1, "drop"),
        (2, "meter:1,output:sink"),
        (3, "resubmit(,0)"),
        (4, "resubmit(,10)"),
        (5, "resubmit(,30)"),
        (
            6,
            &format!("{},output:sink", ["push_mpls:0x8847"; 4].join(",")),
        ),
        (7, "ct(table=50)"),
        (8, "ct(commit)"),
    ] {
        add_rule(&switch, dport, actions);
        send_flow(&switch, dport, 60);
    }
    send_flow(&switch, 80, 60);
    assert_cases(
        &switch,
        &[
            Case("pipeline", 1, None, Coverage("drop_action_of_pipeline")),
            Case("meter", 2, None, Coverage("datapath_drop_meter")),
            Case(
                "recursion_too_deep",
                3,
                None,
                Coverage("drop_action_recursion_too_deep"),
            ),
            Case(
                "too_many_resubmits",
                4,
                None,
                Coverage("drop_action_too_many_resubmit"),
            ),
            Case(
                "stack_too_deep",
                5,
                None,
                Coverage("drop_action_stack_too_deep"),
            ),
            Case(
                "too_many_mpls_labels",
                6,
                None,
                Coverage("drop_action_too_many_mpls_labels"),
            ),
            Case(
                "recirc_error",
                7,
                None,
                Coverage("datapath_drop_recirc_error"),
            ),
            Case("no_output", 8, None, Counter::None),
        ],
    );

    send(&switch, "runts", "", (0..7).map(|_| vec![0; 10]));
    wait_until(|| switch.coverage("datapath_drop_rx_invalid_packet") == 7);
    let runts = drops(&switch, "--key port --filter reason=invalid_packet")["rows"].take();
    assert_eq!(
        runts,
        json!([{"key": {"port": "runts"}, "estimate": 7, "lower": 7, "upper": 7}])
    );
}

#[test]
fn the_drops_of_broken_datapath_flows_equal_the_counters_of_ovs() {
    use Counter::Coverage;
    let (_turn, switch) = (turn(), started());
    let push = "tnl_push(tnl_port(99),header(size=38,type=3,eth(dst=02:00:00:00:00:01,src=02:00:00:00:00:02,\
                dl_type=0x0800),ipv4(src=1.1.1.1,dst=1.1.1.2,proto=47,tos=0,ttl=64,frag=0x4000),\
                gre((flags=0x0,proto=0x6558))),out_port(1)),1";
    // OpenFlow cannot ask for these, so the flows go straight into the datapath.
    switch.vsctl("add-port br0 dummy -- set Interface dummy type=dummy");
    let ports = switch.appctl("dpif/show").unwrap();
    let port = number_after(ports.split_once("dummy ").unwrap().1, "/");
    let packet = |dport| {
        format!(
            "in_port({port}),eth(),eth_type(0x0800),ipv4(src=10.0.0.1,dst=10.0.0.2,proto=17,tos=0,ttl=64,frag=no),udp(src=5,dst={dport})"
        )
    };
    for (dport, actions, reason, counter) in [
        (1, "99", "invalid_port", "datapath_drop_invalid_port"),
        (
            2,
            "lb_output(99)",
            "invalid_bond",
            "datapath_drop_invalid_bond",
        ),
        (
            3,
            "tnl_pop(99)",
            "invalid_tunnel_port",
            "datapath_drop_invalid_tnl_port",
        ),
        (
            4,
            push,
            "tunnel_push_error",
            "datapath_drop_tunnel_push_error",
        ),
    ] {
        let (flow, frame) = (packet(dport), lab::hex(&udp(dport).frame(60)));
        // A revalidator soon removes such a flow, so it may take several tries.
        wait_until(|| {
            switch.appctl("dpctl/del-flows").unwrap();
            let words =
                format!("dpctl/add-flow recirc_id(0),packet_type(ns=0,id=0),{flow} {actions}");
            switch.appctl(&words).unwrap();
            switch
                .appctl(&format!("netdev-dummy/receive dummy {frame}"))
                .unwrap();
            drops(&switch, "")["reasons"][reason].is_object()
        });
        let mut row = Value::Null;
        wait_until(|| {
            row = drops(&switch, &format!("--filter reason={reason}"))["rows"][0].take();
            row["lower"].as_u64() == Coverage(counter).read(&switch)
        });
        assert_eq!(
            [&row["key"]["dport"], &row["key"]["port"]],
            [&json!(dport), &json!("dummy")]
        );
    }
}

#[test]
fn a_build_without_the_library_compiles_none_of_the_hooks() {
    let tree = concat!(env!("CARGO_MANIFEST_DIR"), "/target/ovs");
    let configured = fs::read_to_string(format!("{tree}/config.h")).unwrap();
    let scratch = tempfile::tempdir().unwrap();
    let script =
        "cc -E -P -I\"$0\" -I. -Iinclude -Ilib $(pkg-config --cflags libdpdk) \"lib/$1.c\"";
    let files = "dp-packet dpif-netdev ipf netdev netdev-dpdk netdev-native-tnl odp-execute";
    for file in files.split(' ') {
        let [with, without] = ["", "#undef HAVE_SKETCH"].map(|line| {
            fs::write(
                scratch.path().join("config.h"),
                format!("{configured}\n{line}\n"),
            )
            .unwrap();
            let words = ["-c", script, scratch.path().to_str().unwrap(), file];
            let output = Command::new("sh")
                .args(words)
                .current_dir(tree)
                .output()
                .unwrap();
            assert!(output.status.success(), "{output:?}");
            String::from_utf8_lossy(&output.stdout).contains("sketch_")
        });
        assert!(with && !without, "{file}");
    }
}

#[test]
fn the_drops_of_ports_equal_their_counters() {
    use Counter::Port;
    let (_turn, switch) = (turn(), started());
    ["narrow", "policed", "down"]
        .into_iter()
        .for_each(|port| switch.add_sink(port));
    switch.vsctl(
        "set Interface narrow mtu_request=500 -- set Port policed qos=@q -- \
         --id=@q create QoS type=egress-policer other_config:cir=1 other_config:cbs=2048",
    );
    switch.stop_receiving("down");
    // What this NIC sends comes back to a queue that no PMD polls, so it fills.
    switch.vsctl("add-port br0 nic -- set Interface nic type=dpdk options:dpdk-devargs=net_ring0");
    for (dport, port) in [(1, "narrow"), (2, "policed"), (3, "down"), (4, "nic")] {
        add_rule(&switch, dport, &format!("output:{port}"));
        send_flow(&switch, dport, 1000);
    }
    let policing = "ingress_policing_rate=1 ingress_policing_burst=16";
    send(
        &switch,
        "in5",
        policing,
        (0..50_000).map(|_| udp(5).frame(60)),
    );
    assert_cases(
        &switch,
        &[
            Case(
                "mtu",
                1,
                Some("narrow"),
                Port("narrow", "ovs_tx_mtu_exceeded_drops"),
            ),
            Case(
                "qos",
                2,
                Some("policed"),
                Port("policed", "ovs_tx_qos_drops"),
            ),
            Case("port_down", 3, Some("down"), Port("down", "tx_dropped")),
            Case(
                "tx_full",
                4,
                Some("nic"),
                Port("nic", "ovs_tx_failure_drops"),
            ),
            Case("policer", 5, None, Port("in5", "ovs_rx_qos_drops")),
        ],
    );
    let show = switch.appctl("sketch/show").unwrap();
    println!(
        "{show}\n{}",
        switch.appctl("sketch/drops --last 2h").unwrap()
    );
    assert!(show.contains("  down: tx_dropped 3,000\n") && show.contains("port_down 3,000"));
}

#[test]
fn a_guest_that_stops_reading_its_ring_is_the_output_port_of_the_drops() {
    let (_turn, switch) = (turn(), started());
    let vm = Vm::boot(&switch, "vm");
    add_rule(&switch, 1, "output:vm");
    vm.signal("STOP");
    send_flow(&switch, 1, 60);
    let counter = Counter::Port("vm", "ovs_tx_failure_drops");
    assert_cases(&switch, &[Case("tx_full", 1, Some("vm"), counter)]);
    assert_eq!(counter.read(&switch), Some(PACKETS - switch.sent("vm")));
}

#[test]
fn a_packet_is_a_drop_once_and_only_if_no_copy_of_it_is_delivered() {
    let (_turn, switch) = (turn(), started());
    switch.add_sink("other");
    switch.add_flow("table=1,actions=drop");
    switch.add_flow("table=2,actions=output:other");
    let [lost, sent] = [1, 2].map(|table| format!("clone(ct(table={table}))"));
    let delivered = [
        "output:sink,ct(commit)".to_owned(),
        "output:sink,controller".to_owned(),
        "flood".to_owned(),
        format!("{lost},output:sink"),
        format!("output:sink,{lost}"),
        format!("{lost},{sent},{lost},ct(commit)"),
    ];
    for (dport, actions) in (1..).zip(&delivered) {
        add_rule(&switch, dport, actions);
        send_flow(&switch, dport, 60);
    }
    switch.start_sflow(1);
    send_flow(&switch, 20, 60);
    switch.vsctl(
        "clear Bridge br0 sflow -- --id=@p get Port other -- --id=@m create Mirror name=m \
         select_all=true output_port=@p -- set Bridge br0 mirrors=@m",
    );
    send_flow(&switch, 21, 60);
    switch.vsctl("clear Bridge br0 mirrors");
    wait_until(|| switch.coverage("drop_action_of_pipeline") >= 4 * PACKETS);
    assert_eq!(drops(&switch, "")["packets"], 0);

    add_rule(&switch, 30, &format!("{lost},{lost},ct(commit)"));
    send_flow(&switch, 30, 60);
    assert_cases(&switch, &[Case("pipeline", 30, None, Counter::None)]);
}

#[test]
fn upcalls_equal_the_misses_and_a_scanner_is_on_top() {
    let (_turn, switch) = (turn(), started());
    // Connection tracking makes a packet miss twice.
    switch.add_flow("priority=50000,udp,actions=ct(table=1)");
    switch.add_flow("table=1,priority=1,actions=output:sink");
    for dport in (0..=200).step_by(2) {
        switch.add_flow(&format!("table=1,udp,udp_dst={dport},actions=drop"));
    }
    send_flow(&switch, 80, 1400);
    send(
        &switch,
        "scanner",
        "",
        (1..=200).map(|dport| udp(dport).frame(60)),
    );
    wait_until(|| switch.received("scanner").0 == 200);

    let misses = || {
        let stats = switch.appctl("dpif-netdev/pmd-stats-show").unwrap();
        // The last two are OVS 4.0's.
        let labels = [" upcall:", "- Upcalls:", "- Lost upcalls:"];
        let counts = labels.into_iter().flat_map(|it| stats.split(it).skip(1));
        counts.map(|rest| number_after(rest, "")).sum::<u64>()
    };
    let upcalls = |options| switch.json(&format!("sketch/upcalls --last 2h {options}"));
    wait_until(|| upcalls("")["packets"] == misses() && misses() >= 200);
    let first = upcalls("")["rows"][0].take();
    assert_eq!(first["key"], json!({"port": "scanner"}));
    assert!(first["lower"].as_u64().unwrap() >= 200, "{first}");
    let by_source = upcalls("--key src --filter port=scanner")["rows"][0].take();
    assert_eq!(by_source["lower"], first["lower"]);
}

#[test]
fn totals_stay_exact_when_drops_fill_the_ring() {
    let (_turn, switch) = (turn(), started());
    switch.add_flow("priority=50000,actions=drop");
    let workload = Workload::zipf(400_000, 1000, 1);
    let stopped = StoppedThread::stop(switch.threads("sketch_count")[0]);
    send(
        &switch,
        "source",
        "",
        workload.iter().map(|(flow, _)| flow.frame(60)),
    );
    wait_until(|| switch.received("source").0 == 400_000);
    drop(stopped);
    wait_until(|| switch.coverage("drop_action_of_pipeline") == 400_000);
    let by_reason = drops(&switch, "--key reason")["rows"][0].take();
    assert_eq!([&by_reason["lower"], &by_reason["upper"]], [400_000; 2]);
    let answer = drops(&switch, "");
    assert_eq!(
        answer["rows"][0]["key"]["src"],
        workload.flows[0].0.src.to_string()
    );
    assert!(
        answer["skipped_packets"].as_u64().unwrap() > 200_000,
        "{answer}"
    );
}

#[test]
fn the_terminal_view_shows_drops_by_reason() {
    let (_turn, switch) = (turn(), Switch::start());
    switch.set_monitor("a", "--at drop --epoch 200ms");
    switch.set_monitor("b", "--epoch 200ms");
    switch.add_flow("priority=50000,actions=drop");
    switch.replay_for_ever(&Workload::zipf(20_000, 50, 1));
    let setting = format!("OVS_RUNDIR={}", switch.run_directory().display());
    let program = store(&switch).program;
    let terminal = Terminal::run(&[&setting, program, "watch", "--interval", "200ms"]);
    terminal.press("", |it| it.starts_with("b | flows"));
    let screen = terminal.press("m", |it| it.starts_with("a | drops") && it.contains("> pi"));
    println!("{screen}");
    assert!(screen.contains("\npipeline "));
    terminal.press("k", |it| {
        it.contains("reason by bytes") && it.contains("> pipeline")
    });
}
