//! Who a frame is from and for.

use std::net::IpAddr;
use std::sync::Arc;

use super::directory::Directory;
use super::guest::{Guest, Network};
use super::local::Tunnel;
use crate::packet::{
    BROADCAST_MAC, Carried, Field, Fields, FlowKey, GENEVE_PORT, GROUP_BIT, Parsed, Site, Slot,
};

/// Over VXLAN, OVN has the network in this many low bits of the VNI, and the egress port above.
const OVN_VXLAN_BITS: u32 = 12;

/// Where a frame entered the cloud.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Origin {
    /// On this host, or nobody knows where.
    #[default]
    Here,
    /// On the host with this tunnel address.
    Host(IpAddr),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Sender<'a> {
    pub guest: Option<&'a Arc<Guest>>,
    pub network: Network,
    pub origin: Origin,
    /// Of a drop or an upcall.
    pub site: Option<Site>,
}

#[derive(Clone, Copy)]
pub(super) enum Receiver<'a> {
    Nobody,
    Broadcast,
    Multicast,
    Guest(&'a Arc<Guest>),
    /// An Ethernet address that some other host may know.
    Address(u64),
}

pub(super) struct Verdict<'a> {
    pub sender: Sender<'a>,
    pub receiver: Receiver<'a>,
    /// Whether the frame that counts is the one inside the tunnel.
    pub is_opened: bool,
    /// Whether it is for a guest, and another host may have counted it without our knowing.
    pub is_untraced: bool,
}

impl Directory {
    #[inline(always)]
    pub(super) fn judge(&self, parsed: &Parsed, port: u32) -> Verdict<'_> {
        let (local, outer) = (&*self.local, &parsed.outer);
        if local.uplinks.contains(&port) {
            let ends_here = |_: &&Carried| {
                local.addresses.contains(&outer.key.dst()) || local.tunnel_devices.contains(&port)
            };
            let opened = (parsed.carried.as_ref().filter(ends_here))
                .and_then(|it| Some((it, self.tunnel_of(&outer.key, it)?)));
            return match opened {
                Some((carried, tunnel)) => self.judge_tunnelled(outer.key.src(), carried, tunnel),
                None => self.judge_outsider(outer),
            };
        }
        let guest = local
            .guests
            .get(&port)
            .or_else(|| self.earlier.guests.get(&port));
        let network = guest
            .map(|guest| self.network_of(guest))
            .unwrap_or_default();
        Verdict {
            sender: Sender {
                guest,
                network,
                ..Sender::default()
            },
            receiver: self.receiver_on(network, outer),
            is_opened: false,
            is_untraced: false,
        }
    }

    #[inline(always)]
    pub(super) fn network_of(&self, guest: &Guest) -> Network {
        match &self.cloud {
            Some(cloud) if guest.network == Network::default() => cloud
                .twin_of(guest)
                .map_or(guest.network, |twin| twin.network),
            _ => guest.network,
        }
    }

    /// The tunnel port that takes this packet from an uplink, if one does.
    #[inline(always)]
    fn tunnel_of(&self, outer: &FlowKey, carried: &Carried) -> Option<&Tunnel> {
        let vni = carried.fields.key.get(Field::Vni) as u32;
        let takes = |tunnel: &&Tunnel| {
            tunnel.transport == (outer.proto(), outer.dport())
                && tunnel.key.is_none_or(|key| key == vni)
        };
        let from = |remote| self.local.tunnels.get(&remote)?.iter().find(takes);
        from(Some(outer.src())).or_else(|| from(None))
    }

    #[inline(always)]
    fn judge_tunnelled(&self, host: IpAddr, carried: &Carried, tunnel: &Tunnel) -> Verdict<'_> {
        let (fields, [ingress, mut egress]) = (&carried.fields, carried.port_keys);
        let [vni, vlan] = [Field::Vni, Field::Vlan].map(|field| fields.key.get(field) as u32);
        let network = match (vni, vlan) {
            _ if tunnel.is_ovns && tunnel.transport.1 != GENEVE_PORT => {
                egress = (vni >> OVN_VXLAN_BITS) as u16;
                Network::vni(vni % (1 << OVN_VXLAN_BITS))
            }
            (1.., _) if tunnel.key.is_none() || vlan == 0 => Network::vni(vni),
            (_, 1..) => Network::vlan(vlan as u16),
            _ => tunnel.network,
        };
        let cloud = self.cloud.as_deref();
        let guest = cloud.and_then(|cloud| {
            let routed = || cloud.routed_from((network, ingress), fields.key.src(), host);
            cloud.by_key(network, ingress).or_else(routed)
        });
        let by_key = self.local.by_key.get(&(network, egress));
        let by_key = by_key.or_else(|| cloud?.by_key(network, egress));
        let is_for_one = fields.slot(Slot::EthDst) & GROUP_BIT == 0;
        Verdict {
            sender: Sender {
                guest,
                network,
                origin: Origin::Host(host),
                site: None,
            },
            receiver: match by_key.filter(|_| is_for_one) {
                Some(guest) => Receiver::Guest(guest),
                None => self.receiver_on(network, fields),
            },
            is_opened: true,
            is_untraced: false,
        }
    }

    /// A frame from an uplink that is in none of our tunnels: a provider network's, or a host's own.
    #[inline(always)]
    fn judge_outsider(&self, fields: &Fields) -> Verdict<'_> {
        let receiver = match self
            .local
            .by_mac
            .get(&fields.slot(Slot::EthDst))
            .map(Vec::as_slice)
        {
            Some([only]) => Receiver::Guest(only),
            _ => self.receiver_on(Network::default(), fields),
        };
        let mut sender = Sender::default();
        if let Receiver::Guest(guest) = receiver {
            // Anybody on that network can send from any address, so this names no sender.
            sender.network = self.network_of(guest);
        } else if fields.key.is_ip() && self.local.tunnels.contains_key(&Some(fields.key.src())) {
            sender.origin = Origin::Host(fields.key.src());
        }
        Verdict {
            sender,
            receiver,
            is_opened: false,
            is_untraced: matches!(receiver, Receiver::Guest(_)),
        }
    }

    #[inline(always)]
    fn receiver_on(&self, network: Network, fields: &Fields) -> Receiver<'_> {
        let mac = fields.slot(Slot::EthDst);
        if mac == BROADCAST_MAC {
            return Receiver::Broadcast;
        } else if mac & GROUP_BIT != 0 {
            return Receiver::Multicast;
        } else if network == Network::default() {
            return Receiver::Nobody;
        }
        let mut here = self.local.by_mac.get(&mac).into_iter().flatten();
        let found = here.find(|guest| guest.network == network).or_else(|| {
            let cloud = self.cloud.as_ref()?;
            let routed = || cloud.routed_to(network, mac, fields.key.dst());
            cloud.by_mac(network, mac).or_else(routed)
        });
        found.map_or(Receiver::Address(mac), Receiver::Guest)
    }
}
