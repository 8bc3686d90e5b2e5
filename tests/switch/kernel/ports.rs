//! `daemon --kernel` on ordinary ports.

use lab::kernel_host::KernelHost;
use lab::switch::{number_after, wait_until};
use lab::truth::totals;
use lab::{Truth, Workload};
use serde_json::Value;

use super::{assert_bounded_top, assert_exact_top, exact_rows, named};
use crate::shared_turn;

const PACKETS: u64 = 4000;
const TOP: &str = "top --last 1h -n 10 --by packets";

fn add_port(host: &mut KernelHost, name: &str) {
    host.run(&format!("cable {name} && ovs-vsctl add-port br0 {name}"));
}

/// A bridge that forwards all to the port `out`.
fn add_bridge(host: &mut KernelHost, ports: &str) {
    host.run("ovs-vsctl add-br br0 -- set Bridge br0 fail-mode=secure");
    (ports.split(' ').chain(["out"])).for_each(|port| add_port(host, port));
    host.run("ovs-ofctl add-flow br0 actions=output:out");
}

fn forwarded(host: &mut KernelHost) -> u64 {
    number_after(
        &host.run("cat /sys/class/net/out-far/statistics/rx_packets"),
        "",
    )
}

#[test]
fn totals_equal_the_ports_counters_and_flows_are_exact_while_ports_come_and_go() {
    let _turn = shared_turn();
    let workload = |seed| Workload::zipf(PACKETS as usize, 200, seed);
    let mut host = KernelHost::boot(|data| {
        workload(1).write(&data.join("plain"), usize::MAX);
        workload(2).write_tagged(&data.join("tagged"), usize::MAX, &[0x81, 0, 0x20, 7]);
        workload(3).in_ipv6().write(&data.join("ipv6"), usize::MAX);
        workload(4).write_in_geneve(&data.join("geneve"));
    });
    add_bridge(&mut host, "plain tagged ipv6 geneve");
    host.start_daemon();
    host.set_monitor(
        "all",
        "--key src,dst,proto,sport,dport,vlan,port --mode daemon",
    );
    host.await_ports("br0 out plain tagged ipv6 geneve");
    host.run("send plain plain && send tagged tagged");
    // The first two went through short records, and the others need long ones.
    host.set_monitor("inner", "--inner");
    host.run("send ipv6 ipv6 && send geneve geneve");

    let ports = ["plain", "tagged", "ipv6", "geneve"];
    let counters = ports.map(|port| host.received("br0", port));
    for (at, by) in ["packets", "bytes"].into_iter().enumerate() {
        let answer = host.json(&format!("top --last 1h --monitor all --key port --by {by}"));
        let expected = std::array::from_fn::<_, 4, _>(|port| (ports[port], counters[port][at]));
        assert_eq!(exact_rows(&answer, "port"), named(expected));
        assert_eq!(
            totals(&answer)[at],
            counters.iter().map(|it| it[at]).sum::<u64>()
        );
    }
    assert_eq!(counters.map(|it| it[0]), [PACKETS; 4]);
    assert_eq!(forwarded(&mut host), 4 * PACKETS);
    let questions = [
        (workload(1), "--monitor all port=plain"),
        (workload(2), "--monitor all vlan=7"),
        (workload(3).in_ipv6(), "--monitor all port=ipv6"),
        (workload(4), "--monitor inner vni=7"),
    ];
    for (workload, words) in questions {
        assert_exact_top(&Truth::of(&workload), &host.json(&format!("{TOP} {words}")));
    }

    host.set_monitor("churn", "--key port");
    host.run("(while [ ! -e /tmp/enough ]; do send plain plain --limit 200; done) & sender=$!");
    for port in ["new1", "new2"] {
        add_port(&mut host, port);
        host.await_ports(&format!("br0 out plain tagged ipv6 geneve {port}"));
        host.run(&format!(
            "send {port} ipv6 --limit 500 && ovs-vsctl del-port {port}"
        ));
        host.await_ports("br0 out plain tagged ipv6 geneve");
        host.run(&format!("send {port} ipv6 --limit 50"));
    }
    host.run("send tagged tagged --limit 300 && ip link delete tagged");
    host.await_ports("br0 out plain ipv6 geneve");
    host.run("touch /tmp/enough; wait $sender");
    let plain = host.received("br0", "plain")[0] - PACKETS;
    let expected = named([
        ("plain", plain),
        ("new1", 500),
        ("new2", 500),
        ("tagged", 300),
    ]);
    let answer = host.json(&format!("{TOP} --monitor churn"));
    assert_eq!(exact_rows(&answer, "port"), expected);
    assert_eq!(answer["notes"], Value::Array(Vec::new()));

    host.run("kill $daemon && wait $daemon");
    let stored = host.run("ovs-sketch top /store --monitor churn --by packets --json 2>/dev/null");
    assert_eq!(
        exact_rows(&serde_json::from_str(&stored).unwrap(), "port"),
        expected
    );
    assert_eq!(
        host.run(
            "tc qdisc show | grep -v noqueue; ls /var/run/openvswitch | grep ^ovs-sketch; true"
        ),
        ""
    );
}

