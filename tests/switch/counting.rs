//! Every received packet counts once, whatever the switch does with it.

use lab::switch::{number_after, wait_until};
use lab::truth::{MEASURES, outside_data, totals};
use lab::{Switch, Truth, Workload};
use tempfile::NamedTempFile;

use super::{capture, replay, replayable, turn};

/// Waits until a monitor's totals, in `sketch/show` and in its history, are the ports' counters.
#[track_caller]
fn assert_totals_equal_counters(switch: &Switch, monitor: &str, ports: &[&str]) {
    let counters = || {
        let each = ports.iter().map(|port| switch.received(port));
        each.fold([0, 0], |sum, (packets, bytes)| {
            [sum[0] + packets, sum[1] + bytes]
        })
    };
    let mut expected = [0, 0];
    wait_until(|| std::mem::replace(&mut expected, counters()) == expected && expected[0] > 0);
    assert_eq!(totals(&switch.status(monitor))[..2], expected);
    let history = switch.json(&format!("sketch/top --last 1h --monitor {monitor}"));
    assert_eq!(totals(&history)[..2], expected);
}

#[test]
fn datacenter_replayed_is_as_good_as_from_a_file() {
    let Some(trace) = outside_data("traces/datacenter.pcap.zst") else {
        return;
    };
    let (truth, padded) = (Truth::beside(&trace), NamedTempFile::new().unwrap());
    replayable::write(&trace, padded.path()).unwrap();
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", "--mode inline");
    switch.replay("source", padded.path(), false);
    wait_until(|| switch.received("source").0 == truth.totals[0]);
    assert_totals_equal_counters(&switch, "all", &["source"]);
    for by in MEASURES {
        let answer = switch.json(&format!("sketch/top --last 1h -n 1000 --by {by}"));
        truth.assert_top_thousand("datacenter through the switch", &answer);
    }
}

#[test]
fn conntrack_recirculation_and_patch_ports_count_once() {
    let workload = Workload::zipf(150_000, 30_000, 1);
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", "--epoch 100ms --history 4000");
    switch.set_monitor("sampled", "--mode sampled --epsilon 0.1 --history 600");
    switch.vsctl(
        "add-port br0 out -- set Interface out type=patch options:peer=back \
         -- add-port br0 back -- set Interface back type=patch options:peer=out",
    );
    switch.add_flow("priority=60000,in_port=back,actions=output:sink");
    switch.add_flow("priority=50000,ip,actions=ct(table=1)");
    switch.add_flow("table=1,ip,actions=output:out");
    replay(&switch, "source", &workload);
    assert_totals_equal_counters(&switch, "all", &["source"]);
    assert_totals_equal_counters(&switch, "sampled", &["source"]);

    let stats = switch.appctl("dpif-netdev/pmd-perf-show").unwrap();
    let (_, pmd) = stats.split_once("pmd thread").unwrap();
    // The first batches arrive before OpenFlow knows the port, and are dropped.
    assert!(number_after(pmd, "Datapath passes:") > 150_000 + 75_000);
    let answer = switch.json("sketch/top --monitor all --last 1h -n 1000");
    Truth::of(&workload).assert_top_thousand("recirculated", &answer);
    let answer = switch.json("sketch/top --monitor sampled --last 1h -n 100");
    assert!(answer["skipped_packets"].as_u64().unwrap() > 100_000);
    assert!(Truth::of(&workload).score(&answer).covered >= 0.98);
}

#[test]
fn a_tunnel_that_the_switch_ends_counts_once_and_shows_its_tenant() {
    let tenant = lab::Flow::new("10.1.0.1", "10.1.0.2", 6, 1000, 80).frame(100);
    let mut frame = lab::Flow::new("192.0.2.2", "192.0.2.1", 17, 5000, 4789).frame(150);
    frame[40..].copy_from_slice(&[&[0, 0, 8, 0, 0, 0, 0, 0, 42, 0], &tenant[..]].concat());
    let hex = lab::hex(&frame);

    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("tenants", "--inner");
    switch.vsctl(
        "add-br phy -- set Bridge phy datapath_type=dummy other-config:hwaddr=02:00:00:00:00:02 \
         -- add-port phy wire -- set Interface wire type=dummy \
         -- add-br int -- set Bridge int datapath_type=dummy \
         -- add-port int vx -- set Interface vx type=vxlan options:remote_ip=192.0.2.2 options:key=42",
    );
    switch
        .appctl("netdev-dummy/ip4addr phy 192.0.2.1/24")
        .unwrap();
    switch.appctl("ovs/route/add 192.0.2.1/24 phy").unwrap();
    switch
        .appctl(&format!("netdev-dummy/receive wire {hex} {hex} {hex}"))
        .unwrap();
    let flows = || switch.appctl("dpctl/dump-flows dummy@ovs-dummy").unwrap();
    wait_until(|| flows().contains("tnl_pop") && flows().contains("tun_id=0x2a"));
    wait_until(|| switch.status("tenants")["packets"].as_u64() >= Some(3));

    let answer = switch.json("sketch/top --last 1h");
    assert_eq!(totals(&answer), [3, 450, 0]);
    assert_eq!(answer["rows"][0]["key"]["vni"], 42);
    assert_eq!(answer["rows"][0]["key"]["src"], "10.1.0.1");
}

