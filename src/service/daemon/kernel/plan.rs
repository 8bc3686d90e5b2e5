//! Where to count, so that each packet counts once: at the first port by which it enters the switch.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};

use super::database::Member;
use crate::capture::kernel::netlink::{Link, Route};
use crate::capture::kernel::{Fact, Hook, TunnelKind};
use crate::monitor::{Interface, TUNNEL_DEVICE};
use crate::packet::{GENEVE_PORT, GRE, LINUX_VXLAN_PORT, UDP, VXLAN_PORT};

/// The route to this documentation address stands for that to any remote which flows choose.
const ANYWHERE: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 1));
/// The kinds of interface that lead to the outside. A NIC has none.
const UPLINK_KINDS: [&str; 4] = ["", "bond", "team", "vlan"];
/// The kinds of interface that wrap packets and send them on by another route.
const VPN_KINDS: [&str; 10] = [
    "gre",
    "ip6gre",
    "ip6tnl",
    "ipip",
    "sit",
    "tun",
    "vti",
    "vti6",
    "wireguard",
    "xfrm",
];
/// ovs-monitor-ipsec encrypts a tunnel that has one of these options.
const IPSEC_OPTIONS: [&str; 3] = ["psk", "remote_cert", "remote_name"];
const MAX_STACKED: usize = 8;

/// A program, and the index of its interface.
pub(super) type Place = (Hook, u32);

/// An interface that gets a program.
#[derive(Clone)]
pub(super) struct Target {
    pub link: Link,
    pub hook: Hook,
    pub tunnel: Option<TunnelKind>,
    pub is_policed: bool,
}

#[derive(Default)]
pub(super) struct Plan {
    pub targets: BTreeMap<Place, Target>,
    pub facts: BTreeSet<Fact>,
    pub interfaces: Vec<Interface>,
    /// The internal ports that have been moved to another network namespace.
    pub elsewhere: Vec<String>,
    /// Whether a tunnel's packets may pass a port unrecognised: inside a VPN, or by a veth pair.
    pub has_hidden_tunnels: bool,
}

/// The IP protocol and UDP port of the device behind all tunnels of one kind, which OVS names
/// like `genev_sys_6081`.
fn transport_of(link: &Link) -> Option<(u8, u16)> {
    let (kind, port) = link
        .name
        .split_once("_sys")
        .filter(|_| link.is_in_datapath)?;
    match port.strip_prefix('_') {
        Some(port) => Some((UDP, port.parse().ok()?)),
        None => (kind.ends_with("gre") || kind.ends_with("erspan")).then_some((GRE, 0)),
    }
}

fn kind_of(link: &Link, transport: (u8, u16)) -> Option<TunnelKind> {
    match (&*link.kind, transport.1) {
        ("geneve", GENEVE_PORT) => Some(TunnelKind::Geneve),
        ("vxlan", port @ (VXLAN_PORT | LINUX_VXLAN_PORT)) => Some(TunnelKind::Vxlan(port)),
        ("gretap" | "ip6gretap", _) => Some(TunnelKind::Gre),
        _ => None,
    }
}

/// The indexes of the interfaces whose packets this one receives, the nearest first.
fn below(link: &Link, links: &[Link]) -> impl Iterator<Item = u32> {
    let next = |index: &u32| {
        let link = with_index(links, *index)?;
        link.partner.filter(|_| link.kind != "veth")
    };
    let is_stacked = matches!(&*link.kind, "veth" | "vlan" | "macvlan" | "macvtap");
    let first = link.partner.filter(|_| is_stacked);
    std::iter::successors(first, next).take(if link.kind == "veth" { 1 } else { MAX_STACKED })
}

/// The links are sorted.
fn with_index(links: &[Link], index: u32) -> Option<&Link> {
    let at = links.binary_search_by_key(&index, |link| link.index);
    links.get(at.ok()?)
}

impl Plan {
    pub fn new(
        members: Vec<Member>,
        links: &[Link],
        route: impl FnMut(IpAddr) -> Option<Route>,
    ) -> Self {
        let by_name = BTreeMap::from_iter(links.iter().map(|link| (&*link.name, link)));
        let link_of = |member: &Member| {
            let has_one = member.is_open && member.interface.can_receive();
            by_name
                .get(&*member.interface.name)
                .copied()
                .filter(|_| has_one)
        };
        let ports = BTreeSet::from_iter(members.iter().filter_map(link_of).map(|it| it.index));
        let mut plan = Self::default();
        for mut member in members {
            match link_of(&member) {
                // A veth pair between two bridges is a link within the switch, and a VLAN's
                // interface receives what the one below it has.
                Some(link) if below(link, links).any(|it| ports.contains(&it)) => {
                    member.interface.kind = "patch".to_owned();
                }
                Some(link) => plan.add_port(link, &mut member),
                None if member.is_open && member.interface.is_internal() => {
                    plan.elsewhere.push(member.interface.name.clone());
                }
                None => {}
            }
            plan.interfaces.push(member.interface);
        }
        let on_ports = (links.iter())
            .filter(|link| link.kind != "veth" && below(link, links).any(|it| ports.contains(&it)));
        (plan.facts).extend(on_ports.map(|link| Fact::InternalPort(link.index)));
        plan.add_tunnels(links, route);
        plan
    }