#[test]
fn a_stopped_or_killed_daemon_harms_nothing_and_other_filters_keep_working() {
    let (_turn, workload) = (shared_turn(), Workload::zipf(60_000, 5000, 1));
    let mut host = KernelHost::boot(|data| workload.write(&data.join("many"), usize::MAX));
    add_bridge(&mut host, "in filtered");
    host.run("tc qdisc add dev filtered clsact && tc filter add dev filtered ingress pref 5 matchall action drop");
    host.start_daemon();
    host.set_monitor("all", "--mode inline");
    host.await_ports("br0 out in filtered");

    // Each CPU has a ring, so only one sends.
    host.run(
        "kill -STOP $daemon; sleep 5 & sleeper=$!;
         taskset 1 tcpreplay --quiet --topspeed --no-flow-stats --intf1=in-far /data/many;
         wait $sleeper; kill -CONT $daemon",
    );
    let truth = Truth::of(&workload);
    for by in ["packets", "bytes"] {
        let answer = host.json(&format!("top --last 1h -n 10 --by {by}"));
        assert_eq!(totals(&answer)[..2], host.received("br0", "in"));
        assert_eq!(totals(&answer)[..2], truth.totals[..2]);
        assert_bounded_top(&truth, &answer);
    }

    let before = forwarded(&mut host);
    host.set_monitor("ports", "--key port");
    host.run("send filtered many --limit 100");
    assert_eq!(forwarded(&mut host), before);

    let refused = [
        ("drops", "--at drop"),
        ("samples", "--mode forward --output-port out"),
    ];
    for (name, options) in refused {
        host.set_monitor(name, options);
        let status = host.json(&format!("show --monitor {name}"))["monitors"][0].take();
        let error = status["error"].as_str().unwrap();
        assert!(
            error.contains("cannot work with the kernel datapath"),
            "{error}"
        );
    }

    match host.json("show")["kernel"]["method"].as_str().unwrap() {
        "tcx" => police_and_kill_with_tcx(host),
        _ => police_and_kill_with_filters(host),
    }
}

const POLICE: &str = "ovs-vsctl set Interface in ingress_policing_rate=8 ingress_policing_burst=16";

/// Sends 1,000 packets to the policed port, and returns how many it admits.
fn admitted(host: &mut KernelHost) -> u64 {
    let before = forwarded(host);
    host.run("send in many --limit 1000; sleep 0.5");
    let admitted = forwarded(host) - before;
    assert!((1..500).contains(&admitted), "the policer did not run");
    admitted
}

/// On Debian 13's kernel the program runs before the policer, and needs no qdisc.
fn police_and_kill_with_tcx(mut host: KernelHost) {
    host.run(POLICE);
    admitted(&mut host);
    let answer = host.json(&format!("{TOP} --monitor ports"));
    assert_eq!(
        exact_rows(&answer, "port"),
        named([("in", 1000), ("filtered", 100)])
    );
    assert!(
        !answer["notes"].to_string().contains("came in by"),
        "{answer}"
    );
    let programs = "grep -c bpf_prog_.*_sketch_ /proc/kallsyms; true";
    assert_ne!(host.run(programs), "0\n");
    host.run("kill -KILL $daemon; wait $daemon; true");
    wait_until(|| host.run(programs) == "0\n");
    host.start_daemon();
    host.await_ports("br0 out in filtered");
    let qdiscs = host.run("tc qdisc show | grep -v noqueue | cut -d ' ' -f 2,5");
    assert_eq!(qdiscs, "ingress in\nclsact filtered\n");
}

/// On Debian 12's kernel.
fn police_and_kill_with_filters(mut host: KernelHost) {
    host.run(POLICE);
    wait_until(|| {
        host.run("tc filter show dev in ingress")
            .contains("pref 2 bpf")
    });
    host.await_ports("br0 out in filtered");
    let admitted = admitted(&mut host);
    let answer = host.json(&format!("{TOP} --monitor ports"));
    assert_eq!(
        exact_rows(&answer, "port"),
        named([("in", admitted), ("filtered", 100)])
    );
    assert!(
        answer["notes"]
            .to_string()
            .contains("came in by \\\"in\\\""),
        "{answer}"
    );

    let ours = "for port in in out filtered; do tc filter show dev $port ingress; done | grep -c ovs_sketch; true";
    host.run("kill -KILL $daemon; wait $daemon; true");
    assert_eq!(host.run(ours), "3\n");
    // The qdisc that was left keeps OVS from policing this port, until the next daemon comes.
    host.run("ovs-vsctl set Interface out ingress_policing_rate=8");
    host.start_daemon();
    host.await_ports("br0 out in filtered");
    assert!(
        host.run("tc filter show dev out ingress")
            .contains("police")
    );
    assert_eq!(host.run(ours), "3\n");
    // Another process's filters come and go beside the daemon's.
    host.run("ovs-sketch top --attach out --duration 100ms");
    assert_eq!(host.run(ours), "3\n");
    host.run("kill $daemon && wait $daemon");
    assert_eq!(host.run(ours), "0\n");
    let qdiscs = host.run("tc qdisc show | grep -v noqueue | cut -d ' ' -f 2,5");
    assert_eq!(qdiscs, "ingress in\nclsact filtered\ningress out\n");

    // On a kernel that lacks the filter, the daemon says so, and then leaves the ports alone.
    host.run("ip link set br0 up; rmmod cls_bpf");
    host.start_daemon();
    wait_until(|| host.run("cat /tmp/daemon.log").contains("cls_bpf"));
    host.run("sleep 1; timeout 2 /bin/ip monitor link >/tmp/changes; true");
    let changes = host.run("grep -c br0 /tmp/changes; true");
    assert!(number_after(&changes, "") <= 2, "{changes}");
}
