//! Interfaces, their addresses, and routes.

use std::io;
use std::net::IpAddr;

use super::{DUMP, Netlink, attribute, half_word, put_attribute, text_attribute, word};

/// The sizes of `ifinfomsg`, `ifaddrmsg` and `rtmsg`.
const LINK_HEADER: usize = 16;
const ADDRESS_HEADER: usize = 8;
const ROUTE_HEADER: usize = 12;
const ARPHRD_RAWIP: u16 = 519;

#[derive(Clone, Debug, Default)]
pub(crate) struct Link {
    pub index: u32,
    pub name: String,
    /// Such as `veth`, `tun` or `geneve`. It is empty for a NIC.
    pub kind: String,
    /// One of the kernel's `ARPHRD_` numbers.
    pub hardware: u16,
    /// The interface that it is built on, or a veth's peer, if that is in this namespace.
    pub partner: Option<u32>,
    /// Whether it is a port of the kernel datapath.
    pub is_in_datapath: bool,
    pub addresses: Vec<IpAddr>,
}

/// How the host reaches an address.
#[derive(Clone, Copy)]
pub(crate) struct Route {
    pub index: u32,
    pub source: Option<IpAddr>,
}

impl Link {
    pub(super) fn of(message: &[u8]) -> Option<Self> {
        let attributes = message.get(LINK_HEADER..)?;
        let info = attribute(attributes, libc::IFLA_LINKINFO).unwrap_or_default();
        let is_elsewhere = attribute(attributes, libc::IFLA_LINK_NETNSID).is_some();
        let partner = attribute(attributes, libc::IFLA_LINK).and_then(|it| word(it, 0));
        Some(Self {
            index: word(message, 4)?,
            name: text_attribute(attributes, libc::IFLA_IFNAME),
            kind: text_attribute(info, libc::IFLA_INFO_KIND),
            hardware: half_word(message, 2)?,
            partner: partner.filter(|&index| index > 0 && !is_elsewhere),
            is_in_datapath: text_attribute(info, libc::IFLA_INFO_SLAVE_KIND) == "openvswitch",
            addresses: Vec::new(),
        })
    }

    pub fn is_ethernet(&self) -> bool {
        matches!(self.hardware, libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK)
    }

    pub fn is_raw_ip(&self) -> bool {
        matches!(self.hardware, libc::ARPHRD_NONE | ARPHRD_RAWIP)
    }
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// The interface's index, and its address.
pub(super) fn own_address(message: &[u8]) -> Option<(u32, IpAddr)> {
    let attributes = message.get(ADDRESS_HEADER..)?;
    let own = attribute(attributes, libc::IFA_LOCAL).or(attribute(attributes, libc::IFA_ADDRESS));
    Some((word(message, 4)?, address(own?)?))
}

impl Netlink {
    pub fn links(&mut self) -> io::Result<Vec<Link>> {
        let links = self.request(libc::RTM_GETLINK, DUMP, &[0; LINK_HEADER])?;
        let mut links = Vec::from_iter(links.iter().filter_map(|it| Link::of(it)));
        links.sort_by_key(|link| link.index);
        let addresses = self.request(libc::RTM_GETADDR, DUMP, &[0; ADDRESS_HEADER])?;
        for (index, address) in addresses.iter().filter_map(|it| own_address(it)) {
            if let Ok(at) = links.binary_search_by_key(&index, |link| link.index) {
                links[at].addresses.push(address);
            }
        }
        Ok(links)
    }

    /// Makes the kernel tell its listeners that an interface has changed, by setting its group to
    /// what it is.
    pub fn announce(&mut self, index: u32) -> io::Result<()> {
        let mut request = [0, index, 0, 0].map(u32::to_ne_bytes).concat();
        let link = self.request(libc::RTM_GETLINK, 0, &request)?.concat();
        let group = link
            .get(LINK_HEADER..)
            .and_then(|it| attribute(it, libc::IFLA_GROUP));
        put_attribute(
            &mut request,
            libc::IFLA_GROUP,
            group.ok_or(io::ErrorKind::InvalidData)?,
        );
        self.request(libc::RTM_SETLINK, 0, &request).map(drop)
    }

    /// It only asks the routing tables, and sends nothing.
    pub fn route(&mut self, to: IpAddr) -> Option<Route> {
        let (family, bytes) = match to {
            IpAddr::V4(to) => (libc::AF_INET, to.octets().to_vec()),
            IpAddr::V6(to) => (libc::AF_INET6, to.octets().to_vec()),
        };
        let mut request = vec![0; ROUTE_HEADER];
        (request[0], request[1]) = (family as u8, 8 * bytes.len() as u8);
        put_attribute(&mut request, libc::RTA_DST, &bytes);
        let replies = self.request(libc::RTM_GETROUTE, 0, &request).ok()?;
        let attributes = replies.first()?.get(ROUTE_HEADER..)?;
        Some(Route {
            index: word(attribute(attributes, libc::RTA_OIF)?, 0)?,
            source: attribute(attributes, libc::RTA_PREFSRC).and_then(address),
        })
    }
}
