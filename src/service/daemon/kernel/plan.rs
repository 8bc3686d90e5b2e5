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
const MAX_STACKED: usize = 8;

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
    /// By index.
    pub targets: BTreeMap<u32, Target>,
    pub facts: BTreeSet<Fact>,
    pub interfaces: Vec<Interface>,
    /// The internal ports that have been moved to another network namespace.
    pub elsewhere: Vec<String>,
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
                // A veth pair between two bridges is a link within the switch.
                Some(link)
                    if link.kind == "veth"
                        && link.partner.is_some_and(|it| ports.contains(&it)) =>
                {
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
        let target = Target {
            link: link.clone(),
            hook,
            tunnel: None,
            is_policed: member.is_policed,
        };
        self.targets.insert(link.index, target);
    }

    /// Whether what the host receives on this interface has come through the switch.
    fn is_behind_the_switch(&self, index: u32, links: &[Link]) -> bool {
        let below = |index: &u32| {
            links
                .iter()
                .find(|it| it.index == *index && it.kind != "veth")?
                .partner
        };
        (std::iter::successors(Some(index), below).take(MAX_STACKED))
            .any(|index| self.facts.contains(&Fact::InternalPort(index)))
    }

    /// A tunnel's packets count on the uplink if that is a port, and else as they leave the tunnel.
    /// They are taken to arrive by the way that leads back to their sender.
    fn add_tunnels(&mut self, links: &[Link], mut route: impl FnMut(IpAddr) -> Option<Route>) {
        let tunnels = self.interfaces.iter().filter(|it| it.is_tunnel());
        let address = |tunnel: &Interface, key| tunnel.options.get(key)?.parse::<IpAddr>().ok();
        let remotes = BTreeSet::from_iter(tunnels.clone().map(|it| address(it, "remote_ip")));
        let mut addresses = BTreeSet::from_iter(tunnels.filter_map(|it| address(it, "local_ip")));
        let mut all_are_counted = true;
        for remote in remotes {
            let route = route(remote.unwrap_or(ANYWHERE));
            let is_counted = route.is_some_and(|it| self.is_behind_the_switch(it.index, links));
            self.facts.insert(Fact::Remote(remote, is_counted));
            addresses.extend(route.and_then(|it| it.source));
            all_are_counted &= is_counted;
        }
        for (link, transport) in links.iter().filter_map(|it| Some((it, transport_of(it)?))) {
            self.facts.insert(Fact::Tunnel(transport.0, transport.1));
            let tunnel = kind_of(link, transport);
            if !all_are_counted {
                self.interfaces.extend(tunnel.map(|_| Interface {
                    name: link.name.clone(),
                    kind: TUNNEL_DEVICE.to_owned(),
                    addresses: addresses.iter().copied().collect(),
                    ..Interface::default()
                }));
                let target = Target {
                    link: link.clone(),
                    hook: Hook::Tunnel,
                    tunnel,
                    is_policed: false,
                };
                self.targets.insert(link.index, target);
            }
        }
    }
}
