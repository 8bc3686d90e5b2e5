//! `daemon --kernel` under Debian's OVN. The other host is only a chassis in the database.

use std::path::Path;

use lab::Flow;
use lab::kernel_host::KernelHost;
use lab::switch::wait_until;

use super::frames::{MAC, udp, write};
use super::{exact_rows, named};
use crate::shared_turn;

/// A frame from port 2 to port 1 of a network, in Geneve over IPv6.
fn from_afar(network: u8) -> Vec<u8> {
    let geneve = [
        2, 0x40, 0x65, 0x58, 0, 0, network, 0, 1, 2, 0x80, 1, 0, 2, 0, 1,
    ];
    let payload = [&geneve[..], &udp("10.0.0.2", "10.0.0.1")].concat();
    Flow::new("2001:db8::2", "2001:db8::1", 17, 40_000, 6081).frame_with(&payload)
}

fn write_captures(data: &Path) {
    write(&data.join("red"), 20, &from_afar(1));
    write(&data.join("blue"), 30, &from_afar(2));
    let mut reply = udp("10.0.0.1", "10.0.0.2");
    reply[..12].rotate_left(6);
    write(&data.join("reply"), 10, &reply);
}

#[test]
fn ovns_tenants_are_named_on_a_host_whose_nic_is_no_port() {
    let _turn = shared_turn();
    let host = &mut KernelHost::boot(write_captures);
    host.run(&format!(
        "export OVN_RUNDIR=/tmp OVN_LOGDIR=/tmp OVN_NB_DB=unix:/tmp/nb OVN_SB_DB=unix:/tmp/sb;
         cable nic; ip link set nic address {MAC}; echo 0 >/proc/sys/net/ipv6/conf/nic/disable_ipv6;
         ip address add 2001:db8::1/64 dev nic nodad;
         for db in nb sb; do
             ovsdb-tool create /tmp/$db.db /ovn-$db.ovsschema;
             ovsdb-server /tmp/$db.db --remote=punix:/tmp/$db --unixctl=/tmp/$db.ctl --detach -voff;
         done;
         ovs-vsctl set Open_vSwitch . external_ids:system-id=here external_ids:ovn-remote=$OVN_SB_DB
             external_ids:ovn-encap-type=geneve external_ids:ovn-encap-ip='\"2001:db8::1\"' -- add-br br-int
             -- set Bridge br-int fail-mode=secure;
         ovn-northd --detach -voff && ovn-controller --detach -voff &&
         ovn-sbctl chassis-add afar geneve 2001:db8::2"
    ));
    for (key, name) in [(1, "red"), (2, "blue")] {
        host.run(&format!(
            "ovn-nbctl --wait=sb ls-add {name} -- set Logical_Switch {name} other_config:requested-tnl-key={key}
                 -- lsp-add {name} {name}1 -- lsp-set-addresses {name}1 '{MAC} 10.0.0.1'
                 -- lsp-set-options {name}1 requested-tnl-key=1
                 -- lsp-add {name} {name}2 -- lsp-set-addresses {name}2 '02:00:00:00:00:01 10.0.0.2'
                 -- lsp-set-options {name}2 requested-tnl-key=2 &&
             ovn-sbctl lsp-bind {name}2 afar && cable {name} &&
             ovs-vsctl add-port br-int {name} -- set Interface {name} external_ids:iface-id={name}1"
        ));
    }
    host.start_daemon();
    host.set_monitor("cloud", "--tenants");
    host.await_ports("br-int red blue genev_sys_6081");
    wait_until(|| {
        !host.json("top --last 1s")["notes"]
            .to_string()
            .contains("southbound")
    });
    wait_until(|| host.run("ovn-nbctl lsp-get-up blue1") == "up\n");
    host.run("send nic red; send nic blue; send red reply; sleep 0.5");

    assert_eq!(host.received("br-int", "red")[0], 10);
    assert_eq!(
        host.run("cat /sys/class/net/blue-far/statistics/rx_packets"),
        "30\n"
    );
    let mut ask = |field| {
        exact_rows(
            &host.json(&format!("top --last 1h --by packets --key {field} udp")),
            field,
        )
    };
    assert_eq!(
        ask("vm"),
        named([("red1", 10), ("red2", 20), ("blue2", 30)])
    );
    assert_eq!(
        ask("to_vm"),
        named([("red2", 10), ("red1", 20), ("blue1", 30)])
    );
    assert_eq!(ask("network"), named([("red", 30), ("blue", 30)]));
}
