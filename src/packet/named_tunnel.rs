//! A tunnel on a UDP port that the user names.

use std::str::FromStr;

use super::ip::UDP;
use super::packet_id::offset_in;
use super::tunnel::{
    self, GENEVE_PORT, GRE_PORT, GTP_U_PORT, MPLS_PORT, VXLAN_GPE_PORT, VXLAN_PORT,
};
use super::{Link, link};

const KINDS: [(&str, u16); 6] = [
    ("vxlan", VXLAN_PORT),
    ("vxlan-gpe", VXLAN_GPE_PORT),
    ("geneve", GENEVE_PORT),
    ("gtp-u", GTP_U_PORT),
    ("gre", GRE_PORT),
    ("mpls", MPLS_PORT),
];

#[derive(Clone, Copy)]
pub(crate) struct NamedTunnel {
    port: u16,
    usual_port: u16,
}

impl NamedTunnel {
    /// If the frame is in one of `tunnels`, returns a copy of it with that tunnel's usual port.
    /// The parser opens that copy, and so its outer ports are in no key.
    pub fn on_its_usual_port<'a>(
        tunnels: &[Self],
        frame: &[u8],
        link: Link,
        copy: &'a mut Vec<u8>,
    ) -> Option<&'a [u8]> {
        let packet = link::find_ip(frame, link).filter(|it| it.key.proto() == UDP)?;
        let named = tunnels.iter().find(|it| it.port == packet.key.dport())?;
        tunnel::in_udp(named.usual_port, packet.payload)?;
        frame.clone_into(copy);
        let at = offset_in(frame, packet.payload) as usize + 2;
        copy[at..at + 2].copy_from_slice(&named.usual_port.to_be_bytes());
        Some(copy)
    }
}

impl FromStr for NamedTunnel {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = text.split_once('=').and_then(|(name, port)| {
            let (_, usual_port) = *KINDS
                .iter()
                .find(|kind| kind.0.eq_ignore_ascii_case(name))?;
            let port = port.parse().ok().filter(|&port| port > 0)?;
            Some(Self { port, usual_port })
        });
        parsed.ok_or_else(|| {
            let kinds = KINDS.map(|kind| kind.0).join(", ");
            format!("expected KIND=PORT, such as vxlan=4791; the kinds are {kinds}")
        })
    }
}
