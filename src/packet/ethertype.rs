//! The EtherTypes of the headers that the parser knows.

pub(super) const IPV4: u16 = 0x0800;
pub(super) const ARP: u16 = 0x0806;
pub(super) const IPV6: u16 = 0x86dd;
/// "Transparent Ethernet bridging": an Ethernet header follows.
pub(super) const ETHERNET: u16 = 0x6558;

pub(super) const VLAN: u16 = 0x8100;
pub(super) const SERVICE_VLAN: u16 = 0x88a8;
pub(super) const LEGACY_QINQ: u16 = 0x9100;
/// Cisco's tag between a fabric extender and its switch, and 802.1BR's.
pub(super) const VN_TAG: u16 = 0x8926;
pub(super) const E_TAG: u16 = 0x893f;
/// Provider Backbone Bridging's. The customer's Ethernet header follows it.
pub(super) const BACKBONE_SERVICE_TAG: u16 = 0x88e7;

pub(super) const MPLS: u16 = 0x8847;
pub(super) const MPLS_MULTICAST: u16 = 0x8848;
pub(super) const NSH: u16 = 0x894f;
pub(super) const PPPOE_SESSION: u16 = 0x8864;
/// PPP's protocol field follows.
pub(super) const PPP: u16 = 0x880b;

/// Values up to this are 802.3 lengths, and an LLC header follows.
pub(super) const MAX_802_3: u16 = 1500;
