//! `daemon --kernel` counts a packet once, however it passes through the switch.

use std::path::Path;

use lab::kernel_host::KernelHost;
use lab::switch::wait_until;

use super::frames::{MAC, tunnelled, udp, write};
use super::{exact_rows, named};
use crate::shared_turn;

fn write_captures(data: &Path) {
    let (from_afar, to_afar) = (udp("10.0.0.2", "10.0.0.1"), udp("10.0.0.1", "10.0.0.2"));
    let geneve = |vni| [0, 0, 0x65, 0x58, 0, 0, vni, 0];
    write(&data.join("guest"), 10, &to_afar);
    write(
        &data.join("forged"),
        7,
        &tunnelled("192.0.2", 6081, &geneve(8), &from_afar),
    );
    write(
        &data.join("geneve"),
        20,
        &tunnelled("192.0.2", 6081, &geneve(7), &from_afar),
    );
    let astray = [&[2, 0, 0, 0, 0, 9], &from_afar[6..]].concat();
    write(
        &data.join("astray"),
        3,
        &tunnelled("192.0.2", 6081, &geneve(7), &astray),
    );
    write(
        &data.join("beside"),
        30,
        &tunnelled("198.51.100", 6081, &geneve(8), &from_afar),
    );
    write(
        &data.join("vxlan"),
        40,
        &tunnelled("198.51.100", 4789, &[8, 0, 0, 0, 0, 0, 9, 0], &from_afar),
    );
    write(&data.join("routed"), 50, &udp("10.9.0.2", "192.0.2.2"));
    write(
        &data.join("flood"),
        60,
        &[&[0xff; 6], &to_afar[6..]].concat(),
    );
}

/// Runs the commands, and checks which ports count how many packets.
#[track_caller]
pub fn assert_counts<const N: usize>(
    host: &mut KernelHost,
    commands: &str,
    expected: [(&str, u64); N],
) {
    let count = |host: &mut KernelHost| {
        exact_rows(
            &host.json("top --monitor ports --last 1h --by packets"),
            "port",
        )
    };
    let before = count(host);
    host.run(&format!("{commands}; sleep 0.5"));
    let mut more = count(host);
    more.iter_mut()
        .for_each(|(port, count)| *count -= before.get(port).unwrap_or(&0));
    more.retain(|_, count| *count > 0);
    assert_eq!(more, named(expected));
}

#[track_caller]
pub fn assert_delivered(host: &mut KernelHost, port: &str, packets: u64) {
    let counter = host.run(&format!(
        "cat /sys/class/net/{port}-far/statistics/rx_packets"
    ));
    assert_eq!(counter.trim(), packets.to_string());
}

