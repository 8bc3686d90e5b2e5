//! Tunnels count once on uncommon underlays, or the answer says that they may not.

use std::path::Path;

use lab::Flow;
use lab::kernel_host::KernelHost;

use super::frames::{MAC, tunnelled, udp, write};
use super::once::{assert_counts, assert_delivered};
use super::{exact_rows, named};
use crate::shared_turn;

const TWICE: &str = "may count twice";
const MISSED: &str = "arrived both through the switch and";
const ENCRYPTED: &str = "arrived in IPsec";

fn write_captures(data: &Path) {
    let from_afar = udp("10.0.0.2", "10.0.0.1");
    let geneve = tunnelled("192.0.2", 6081, &[0, 0, 0x65, 0x58, 0, 0, 7, 0], &from_afar);
    let gre = [&[0x20, 0, 0x65, 0x58, 0, 0, 0, 8], &from_afar[..]].concat();
    let tag = [0x81, 0, 0, 5];
    let guest = Flow::new("10.0.0.1", "10.0.0.2", 17, 1000, 2000);
    write(&data.join("guest"), 10, &guest.frame(100));
    // Without "don't fragment", the tunnel does not turn it away.
    let mut long = guest.frame(1900);
    long[20] = 0;
    write(&data.join("long"), 5, &long);
    write(&data.join("geneve"), 20, &geneve);
    write(
        &data.join("tagged"),
        30,
        &[&geneve[..12], &tag, &geneve[12..]].concat(),
    );
    let routed = udp("10.9.0.2", "192.0.2.2");
    write(
        &data.join("routed"),
        50,
        &[&routed[..12], &tag, &routed[12..]].concat(),
    );
    let outer = Flow::new("2001:db8::2", "2001:db8::1", 17, 40_000, 6081);
    let over_ipv6 = [&[0, 0, 0x65, 0x58, 0, 0, 6, 0], &from_afar[..]].concat();
    let whole = outer.frame_with(&over_ipv6);
    write(&data.join("ipv6"), 60, &whole);
    let (headers, payload) = whole.split_at(54);
    for (name, part, offset) in [("head", &payload[..64], 1), ("tail", &payload[64..], 64)] {
        let mut fragment = [headers, &[17, 0, 0, offset, 0, 0, 0, 9], part].concat();
        fragment[18..21].copy_from_slice(&[0, 8 + part.len() as u8, 44]);
        write(&data.join(name), 1, &fragment);
    }
    let outer = Flow::new("192.0.2.2", "192.0.2.1", 47, 0, 0);
    write(&data.join("gre"), 40, &outer.frame_with(&gre));
}

/// Runs the commands under a new monitor with `--inner`, and checks which doubts its answer has.
#[track_caller]
fn assert_notes<const N: usize>(
    host: &mut KernelHost,
    commands: &str,
    counts: [(&str, u64); N],
    expected: &[&str],
) {
    host.run("ovs-vsctl remove Open_vSwitch . other_config sketch-inner");
    lab::switch::wait_until(|| host.json("show")["monitors"][1].is_null());
    host.set_monitor("inner", "--inner");
    assert_counts(host, commands, counts);
    let notes = host.json("top --monitor inner --last 1h")["notes"].to_string();
    let found = [TWICE, MISSED, ENCRYPTED]
        .into_iter()
        .filter(|it| notes.contains(it));
    assert_eq!(Vec::from_iter(found), expected, "{notes}");
}

/// The tunnel of the port vm6 arrives by the NIC, and then by the uplink, also in fragments.
fn assert_once_over_ipv6(host: &mut KernelHost) {
    // An interface announces its new address, and the count begins after that.
    host.run(
        "for name in phy nic; do
             echo 1 >/proc/sys/net/ipv6/conf/$name/addr_gen_mode;
             echo 0 >/proc/sys/net/ipv6/conf/$name/disable_ipv6;
         done;
         ip address add 2001:db8::1/64 dev phy nodad;
         ip neighbour add 2001:db8::2 lladdr 02:00:00:00:00:01 dev phy;
         sleep 3",
    );
    assert_notes(host, "send nic ipv6", [("genev_sys_6081", 60)], &[]);
    let commands = "send uplink ipv6; send uplink head; send uplink tail; send vm6 guest";
    assert_notes(host, commands, [("uplink", 62), ("vm6", 10)], &[]);
    assert_delivered(host, "vm6", 121);
}

