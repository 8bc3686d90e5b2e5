//! Drops and upcalls on a real OVN with two hosts.

use lab::Flow;
use lab::cloud::Cloud;
use lab::switch::{number_after, wait_until};
use serde_json::Value;

use super::cloud::{HOSTS, Measured, PROGRAM, rows, set_monitor};

const FIELDS: &str = "reason,vm,to_vm,network,src,dst,dport,port";

fn on(cloud: &Cloud, host: &str, query: &str) -> Value {
    cloud.json(&format!("on {host} ovs-appctl sketch/{query} --last 1h"))
}

fn coverage(cloud: &Cloud, host: &str, name: &str) -> u64 {
    number_after(
        &cloud.run(&format!(
            "on {host} ovs-appctl coverage/read-counter {name}"
        )),
        "",
    )
}

fn started() -> Measured {
    let it = Measured::start(Cloud::start(), &[]);
    for at in ["drop", "upcall"] {
        let options = format!("--tenants --at {at} --epoch 200ms --history 2000 --memory 1MiB");
        set_monitor(&it.cloud, &format!("{at}s"), &options);
    }
    it
}

#[test]
fn each_of_ovns_drops_names_the_vm_and_the_flow() {
    let _turn = super::turn();
    let it = started();
    let cloud = &it.cloud;
    cloud.run(
        r#"nb acl-add neutron-red from-lport 1 ip allow-related
           nb acl-add neutron-red from-lport 100 'udp.dst == 69' drop
           nb acl-add neutron-red to-lport 100 'udp.dst == 23' drop
           nb --log acl-add neutron-red from-lport 100 'udp.dst == 70' drop
           nb --log acl-add neutron-red from-lport 100 'udp.dst == 71' allow-related
           nb acl-add neutron-red to-lport 100 'outport == "port-red3" && udp.dst == 72' drop
           nb qos-add neutron-blue from-lport 100 'udp.dst == 5001' rate=1 burst=1
           nb --wait=hv sync
           send red1 90 "$(udp 1 2 10.0.0.11 10.0.0.12 69)"
           send red1 80 "$(udp 1 2 10.0.0.11 10.0.0.12 23)"
           send red1 70 "$(udp 1 2 10.0.0.11 10.0.0.12 70)"
           send red3 60 "$(udp 3 2 10.0.0.99 10.0.0.12 666)"
           send red1 50 "$(udp 1 101 10.0.0.11 198.51.100.1 443)"
           send blue1 40 "$(udp 11 12 10.0.0.11 10.0.0.12 5001)"
           # These arrive: plainly, behind a logged ACL, routed, and flooded past one VM's ACL.
           send red1 30 "$(udp 1 2 10.0.0.11 10.0.0.12 443)"
           send red1 30 "$(udp 1 2 10.0.0.11 10.0.0.12 71)"
           send red4 30 "$(udp 4 102 10.0.1.14 10.0.0.11 443)"
           send red1 30 "$(udp 1 255 10.0.0.11 224.0.1.1 72 | sed s/fa:16:3e:00:00:ff/01:00:5e:00:01:01/)"
           send red3 30 "$(arp 3 10.0.0.13 10.0.0.99)""#,
    );
    wait_until(|| {
        let filter = "top --key vm --filter arp --by packets";
        rows(&on(cloud, "hv2", filter), "vm") == ["red3 30"]
    });
    wait_until(|| coverage(cloud, "hv1", "datapath_drop_meter") > 0);
    let metered = "meter blue1 blue2 blue 10.0.0.11 10.0.0.12 5001 tap-blue1 ";
    let at_the_receiver = "pipeline red1 red2 red 10.0.0.11 10.0.0.12 23 eth0 80";
    let mut found = Vec::new();
    wait_until(|| {
        found = rows(&on(cloud, "hv1", "drops"), FIELDS);
        found.contains(&format!(
            "{metered}{}",
            coverage(cloud, "hv1", "datapath_drop_meter")
        ))
    });
    assert_eq!(
        found[..found.len() - 1],
        [
            "pipeline red1 red2 red 10.0.0.11 10.0.0.12 69 tap-red1 90",
            "no_output red1 red2 red 10.0.0.11 10.0.0.12 70 tap-red1 70",
            "pipeline red3 red2 red 10.0.0.99 10.0.0.12 666 tap-red3 60",
            "no_output red1 null red 10.0.0.11 198.51.100.1 443 tap-red1 50",
        ]
    );
    assert_eq!(rows(&on(cloud, "hv2", "drops"), FIELDS), [at_the_receiver]);
    for host in HOSTS {
        assert_eq!(on(cloud, host, "drops")["unkeyed_packets"], 0);
    }

    // Over both hosts, what the receiver's host dropped is not taken for a repeat.
    found.insert(1, at_the_receiver.to_owned());
    let stored = |query| cloud.json(&format!("{PROGRAM} {query} store"));
    wait_until(|| rows(&stored("drops"), FIELDS) == found);
    println!(
        "{}",
        cloud.run(&format!("{PROGRAM} drops store; {PROGRAM} upcalls store"))
    );
    assert_eq!(stored("drops")["reasons"]["pipeline"]["packets"], 230);
    assert_eq!(stored("top")["monitor"], "cloud");
    let upcalls = rows(
        &stored("upcalls --key vm,port,dport --filter dport=23"),
        "vm,port",
    );
    for origin in ["red1 tap-red1 ", "red1 eth0 "] {
        assert!(
            upcalls.iter().any(|row| row.starts_with(origin)),
            "{upcalls:?}"
        );
    }
}