#[test]
fn tunnels_internal_ports_and_bonds_count_a_packet_once_and_tenants_stay_apart() {
    let _turn = shared_turn();
    let host = &mut KernelHost::boot(write_captures);
    // The tunnel of tenant 7 ends on a bridge. Those of 8 and 9 will end on a plain interface.
    host.run(&format!(
        "for name in uplink nic vm7 vm8 vm9; do cable $name; done;
         ovs-vsctl add-br phy -- set Bridge phy other_config:hwaddr={MAC} -- add-port phy uplink;
         ip link set nic address {MAC};
         ip address add 192.0.2.1/24 dev phy; ip link set phy up;
         ip address add 198.51.100.1/24 dev nic;
         ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:01 dev phy;
         ip neighbour add 198.51.100.2 lladdr 02:00:00:00:00:01 dev nic;
         tenant() {{
             ovs-vsctl add-br br$1 -- set Bridge br$1 fail-mode=secure
                 -- add-port br$1 vm$1 -- set Interface vm$1 external_ids:vm-name=guest$1 external_ids:attached-mac={MAC}
                 -- add-port br$1 tunnel$1 -- set Interface tunnel$1 type=$2 options:remote_ip=$3 options:key=$1 &&
             ovs-ofctl add-flow br$1 in_port=vm$1,actions=tunnel$1 &&
             ovs-ofctl add-flow br$1 in_port=tunnel$1,actions=vm$1;
         }};
         tenant 7 geneve 192.0.2.2"
    ));
    host.start_daemon();
    host.set_monitor("ports", "--key port");
    host.set_monitor("tenants", "--tenants");
    host.set_monitor("inner", "--inner");
    host.await_ports("phy uplink br7 vm7 genev_sys_6081");
    assert_counts(
        host,
        "send vm7 guest; send uplink geneve",
        [("vm7", 10), ("uplink", 20)],
    );

    host.run("tenant 8 geneve 198.51.100.2 && tenant 9 vxlan 198.51.100.2");
    let mut ports = "phy uplink br7 vm7 br8 vm8 br9 vm9 genev_sys_6081 vxlan_sys_4789".to_owned();
    host.await_ports(&ports);
    assert_counts(
        host,
        "send uplink geneve; send nic beside; send nic vxlan; send vm8 guest; send vm9 forged",
        [
            ("uplink", 20),
            ("genev_sys_6081", 30),
            ("vxlan_sys_4789", 40),
            ("vm8", 10),
            ("vm9", 7),
        ],
    );
    for (port, packets) in [
        ("vm7", 40),
        ("vm8", 30),
        ("vm9", 40),
        ("uplink", 10),
        ("nic", 17),
    ] {
        assert_delivered(host, port, packets);
    }
    let mut ask = |words: &str, field| {
        exact_rows(
            &host.json(&format!("top --last 1h --monitor {words}")),
            field,
        )
    };
    assert_eq!(
        ask("tenants --key network src=10.0.0.2", "network"),
        named([("7", 4000), ("8", 3000), ("9", 4000)])
    );
    assert_eq!(
        ask("tenants --key to_vm --by packets src=10.0.0.2", "to_vm"),
        named([("guest7", 40), ("guest8", 30), ("guest9", 40)])
    );
    assert_eq!(
        ask("tenants --key vm --by packets dport=6081", "vm"),
        named([("guest9", 7)])
    );
    assert_eq!(
        ask("inner --key vni --by packets src=10.0.0.2", "vni"),
        named([("7", 40), ("8", 37), ("9", 40)])
    );

    // The host sends through one internal port, and routes to it from another.
    host.run(&format!(
        "cable lan; echo 1 >/proc/sys/net/ipv4/ip_forward;
         ovs-vsctl add-br gateway -- set Bridge gateway other_config:hwaddr={MAC} -- add-port gateway lan;
         ip address add 10.9.0.1/24 dev gateway; ip link set gateway up"
    ));
    ports += " gateway lan";
    host.await_ports(&ports);
    assert_counts(
        host,
        "ping -c 1 -W 1 192.0.2.2; send lan routed",
        [("phy", 1), ("lan", 50)],
    );
    assert_delivered(host, "uplink", 61);

    // A bond, and a veth pair between two bridges.
    host.run(
        "cable left; cable right; cable cross;
         ovs-vsctl add-br one -- add-bond one bond left right -- add-port one cross
             -- add-br two -- add-port two cross-far;
         until ovs-vsctl get Port bond bond_active_slave | grep -q :; do sleep 0.1; done",
    );
    host.await_ports(&format!("{ports} one two left right"));
    let active =
        host.run("ovs-appctl bond/show bond | sed -n 's/^active member mac.*(\\(.*\\))/\\1/p'");
    assert_counts(
        host,
        "send left flood; send right flood",
        [(active.trim(), 60)],
    );
    assert_delivered(host, "cross", 60);
    assert!(!host.run("cat /tmp/daemon.log").contains("warning"));

    // With a full ring, a frame for another Ethernet address is still not the guest's.
    host.run(
        "replay() { taskset 1 tcpreplay --quiet --topspeed --loop $3 --intf1=$1-far /data/$2; };
         kill -STOP $daemon; replay vm9 forged 1500; replay uplink astray 1; replay uplink geneve 1;
         kill -CONT $daemon; sleep 0.5",
    );
    let answer = host.json("top --last 1h --monitor tenants --key to_vm --by packets src=10.0.0.2");
    assert!(host.json("show")["kernel"]["overflowed_packets"].as_u64() >= Some(23));
    assert_eq!(exact_rows(&answer, "to_vm")["guest7"], 60);

    host.run("ip netns add router; ip link set two netns router");
    wait_until(|| host.json("show")["kernel"]["uncounted_ports"]["two"].is_string());
    host.run("send left flood; send right flood");
    let notes = host.json("top --monitor ports --last 1h")["notes"].to_string();
    assert!(
        notes.contains("came in by \\\"two\\\" is in no total"),
        "{notes}"
    );
}