#[test]
fn asymmetric_routes_gre_ipv6_fragments_and_ipsec_count_once_or_have_a_note() {
    let _turn = shared_turn();
    let host = &mut KernelHost::boot(write_captures);
    // The route to the other host leads through the bridge phy.
    host.run(&format!(
        "for name in uplink nic vm6 vm7 vm8; do cable $name; done;
         ovs-vsctl add-br phy -- set Bridge phy other_config:hwaddr={MAC} -- add-port phy uplink;
         ip link set nic address {MAC}; ip link set uplink address {MAC};
         ip link add link uplink name vlan5 up type vlan id 5;
         ip address add 192.0.2.1/24 dev phy; ip link set phy up;
         ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:01 dev phy;
         ovs-vsctl add-br int -- set Bridge int fail-mode=secure
             -- add-port int vm6 -- add-port int vm7 -- add-port int vm8
             -- add-port int tunnel6 -- set Interface tunnel6 type=geneve options:remote_ip=2001:db8::2 options:key=6 options:df_default=false
             -- add-port int tunnel7 -- set Interface tunnel7 type=geneve options:remote_ip=192.0.2.2 options:key=7 options:df_default=false
             -- add-port int tunnel8 -- set Interface tunnel8 type=gre options:remote_ip=192.0.2.2 options:key=8;
         for n in 6 7 8; do
             ovs-ofctl add-flow int in_port=vm$n,actions=tunnel$n;
             ovs-ofctl add-flow int in_port=tunnel$n,actions=vm$n;
         done"
    ));
    host.start_daemon();
    host.set_monitor("ports", "--key port");
    let ports = "phy uplink int vm6 vm7 vm8 genev_sys_6081 gre_sys";
    host.await_ports(ports);

    let counts = [("genev_sys_6081", 20), ("gre_sys", 40)];
    assert_notes(host, "send nic geneve; send nic gre", counts, &[]);
    let networks = host.json("top --monitor inner --last 1h --key vni --by packets");
    assert_eq!(exact_rows(&networks, "vni"), named([("7", 20), ("8", 40)]));
    let commands =
        "send uplink tagged; sleep 0.5; send uplink geneve; send uplink gre; send vm8 guest";
    assert_notes(host, commands, [("uplink", 90), ("vm8", 10)], &[]);
    assert_delivered(host, "vm7", 70);
    assert_delivered(host, "vm8", 80);

    // Each long packet leaves as two fragments.
    host.run("ip route add 192.0.2.2 dev phy mtu 1200");
    assert_notes(host, "send vm7 long", [("vm7", 5)], &[]);
    assert_delivered(host, "uplink", 20);

    // The host routes from a VLAN on a port into an internal port.
    host.run("ip address add 10.9.0.1/24 dev vlan5; echo 1 >/proc/sys/net/ipv4/ip_forward");
    assert_notes(host, "send uplink routed", [("uplink", 50)], &[]);
    assert_delivered(host, "uplink", 70);

    assert_once_over_ipv6(host);

    // The packets by the NIC come while those by the port still do.
    let commands = "tcpreplay --quiet --pps 50 --loop 5 --intf1=uplink-far /data/geneve &
                    sleep 1; send nic geneve; wait $!";
    assert_notes(host, commands, [("uplink", 100)], &[MISSED]);

    // The other host is a namespace, and both have IPsec for Geneve.
    host.run(&format!(
        "ip netns add far; ip link set uplink-far netns far;
         ip -n far link set uplink-far address 02:00:00:00:00:01 up;
         ip netns exec far sysctl -w net.ipv6.conf.all.disable_ipv6=1 net.ipv6.conf.default.disable_ipv6=1;
         ip -n far address add 192.0.2.2/24 dev uplink-far;
         ip -n far neighbour add 192.0.2.1 lladdr {MAC} dev uplink-far;
         ip -n far link add end up type geneve id 7 remote 192.0.2.1;
         for at in '' '-n far'; do for way in 'src 192.0.2.1 dst 192.0.2.2' 'src 192.0.2.2 dst 192.0.2.1'; do
             ip $at xfrm state add $way proto esp spi 256 enc cipher_null '' auth sha256 0x01 || break;
         done; done;
         ip xfrm policy add dir out proto 17 dport 6081 tmpl proto esp &&
         ip -n far xfrm policy add dir out proto 17 dport 6081 tmpl proto esp"
    ));
    assert_notes(host, "send vm7 guest", [("vm7", 10), ("phy", 10)], &[TWICE]);
    host.run("ovs-vsctl set Interface tunnel7 options:psk=secret");
    let commands =
        "send vm7 guest; ip netns exec far tcpreplay --quiet --topspeed --intf1=end /data/guest";
    assert_notes(host, commands, [("vm7", 10), ("uplink", 10)], &[ENCRYPTED]);
    assert_delivered(host, "vm7", 200);

    // A VLAN's interface as a port of its own, and a tunnel inside a VPN.
    host.run(
        "ovs-vsctl add-port int vlan5;
         ip link add vpn up type ipip remote 192.0.2.3; ip route replace 192.0.2.2 dev vpn",
    );
    let commands = "ip netns exec far tcpreplay --quiet --topspeed --intf1=uplink-far /data/tagged";
    assert_notes(host, commands, [("uplink", 30)], &[TWICE]);
    host.await_ports(ports);

    // The host reaches the switch by a veth pair.
    host.run("cable side; ovs-vsctl add-port int side; ip route replace 192.0.2.2 dev side-far");
    host.await_ports(&format!("{ports} side"));
    assert_notes(host, "send side guest", [("side", 10)], &[TWICE]);
}
