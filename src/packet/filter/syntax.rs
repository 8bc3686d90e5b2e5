//! A filter's text form.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use super::Filter;
use crate::packet::field::prefix_mask;
use crate::packet::ip::{SCTP, TCP, UDP};
use crate::packet::{Field, FlowKey, port_id};

const PROTOCOLS: [(&str, u8); 8] = [
    ("icmp", 1),
    ("igmp", 2),
    ("tcp", TCP),
    ("udp", UDP),
    ("gre", 47),
    ("esp", 50),
    ("icmp6", 58),
    ("sctp", SCTP),
];

impl Filter {
    /// The name of an IP protocol, if a filter can spell it.
    pub fn protocol_name(proto: u8) -> Option<&'static str> {
        let known = PROTOCOLS.iter().find(|known| known.1 == proto);
        known.map(|known| known.0)
    }

    fn require_byte(&mut self, field: Field, value: u8) -> Result<(), String> {
        self.require(field, value.into(), 0xff)
    }

    fn add_word(&mut self, word: &str) -> Result<(), String> {
        match word {
            "ip" | "ipv4" => self.require_byte(Field::Version, 4),
            "ipv6" => self.require_byte(Field::Version, 6),
            "tcp6" | "udp6" | "sctp6" => {
                self.require_byte(Field::Version, 6)?;
                self.add_word(word.trim_end_matches('6'))
            }
            _ => {
                let proto = protocol_named(word).ok_or_else(|| {
                    let names = PROTOCOLS.map(|known| known.0).join(", ");
                    format!("{word:?} is neither FIELD=VALUE nor one of ip, ipv6, {names}")
                })?;
                self.require_byte(Field::Proto, proto)
            }
        }
    }

    fn add_field(&mut self, name: &str, text: &str) -> Result<(), String> {
        if matches!(name, "dl_type" | "eth_type") {
            return match parse_number(text) {
                Some(0x0800) => self.add_word("ip"),
                Some(0x86dd) => self.add_word("ipv6"),
                _ => Err(format!("{name} must be 0x0800 or 0x86dd: only IP has keys")),
            };
        }
        let field = Field::named(name)?;
        // OVS's tcp_dst and ipv6_src say more than which field they are.
        if let Some((word @ ("tcp" | "udp" | "sctp" | "ipv6"), _)) = name.split_once('_') {
            self.add_word(word)?;
        }
        let (value, mask) = match (field, protocol_named(text)) {
            (Field::Src | Field::Dst, _) => {
                let (version, value, mask) = parse_network(text)
                    .ok_or_else(|| format!("{name}: {text:?} is not an address or a prefix"))?;
                self.require_byte(Field::Version, version)?;
                (value, mask)
            }
            (Field::Port, _) if text.is_empty() => return Err(format!("{name} needs a name")),
            (Field::Port, _) => {
                self.port_name = Some(text.to_owned());
                (port_id(text).into(), field.all_ones())
            }
            // OpenFlow adds 0x1000 to the number of a tag that is present.
            (Field::Vlan, _) if name == "vlan_vid" => parse_masked(text, 0x1fff)
                .filter(|(_, mask)| mask & field.all_ones() != 0)
                .ok_or_else(|| format!("{name}: {text:?} is not a VLAN's number"))?,
            (Field::Proto, Some(proto)) => (proto.into(), field.all_ones()),
            _ => parse_masked(text, field.all_ones()).ok_or_else(|| {
                let most = field.all_ones();
                format!("{name}: {text:?} is not a number from 0 to {most}")
            })?,
        };
        self.require(field, value, mask)
    }
}

fn is_wrapping(c: char) -> bool {
    c == '"' || c.is_whitespace()
}

fn protocol_named(name: &str) -> Option<u8> {
    let known = PROTOCOLS
        .iter()
        .find(|known| known.0.eq_ignore_ascii_case(name));
    known.map(|known| known.1)
}

fn parse_number(text: &str) -> Option<u128> {
    match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(digits) => u128::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

/// `VALUE` or `VALUE/MASK`.
fn parse_masked(text: &str, most: u128) -> Option<(u128, u128)> {
    let number = |text| parse_number(text).filter(|&number| number <= most);
    match text.split_once('/') {
        Some((value, mask)) => Some((number(value)?, number(mask)?)),
        None => Some((number(text)?, most)),
    }
}

/// `ADDRESS`, `ADDRESS/LENGTH` or `ADDRESS/NETMASK`, as IP version, value and mask.
fn parse_network(text: &str) -> Option<(u8, u128, u128)> {
    let address = |text: &str| match text.parse().ok()? {
        IpAddr::V4(address) => Some((4, 32, u128::from(address.to_bits()) << 96)),
        IpAddr::V6(address) => Some((6, 128, address.to_bits())),
    };
    let mut parts = text.splitn(2, '/');
    let (version, bits, value) = address(parts.next()?)?;
    let mask = match parts.next().map(|mask| (mask, mask.parse::<u32>())) {
        None => prefix_mask(bits),
        Some((_, Ok(length))) => (length <= bits).then(|| prefix_mask(length))?,
        Some((netmask, Err(_))) => address(netmask).filter(|mask| mask.0 == version)?.2,
    };
    Some((version, value, mask))
}

impl FromStr for Filter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut filter = Self::default();
        for term in text.split(',').map(str::trim) {
            // As in OVS, spaces also separate terms. A port's name may hold them.
            let name = term.split_once('=').map(|(name, _)| Field::named(name));
            let names_port = name == Some(Ok(Field::Port));
            let words = term.split(|c: char| c.is_whitespace() && !names_port);
            for word in words.filter(|word| !word.is_empty()) {
                match word.split_once('=') {
                    Some((name, value)) => filter
                        .add_field(&name.to_ascii_lowercase(), value.trim_matches(is_wrapping))?,
                    None => filter.add_word(&word.to_ascii_lowercase())?,
                }
            }
        }
        Ok(filter)
    }
}

/// Equal filters are written alike, and the text parses back.
impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut terms = Vec::new();
        if self.uses(Field::Version) && !self.uses(Field::Src) && !self.uses(Field::Dst) {
            terms.push(if self.value.is_ipv6() { "ipv6" } else { "ip" }.to_owned());
        }
        for field in Field::NAMED.into_iter().filter(|&field| self.uses(field)) {
            let (name, value, mask) = (field.name(), self.value.get(field), self.mask.get(field));
            terms.push(match (field, Self::protocol_name(value as u8)) {
                (Field::Src | Field::Dst, _) => {
                    let address = self.value.address(field);
                    let netmask = self
                        .value
                        .and(FlowKey::default().with(Field::Version, 0xff));
                    match mask.leading_ones() {
                        length if mask != prefix_mask(length) => {
                            let netmask = netmask.with(field, mask).address(field);
                            format!("{name}={address}/{netmask}")
                        }
                        32 if address.is_ipv4() => format!("{name}={address}"),
                        128 => format!("{name}={address}"),
                        length => format!("{name}={address}/{length}"),
                    }
                }
                (Field::Port, _) => format!("{name}={}", self.port_name().unwrap_or_default()),
                _ if mask != field.all_ones() => format!("{name}={value:#x}/{mask:#x}"),
                (Field::Proto, Some(protocol)) => protocol.to_owned(),
                _ => format!("{name}={value}"),
            });
        }
        f.write_str(&terms.join(","))
    }
}
