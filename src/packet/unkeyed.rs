//! Names what a frame without a key is.

use super::ethertype::*;
use super::{Link, link, tunnel};

/// Why a frame has no key. With `inner`, that is said of what its tunnel carries.
pub(crate) fn describe_unkeyed(frame: &[u8], link: Link, inner: bool) -> String {
    let outer = link::find_ip(frame, link).filter(|_| inner);
    match outer.and_then(|packet| tunnel::open(&packet)) {
        Some(it) => name(link::last_ethertype(it.ethertype, it.payload)) + " in a tunnel",
        None => link::last_ethertype_in(frame, link).map_or("not IP".to_owned(), name),
    }
}

fn name(ethertype: u16) -> String {
    let name = match ethertype {
        IPV4 | IPV6 => "IP with a cut or invalid header",
        ETHERNET | VLAN | SERVICE_VLAN | LEGACY_QINQ | VN_TAG | E_TAG | BACKBONE_SERVICE_TAG
        | PPPOE_SESSION => "cut short before IP",
        MPLS | MPLS_MULTICAST => "MPLS with unknown contents",
        NSH => "NSH with unknown contents",
        PPP => "PPP without IP",
        0..=MAX_802_3 => "LLC, such as spanning tree or IS-IS",
        ARP => "ARP",
        0x8809 => "LACP",
        0x8863 => "PPPoE discovery",
        0x888e => "802.1X",
        0x88cc => "LLDP",
        0x88e5 => "MACsec",
        0x88f7 => "PTP",
        0x8906 => "FCoE",
        0x8915 => "RoCE version 1",
        _ => return format!("EtherType {ethertype:#06x}"),
    };
    name.to_owned()
}