/// A frame for hv2's tunnel address, with a packet of red1's for red2 inside.
fn in_geneve(from: &str, first_byte: u8, tos: u8) -> String {
    let inner = Flow::new("10.0.0.11", "10.0.0.12", 17, 1, 7).frame(60);
    let mut frame = Flow::new(from, "192.0.2.2", 17, 1, 6081).frame(58 + inner.len());
    frame[..6].copy_from_slice(&[2, 0, 0, 0, 0, 2]);
    let header = [
        0, 0, first_byte, 0, 0x65, 0x58, 0, 0, 1, 0, 1, 2, 0x80, 1, 0, 2, 0, 3,
    ];
    frame[40..].copy_from_slice(&[&header, &inner[..]].concat());
    (frame[15], frame[24], frame[25]) = (tos, 0, 0);
    let words = frame[14..34]
        .chunks(2)
        .map(|it| u32::from(it[0]) << 8 | u32::from(it[1]));
    let sum: u32 = words.sum();
    frame[24..26].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
    lab::hex(&frame)
}

#[test]
fn the_drops_of_tunnels_equal_the_counters_of_ovs_and_a_stranger_names_no_vm() {
    let _turn = super::turn();
    let it = started();
    let cloud = &it.cloud;
    for (frame, reason, counter, source) in [
        (
            in_geneve("192.0.2.1", 0x42, 0),
            "tunnel_pop_error",
            "datapath_drop_tunnel_pop_error",
            "192.0.2.1",
        ),
        (
            in_geneve("192.0.2.9", 2, 0),
            "upcall_error",
            "datapath_drop_upcall_error",
            "192.0.2.9",
        ),
        (
            in_geneve("192.0.2.1", 2, 3),
            "congestion",
            "drop_action_congestion",
            "10.0.0.11",
        ),
    ] {
        cloud.run(&format!(
            "on hv2 ovs-appctl netdev-dummy/receive eth0 {frame} {frame} {frame}"
        ));
        wait_until(|| coverage(cloud, "hv2", counter) == 3);
        let answer = on(cloud, "hv2", &format!("drops --filter reason={reason}"));
        assert_eq!(rows(&answer, "src,port"), [format!("{source} eth0 3")]);
        assert!(reason != "upcall_error" || answer["rows"][0]["key"]["vm"].is_null());
    }
    wait_until(|| {
        let stats = cloud.run("on hv2 ovs-appctl dpif-netdev/pmd-stats-show");
        number_after(&stats, "miss with failed upcall:") == 3
    });
    let failed = on(cloud, "hv2", "upcalls --key src --filter src=192.0.2.9");
    assert!(
        failed["rows"][0]["lower"].as_u64().unwrap() >= 3,
        "{failed}"
    );
}