#[test]
fn a_bonds_members_count_once_each() {
    let file = capture(&Workload::zipf(5000, 100, 1));
    let member = |name: &str| {
        let devargs = format!("net_pcap_{name},rx_pcap={}", file.path().display());
        format!("-- set Interface {name} type=dpdk options:dpdk-devargs={devargs}")
    };
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", "--history 600");
    switch.add_flow("priority=60000,actions=normal");
    let members = [member("one"), member("two")].join(" ");
    switch.vsctl(&format!(
        "add-bond br0 bond one two bond_mode=balance-slb {members}"
    ));
    wait_until(|| switch.received("one").0 >= 5000 && switch.received("two").0 >= 5000);
    assert_totals_equal_counters(&switch, "all", &["one", "two"]);
}

fn set_pmd_mask(switch: &Switch, mask: &str) {
    switch.vsctl(&format!(
        "set Open_vSwitch . other_config:pmd-cpu-mask={mask}"
    ));
}

#[test]
fn two_pmds_are_told_apart_and_idle_ones_close_their_epochs() {
    let file = capture(&Workload::zipf(2000, 500, 1));
    let _turn = turn();
    let switch = Switch::start();
    set_pmd_mask(&switch, "0x3");
    switch.set_monitor("ports", "--key port --epoch 200ms --history 4000");
    switch.replay("left", file.path(), true);
    switch.replay("right", file.path(), true);
    switch.vsctl(
        "set Interface left other_config:pmd-rxq-affinity=0:0 \
         -- set Interface right other_config:pmd-rxq-affinity=0:1",
    );
    let only_port_of = |core: u32| {
        let answer = switch
            .appctl(&format!("sketch/top --pmd {core} --json"))
            .ok()?;
        let answer: serde_json::Value = serde_json::from_str(&answer).unwrap();
        let rows = answer["rows"].as_array().unwrap();
        (rows.len() == 1).then(|| rows[0]["key"]["port"].clone())
    };
    wait_until(|| only_port_of(0) == Some("left".into()));
    wait_until(|| only_port_of(1) == Some("right".into()));

    switch.stop_receiving("left");
    switch.stop_receiving("right");
    wait_until(|| switch.json("sketch/top")["packets"] == 0);
    assert_totals_equal_counters(&switch, "ports", &["left", "right"]);
    let left = switch.json("sketch/flow port=left --last 1h --by packets");
    assert_eq!(left["rows"][0]["lower"], switch.received("left").0);
}

/// A looping pcap port does not survive a change in the number of PMDs, so here they only move.
#[test]
fn totals_hold_as_the_pmd_moves_under_traffic() {
    let file = capture(&Workload::zipf(2000, 500, 1));
    let _turn = turn();
    let switch = Switch::start();
    set_pmd_mask(&switch, "0x2");
    switch.set_monitor("all", "--epoch 200ms --history 4000");
    switch.replay("source", file.path(), true);
    for mask in ["0x1", "0x2", "0x1", "0x2"] {
        set_pmd_mask(&switch, mask);
        let before = switch.received("source").0;
        wait_until(|| switch.received("source").0 > before + 20_000);
        switch.json("sketch/top --last 1s");
    }
    switch.stop_receiving("source");
    assert_totals_equal_counters(&switch, "all", &["source"]);
}

/// Each change restarts the ports, which then read their file again, so traffic keeps coming.
#[test]
fn totals_hold_as_pmds_come_and_go_under_traffic() {
    let packets = (0..1_000_000).map(|packet| packet % 5000).collect();
    let file = capture(&Workload {
        packets,
        ..Workload::switch()
    });
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("all", "--history 600");
    switch.replay("left", file.path(), false);
    switch.replay("right", file.path(), false);
    for mask in ["0x3", "0x1", "0x3", "0x2"] {
        let before = switch.received("left").0;
        set_pmd_mask(&switch, mask);
        wait_until(|| switch.received("left").0 > before + 20_000);
    }
    switch.stop_receiving("left");
    switch.stop_receiving("right");
    assert_totals_equal_counters(&switch, "all", &["left", "right"]);
}

#[test]
fn monitors_change_and_go_under_traffic() {
    let file = capture(&Workload::zipf(2000, 500, 1));
    let _turn = turn();
    let switch = Switch::start();
    switch.set_monitor("kept", "--history 600");
    switch.replay("source", file.path(), true);
    for round in 0..12 {
        let mode = ["inline", "sampled"][round % 2];
        let memory = 1 + round % 3;
        switch.set_monitor(
            "kept",
            &format!("--history 600 --mode {mode} --memory {memory}MiB"),
        );
        switch.set_monitor("passing", &format!("--key src/{} --epoch 10ms", 8 + round));
        wait_until(|| switch.status("passing")["packets"] != 0);
        if round % 3 == 0 {
            switch.remove_monitor("passing");
        }
    }
    switch.stop_receiving("source");
    assert_totals_equal_counters(&switch, "kept", &["source"]);
}
