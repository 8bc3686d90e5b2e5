//! Each epoch's largest flows as IPFIX (RFC 7011) over UDP.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

use super::Loss;
use crate::packet::{Field, Point};
use crate::query::{ExportedFlow, Value, largest_flows};
use crate::snapshot::{Header, Snapshot};
use crate::sys::{Log, now_ns};

const UDP_PORT: u16 = 4739;
const VERSION: u16 = 10;
const TEMPLATE_SET: u16 = 2;
/// The id of the template for IPv4 flows. The one for IPv6 has the next id.
const IPV4_TEMPLATE: u16 = 256;
/// With their template, this many IPv6 records fit in the least MTU.
const RECORDS_PER_DATAGRAM: usize = 12;
/// Names may take this many bytes each, and then fewer records share a datagram.
const MAX_TEXT: usize = 80;
const RECORDS_WITH_MORE_FIELDS: usize = 2;
/// The elements that hold a VM, a network and a project.
const STATION_NAME: u16 = 350;
const VRF_NAME: u16 = 236;
const USER_NAME: u16 = 371;
const FORWARDING_STATUS: u16 = 89;
const DROPPED: u8 = 128;
/// The element that holds a drop's reason. The codes of the status have few of ours.
const APPLICATION_DESCRIPTION: u16 = 94;
/// With this bit and this enterprise, an element is about the other end, as in RFC 5103.
const REVERSE: u16 = 0x8000;
const REVERSE_ENTERPRISE: u16 = 29_305;
/// A VXLAN identifier, as `layer2SegmentId` marks it.
const VXLAN_SEGMENT: u64 = 1 << 56;

pub(crate) struct Ipfix {
    socket: UdpSocket,
    collector: SocketAddr,
    flows: usize,
    /// By observation domain, the records sent so far.
    sent: BTreeMap<u32, u32>,
    log: Log,
}

/// A record's information elements, each with its number.
fn elements(header: &Header, flow: &ExportedFlow) -> Vec<(u16, Vec<u8>)> {
    let (key, traffic) = (&flow.fields.key, flow.traffic);
    let number = |value: u64, length: usize| value.to_be_bytes()[8 - length..].to_vec();
    let field = |field, length| number(flow.fields.get(field) as u64, length);
    let address = |field| match key.address(field) {
        IpAddr::V4(it) => it.octets().to_vec(),
        IpAddr::V6(it) => it.octets().to_vec(),
    };
    let known = header.scope.key.union(&header.scope.filter.as_key().0);
    let prefix = |field| number(known.length(field, key).into(), 1);
    let [src, dst, src_length, dst_length] = if key.is_ipv6() {
        [27, 28, 29, 30]
    } else {
        [8, 12, 9, 13]
    };
    let vni = key.get(Field::Vni) as u64;
    let mut elements = vec![
        (src, address(Field::Src)),
        (dst, address(Field::Dst)),
        (src_length, prefix(Field::Src)),
        (dst_length, prefix(Field::Dst)),
        (4, field(Field::Proto, 1)),
        (7, field(Field::Sport, 2)),
        (11, field(Field::Dport, 2)),
        (58, field(Field::Vlan, 2)),
        (10, field(Field::Port, 4)),
        (351, number(vni | (u64::from(vni > 0) * VXLAN_SEGMENT), 8)),
        (1, number(traffic.bytes, 8)),
        (2, number(traffic.packets, 8)),
        (152, number(header.start_ns / 1_000_000, 8)),
        (153, number(header.end_ns / 1_000_000, 8)),
        // IANA defines element 1 as IP bytes. It has the same frame bytes for those who rely on it.
        (352, number(traffic.bytes, 8)),
    ];
    if header.scope.at == Point::Drop {
        elements.extend([
            (424, number(traffic.bytes, 8)),
            (133, number(traffic.packets, 8)),
            (FORWARDING_STATUS, vec![DROPPED]),
        ]);
    }
    for (kept, value) in &flow.named.0 {
        elements.push(match kept {
            Field::EthSrc => (56, field(*kept, 6)),
            Field::EthDst => (80, field(*kept, 6)),
            Field::EthType => (256, field(*kept, 2)),
            Field::TcpFlags => (6, field(*kept, 2)),
            Field::Dscp => (195, field(*kept, 1)),
            Field::OutPort => (14, field(*kept, 4)),
            Field::Reason => (APPLICATION_DESCRIPTION, text(value)),
            Field::Vm => (STATION_NAME, text(value)),
            Field::ToVm => (REVERSE | STATION_NAME, text(value)),
            Field::Network => (VRF_NAME, text(value)),
            Field::Project => (USER_NAME, text(value)),
            _ => continue,
        });
    }
    elements
}