    fn add_port(&mut self, link: &Link, member: &mut Member) {
        let interface = &mut member.interface;
        interface.driver.clone_from(&link.kind);
        interface.is_nic = UPLINK_KINDS.contains(&&*link.kind);

        let hook = match interface.is_internal() {
            true => {
                interface.addresses.clone_from(&link.addresses);
                self.facts.insert(Fact::InternalPort(link.index));
                Hook::Internal
            }
            false => Hook::Port,
        };
        (self.facts).extend(member.is_standby.then_some(Fact::Standby(link.index)));
        self.add_target(Target {
            link: link.clone(),
            hook,
            tunnel: None,
            is_policed: member.is_policed,
        });
    }

    fn add_target(&mut self, target: Target) {
        (self.targets).insert((target.hook, target.link.index), target);
    }

    /// A tunnel's packets count on the uplink if that is a port, and else as they leave the tunnel.
    fn add_tunnels(&mut self, links: &[Link], route: impl FnMut(IpAddr) -> Option<Route>) {
        let devices = Vec::from_iter(links.iter().filter_map(|it| Some((it, transport_of(it)?))));
        if devices.is_empty() {
            return;
        }
        self.add_deliveries(links);
        let addresses = self.add_remotes(links, route);
        for (link, transport) in devices {
            self.facts.insert(Fact::Tunnel(transport.0, transport.1));
            let tunnel = kind_of(link, transport);
            self.interfaces.extend(tunnel.map(|_| Interface {
                name: link.name.clone(),
                kind: TUNNEL_DEVICE.to_owned(),
                addresses: addresses.iter().copied().collect(),
                ..Interface::default()
            }));
            self.add_target(Target {
                link: link.clone(),
                hook: Hook::Tunnel,
                tunnel,
                is_policed: false,
            });
        }
    }

    /// Counted packets reach the host by an internal port, or by a VLAN's interface on another port.
    fn add_deliveries(&mut self, links: &[Link]) {
        for link in links {
            (self.facts).extend(link.addresses.iter().map(|&it| Fact::OwnAddress(it)));
            let internal = self.targets.get(&(Hook::Internal, link.index));
            let is_on_a_port = || {
                let is_port = |index| self.targets.contains_key(&(Hook::Port, index));
                link.kind != "veth" && !link.is_in_datapath && below(link, links).any(is_port)
            };
            if internal.is_some() || is_on_a_port() {
                self.add_target(Target {
                    link: link.clone(),
                    hook: Hook::Delivery,
                    tunnel: None,
                    is_policed: internal.is_some_and(|it| it.is_policed),
                });
            }
        }
    }

    /// Returns the host's addresses at which the tunnels end.
    fn add_remotes(
        &mut self,
        links: &[Link],
        mut route: impl FnMut(IpAddr) -> Option<Route>,
    ) -> BTreeSet<IpAddr> {
        let is_routable =
            |address: &IpAddr| !matches!(address, IpAddr::V6(it) if it.is_unicast_link_local());
        let host_uses_the_switch = (self.interfaces.iter())
            .any(|it| it.is_internal() && it.addresses.iter().any(is_routable));
        let mut addresses = BTreeSet::new();
        self.facts.insert(Fact::OtherRemotes);
        for tunnel in self.interfaces.iter().filter(|it| it.is_tunnel()) {
            let address = |key| tunnel.options.get(key)?.parse::<IpAddr>().ok();
            let remote = address("remote_ip");
            addresses.extend(address("local_ip"));
            if IPSEC_OPTIONS
                .iter()
                .any(|&it| tunnel.options.contains_key(it))
            {
                self.facts.insert(Fact::EncryptedRemote(remote));
            }
            if self.facts.insert(Fact::Remote(remote))
                && let Some(route) = route(remote.unwrap_or(ANYWHERE))
            {
                addresses.extend(route.source);
                let hides_tunnels = |link: &Link| match link.partner {
                    Some(peer) if link.kind == "veth" => {
                        self.targets.contains_key(&(Hook::Port, peer))
                    }
                    _ => host_uses_the_switch && VPN_KINDS.contains(&&*link.kind),
                };
                self.has_hidden_tunnels |=
                    with_index(links, route.index).is_some_and(hides_tunnels);
            }
        }
        addresses
    }
}
