//! Two switches that a tunnel joins, each with a daemon, and one view of both.

use lab::daemon::{Daemon, Store};
use lab::nats::Server;
use lab::switch::wait_until;
use lab::truth::size;
use lab::{Flow, Switch};
use serde_json::{Value, json};

use super::turn;

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");
const PACKETS: u64 = 2000;

/// Makes it host 1 or 2 of the network on its veth, with a VXLAN port to the other.
fn join(switch: &Switch, own: u8) {
    let (other, mac) = (3 - own, |host| format!("02:00:00:00:01:0{host}"));
    switch.vsctl(&format!(
        "add-br phy -- set Bridge phy datapath_type=netdev other_config:hwaddr={} -- add-port phy wire",
        mac(own)
    ));
    for interface in ["wire", "phy"] {
        switch.ip(&format!("link set {interface} addrgenmode none"));
        switch.ip(&format!("link set {interface} up"));
    }
    switch.ip(&format!("address add 192.0.2.{own}/24 dev phy"));
    switch.vsctl(&format!(
        "add-port br0 vx -- set Interface vx type=vxlan options:remote_ip=192.0.2.{other} options:key=7 \
         -- add-port br0 guest -- set Interface guest type=dummy"
    ));
    switch.add_flow("priority=65000,in_port=guest,actions=output:vx");
    wait_until(|| {
        switch
            .appctl(&format!("ovs/route/lookup 192.0.2.{other}"))
            .is_ok_and(|it| it.contains("phy"))
    });
    switch
        .appctl(&format!("tnl/neigh/set phy 192.0.2.{other} {}", mac(other)))
        .unwrap();
}

#[test]
fn a_flow_that_crosses_two_switches_counts_once_and_shows_on_both() {
    let (_turn, server, near) = (turn(), Server::start(""), Switch::start());
    let (far, flow) = (
        near.start_peer("wire"),
        Flow::new("10.0.0.1", "10.0.0.2", 17, 4000, 5000),
    );
    let (store, folder) = (
        Store {
            program: PROGRAM,
            path: server.url().into(),
        },
        near.run_directory(),
    );
    let mut daemons = Vec::new();
    for (number, name, switch) in [(1, "near", &near), (2, "far", &far)] {
        join(switch, number);
        switch.set_monitor(
            "any",
            "--inner --key src,dst,proto,sport,dport --sketch elastic,aroma --memory 512KiB",
        );
        switch.set_monitor("edge", "--mode daemon --transit wire,phy");
        switch.set_monitor("typo", "--transit wrie");
        let warnings = switch.json("sketch/show")["warnings"].to_string();
        assert!(
            warnings.contains(r#"typo\": --transit \"wrie"#)
                && !warnings.contains(r#"edge\": --transit"#),
            "{warnings}"
        );
        daemons.push(store.attach(
            switch,
            &format!("--host {name} --spool {}", folder.join(name).display()),
        ));
    }
    let collector = Daemon::start(
        None,
        &[PROGRAM, "collector", "--store", &server.url()],
        &folder.join("collector.log"),
    );

    for first in (0..PACKETS).step_by(50) {
        let frame = |number: u64| {
            let mut frame = flow.frame(100);
            frame[50..58].copy_from_slice(&number.to_be_bytes());
            lab::hex(&frame)
        };
        near.appctl(&format!(
            "netdev-dummy/receive guest {}",
            Vec::from_iter((first..first + 50).map(frame)).join(" ")
        ))
        .unwrap();
        wait_until(|| far.sent("sink") == first + 50);
    }
    // In a shared store, a switch's daemon answers for that switch alone.
    wait_until(|| {
        let answer = near.appctl("sketch/top --monitor edge --last 1h --json");
        let answer: Value = serde_json::from_str(&answer.unwrap_or_default()).unwrap_or_default();
        answer["packets"] == PACKETS && answer["hosts"] == json!(["near"])
    });
    daemons.into_iter().for_each(Daemon::stop);
    wait_until(|| {
        let stream = server.stream("ovs-sketch-hosts");
        let consumer = &stream["consumer_detail"][0];
        consumer["delivered"]["stream_seq"] == stream["state"]["last_seq"]
            && consumer["num_ack_pending"] == 0
    });
    collector.stop();

    let ask = |words: &str| {
        store
            .ask(&format!(
                "flow --by packets --filter {} --monitor {words}",
                flow.filter()
            ))
            .unwrap()
    };
    let (any, edge) = (ask("any"), ask("edge"));
    let [_, lower, upper] = size(&any["rows"][0]);
    println!(
        "{PACKETS} packets crossed both; AROMA says {}",
        any["rows"][0]
    );
    assert!(
        any["sketch"] == "aroma" && (lower..=upper).contains(&PACKETS) && upper < PACKETS * 5 / 4,
        "{any}"
    );
    assert_eq!(
        (size(&edge["rows"][0]), &edge["packets"]),
        ([PACKETS; 3], &json!(PACKETS))
    );
    assert!(any["hosts"] == json!(["far", "near"]) && edge["hosts"] == any["hosts"]);
    let twice = ask("any --sketch elastic");
    assert!(
        size(&twice["rows"][0]) == [2 * PACKETS; 3]
            && twice["notes"].to_string().contains("counts for each")
    );
    assert!(ask("typo")["notes"].to_string().contains("counts for each"));
    let each = ask("any --per-host")["per_host"].take();
    let each: Value = (each.as_array().unwrap().iter())
        .map(|it| (it["host"].as_str().unwrap(), it["rows"][0]["lower"].clone()))
        .collect();
    assert_eq!(each, json!({"near": PACKETS, "far": PACKETS}));
}