/// A string of variable length: its length in one byte, and as much of it as that allows.
fn text(value: &Value) -> Vec<u8> {
    let mut text = value.to_string();
    while text.len() > MAX_TEXT {
        text.pop();
    }
    [&[text.len() as u8], text.as_bytes()].concat()
}

/// An element's part of a template.
fn specifier(number: u16, value: &[u8]) -> Vec<u16> {
    let is_text =
        [STATION_NAME, VRF_NAME, USER_NAME, APPLICATION_DESCRIPTION].contains(&(number & !REVERSE));
    let mut words = vec![
        number,
        if is_text {
            u16::MAX
        } else {
            value.len() as u16
        },
    ];
    if number & REVERSE != 0 {
        words.extend([0, REVERSE_ENTERPRISE]);
    }
    words
}

/// A set or a message: its id or version, its whole length, and its body.
fn framed(number: u16, body: &[u8]) -> Vec<u8> {
    [
        &number.to_be_bytes(),
        &(body.len() as u16 + 4).to_be_bytes(),
        body,
    ]
    .concat()
}

impl Ipfix {
    pub fn new(address: &str, flows: usize) -> Result<Self, String> {
        let found =
            (address.to_socket_addrs().ok()).or_else(|| (address, UDP_PORT).to_socket_addrs().ok());
        let collector = found
            .and_then(|mut it| it.next())
            .filter(|it| it.port() != 0);
        let collector = collector
            .ok_or_else(|| format!("--ipfix: {address:?} is not a host, or a host and a port"))?;
        let any: IpAddr = if collector.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        Ok(Self {
            socket: UdpSocket::bind((any, 0)).map_err(|error| format!("--ipfix: {error}"))?,
            collector,
            flows,
            sent: BTreeMap::new(),
            log: Log::default(),
        })
    }

    /// Every datagram has its template, so a collector can start at any time.
    pub fn export(&mut self, epoch: &Snapshot) {
        let (header, monitor) = (&epoch.header, &epoch.header.identity.monitor);
        let mut flows = match largest_flows(epoch, self.flows) {
            Ok(flows) => flows,
            Err(cause) => {
                return self.log.say(format!(
                    "warning: no IPFIX for monitor {monitor:?}: {cause}"
                ));
            }
        };
        flows.sort_by_key(|flow| flow.fields.key.is_ipv6());
        let each = match header.scope.key.has_slots() || header.scope.at == Point::Drop {
            true => RECORDS_WITH_MORE_FIELDS,
            false => RECORDS_PER_DATAGRAM,
        };
        let domain = crc32fast::hash(monitor.as_bytes());
        let sent = self.sent.entry(domain).or_default();
        for flows in flows
            .chunk_by(|a, b| a.fields.key.is_ipv6() == b.fields.key.is_ipv6())
            .flat_map(|same_version| same_version.chunks(each))
        {
            let records = Vec::from_iter(flows.iter().map(|flow| elements(header, flow)));
            let id = IPV4_TEMPLATE + u16::from(flows[0].fields.key.is_ipv6());
            let fields = records[0]
                .iter()
                .flat_map(|(number, value)| specifier(*number, value));
            let template = [id, records[0].len() as u16]
                .into_iter()
                .chain(fields)
                .flat_map(u16::to_be_bytes);
            let body = [
                [(now_ns() / 1_000_000_000) as u32, *sent, domain]
                    .map(u32::to_be_bytes)
                    .concat(),
                framed(TEMPLATE_SET, &Vec::from_iter(template)),
                framed(
                    id,
                    &Vec::from_iter(records.into_iter().flatten().flat_map(|(_, value)| value)),
                ),
            ];
            *sent = sent.wrapping_add(flows.len() as u32);
            if self
                .socket
                .send_to(&framed(VERSION, &body.concat()), self.collector)
                .is_err()
            {
                Loss::Datagrams.add(1);
            }
        }
    }
}
