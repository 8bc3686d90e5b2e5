//! What OVN's southbound database says: all guests, their addresses, and the routers between them.

use std::net::IpAddr;
use std::sync::Arc;

use ahash::HashMap;

use super::guest::{Guest, Network};
use crate::transport::Southbound;

struct Binding {
    guest: Arc<Guest>,
    is_secured: bool,
    chassis: Box<[IpAddr]>,
}

/// The maps of guests give their places in `bindings`, and routers go by their tunnel keys.
#[derive(Default)]
pub(super) struct Cloud {
    bindings: Vec<Binding>,
    by_logical_port: HashMap<u64, u32>,
    by_key: HashMap<(Network, u16), u32>,
    by_mac: HashMap<(Network, u64), u32>,
    /// `None` where two guests behind one router have the address.
    behind_router: HashMap<(u32, IpAddr), Option<u32>>,
    router_by_key: HashMap<(Network, u16), u32>,
    router_by_mac: HashMap<(Network, u64), u32>,
    /// By router and host: how many guests may send from addresses that are not theirs.
    unsecured: HashMap<(u32, IpAddr), u32>,
    pub network_names: HashMap<Network, Arc<str>>,
}

impl Cloud {
    pub fn new(southbound: Southbound) -> Self {
        let (mut cloud, mut routers) = (Self::default(), HashMap::<u32, Vec<u32>>::default());
        for (key, name) in southbound.network_names {
            cloud.network_names.insert(Network::vni(key), name.into());
        }
        for port in southbound.router_ports {
            let network = Network::vni(port.network);
            cloud.router_by_key.insert((network, port.key), port.router);
            cloud.router_by_mac.insert((network, port.mac), port.router);
            let routers = routers.entry(port.network).or_default();
            routers.extend(Some(port.router).filter(|router| !routers.contains(router)));
        }
        cloud.bindings.reserve_exact(southbound.guests.len());
        for (at, port) in (0..).zip(southbound.guests) {
            let network = Network::vni(port.network);
            for &router in routers.get(&port.network).into_iter().flatten() {
                for &address in &port.addresses {
                    let owner = cloud
                        .behind_router
                        .entry((router, address))
                        .or_insert(Some(at));
                    owner.take_if(|owner| *owner != at);
                }
                for &host in port.chassis.iter().filter(|_| !port.is_secured) {
                    *cloud.unsecured.entry((router, host)).or_default() += 1;
                }
            }
            cloud
                .by_mac
                .extend(port.macs.iter().map(|&mac| ((network, mac), at)));
            cloud.by_key.insert((network, port.key), at);
            let guest = Guest::new(port.names, network, port.macs);
            cloud.by_logical_port.insert(guest.logical, at);
            cloud.bindings.push(Binding {
                guest,
                is_secured: port.is_secured,
                chassis: port.chassis.into(),
            });
        }
        cloud
    }

    fn guest(&self, at: Option<&u32>) -> Option<&Arc<Guest>> {
        Some(&self.bindings.get(*at? as usize)?.guest)
    }

    /// The same port, as this database has it.
    pub fn twin_of(&self, guest: &Guest) -> Option<&Arc<Guest>> {
        self.guest(self.by_logical_port.get(&guest.logical))
    }

    pub fn by_key(&self, network: Network, key: u16) -> Option<&Arc<Guest>> {
        self.guest(self.by_key.get(&(network, key)))
    }

    pub fn by_mac(&self, network: Network, mac: u64) -> Option<&Arc<Guest>> {
        self.guest(self.by_mac.get(&(network, mac)))
    }

    /// The guest that a frame for a router's `mac` goes on to.
    pub fn routed_to(&self, network: Network, mac: u64, address: IpAddr) -> Option<&Arc<Guest>> {
        let router = *self.router_by_mac.get(&(network, mac))?;
        self.guest(self.behind_router.get(&(router, address))?.as_ref())
    }

    /// The guest on `host` that sent a packet through the router behind the port `key`. Only its
    /// source address tells, so it is `None` if any other guest there could have forged that.
    pub fn routed_from(
        &self,
        (network, key): (Network, u16),
        address: IpAddr,
        host: IpAddr,
    ) -> Option<&Arc<Guest>> {
        let router = *self.router_by_key.get(&(network, key))?;
        let binding = self
            .bindings
            .get((*self.behind_router.get(&(router, address))?)? as usize)?;
        let unsecured = self.unsecured.get(&(router, host)).copied().unwrap_or(0);
        (binding.chassis.contains(&host) && unsecured == u32::from(!binding.is_secured))
            .then_some(&binding.guest)
    }
}
