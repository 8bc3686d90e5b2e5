//! One word of a filter, or one field's value, as tests.

use std::net::IpAddr;

use super::term::Test;
use crate::packet::field::prefix_mask;
use crate::packet::ip::{SCTP, TCP, UDP};
use crate::packet::{Field, Reason, ethertype, parse_mac, port_id};

pub(super) const PROTOCOLS: [(&str, u8); 8] = [
    ("icmp", 1),
    ("igmp", 2),
    ("tcp", TCP),
    ("udp", UDP),
    ("gre", 47),
    ("esp", 50),
    ("icmp6", 58),
    ("sctp", SCTP),
];
/// From the lowest bit.
const TCP_FLAGS: [&str; 9] = ["fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr", "ns"];

/// A word that stands alone, in lower case.
pub(super) fn word(word: &str) -> Result<Vec<Test>, String> {
    let version = |number| Test::equals(Field::Version, number);
    Ok(match word {
        "ip" | "ipv4" => vec![version(4)],
        "ipv6" => vec![version(6)],
        "tcp6" | "udp6" | "sctp6" => {
            [vec![version(6)], self::word(word.trim_end_matches('6'))?].concat()
        }
        "arp" => vec![Test::equals(Field::EthType, ethertype::ARP.into())],
        "broadcast" => vec![Test::Broadcast],
        "multicast" => vec![Test::Multicast],
        _ => {
            let proto = protocol_named(word).ok_or_else(|| {
                let names = PROTOCOLS.map(|known| known.0).join(", ");
                format!("{word:?} is neither FIELD=VALUE nor one of ip, ipv6, {names}, arp, broadcast, multicast")
            })?;
            vec![Test::equals(Field::Proto, proto.into())]
        }
    })
}

/// The fields that a name in a filter stands for. Any one of them may have the value.
pub(super) fn fields_named(name: &str) -> Result<Vec<Field>, String> {
    Ok(match name {
        "host" | "net" => vec![Field::Src, Field::Dst],
        "l4port" => vec![Field::Sport, Field::Dport],
        _ => vec![
            Field::named(name)
                .map_err(|error| error + "; a filter also takes host, net and l4port")?,
        ],
    })
}

/// The tests for one value of `field`, which the user called `name`.
pub(super) fn value(name: &str, field: Field, text: &str) -> Result<Vec<Test>, String> {
    // OVS's tcp_dst and ipv6_src say more than which field they are.
    let mut tests = match name.split_once('_') {
        Some((prefix @ ("tcp" | "udp" | "sctp" | "ipv6"), _)) if field != Field::TcpFlags => {
            word(prefix)?
        }
        _ => Vec::new(),
    };
    let bits = |(value, mask): (u128, u128)| Test::Bits {
        field,
        value: value & mask,
        mask,
    };
    let range = |(first, last)| match first <= last {
        true => Ok(Test::Range { field, first, last }),
        false => Err(format!("{name}: the range {text} ends before it starts")),
    };
    let refuse = |expected: &str| format!("{name}: {text:?} is not {expected}");
    let ends = text.split_once('-');
    let test = match (field, protocol_named(text)) {
        (Field::Src | Field::Dst, _) => {
            let networks = ends.map_or([text; 2], <[&str; 2]>::from).map(parse_network);
            let [Some((version, first, mask)), Some((other, last, last_mask))] = networks else {
                return Err(refuse("an address, a prefix or a range of addresses"));
            };
            if version != other {
                return Err(refuse("a range within one IP version"));
            }
            tests.push(Test::equals(Field::Version, version.into()));
            match ends {
                Some(_) => range((first & mask, last | !last_mask))?,
                None => bits((first, mask)),
            }
        }
        _ if text.is_empty() && field.takes_names() => {
            return Err(format!("{name} needs a name"));
        }
        (Field::Port | Field::OutPort, _) => Test::equals(field, port_id(text).into()),
        (Field::Reason, _) => Test::equals(field, Reason::named(text)?.0.into()),
        _ if field.is_of_tenants() => Test::Name(field, Some(text.to_owned())),
        // OpenFlow adds 0x1000 to the number of a tag that is present.
        (Field::Vlan, _) if name == "vlan_vid" => parse_masked(text, 0x1fff)
            .map(|(value, mask)| (value, mask & field.all_ones()))
            .filter(|&(_, mask)| mask != 0)
            .map(bits)
            .ok_or_else(|| refuse("a VLAN's number"))?,
        (Field::Proto, Some(proto)) => Test::equals(field, proto.into()),
        (Field::EthSrc | Field::EthDst, _) => {
            let (address, mask) = text.split_once('/').unwrap_or((text, "ff:ff:ff:ff:ff:ff"));
            let both = parse_mac(address).zip(parse_mac(mask));
            let (address, mask) = both.ok_or_else(|| refuse("an Ethernet address"))?;
            bits((address.into(), mask.into()))
        }
        (Field::EthType, _) if parse_number(text) == Some(ethertype::IPV4.into()) => {
            return word("ip");
        }
        (Field::EthType, _) if parse_number(text) == Some(ethertype::IPV6.into()) => {
            return word("ipv6");
        }
        (Field::TcpFlags, _) if !text.starts_with(|it: char| it.is_ascii_digit()) => {
            bits(parse_tcp_flags(&text.to_ascii_lowercase()).ok_or_else(|| {
                refuse(&format!(
                    "like +syn-ack or syn|ack; the flags are {}",
                    TCP_FLAGS.join(", ")
                ))
            })?)
        }
        _ => {
            let most = field.all_ones();
            let number = |text| parse_number(text).filter(|&number| number <= most);
            match ends.map(|(first, last)| number(first).zip(number(last))) {
                Some(Some(ends)) => range(ends)?,
                _ => bits(parse_masked(text, most).ok_or_else(|| {
                    refuse(&format!("a number from 0 to {most}, or a range of them"))
                })?),
            }
        }
    };
    // Other protocols have 0 for their flags.
    if matches!(
        test,
        Test::Bits {
            field: Field::TcpFlags,
            value: 0,
            ..
        }
    ) {
        tests.extend(word("tcp")?);
    }
    tests.push(test);
    Ok(tests)
}

/// OVS's forms: `+syn-ack` for flags that are set and unset, or `syn|ack` for just those.
fn parse_tcp_flags(text: &str) -> Option<(u128, u128)> {
    let bit = |name: &str| Some(1u128 << TCP_FLAGS.iter().position(|&flag| flag == name)?);
    if !text.starts_with(['+', '-']) {
        let value = text
            .split('|')
            .try_fold(0, |all, name| Some(all | bit(name)?))?;
        return Some((value, Field::TcpFlags.all_ones()));
    }
    let (mut value, mut mask) = (0, 0);
    for (sign, name) in text.matches(['+', '-']).zip(text[1..].split(['+', '-'])) {
        let bit = bit(name).filter(|bit| mask & bit == 0)?;
        (value, mask) = (value | if sign == "+" { bit } else { 0 }, mask | bit);
    }
    Some((value, mask))
}

fn protocol_named(name: &str) -> Option<u8> {
    let known = PROTOCOLS
        .iter()
        .find(|known| known.0.eq_ignore_ascii_case(name));
    known.map(|known| known.1)
}

pub(super) fn parse_number(text: &str) -> Option<u128> {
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
