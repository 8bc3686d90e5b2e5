//! Reads a flow sample. Whichever records describe a packet, it gets the same length and key.

use super::xdr::Xdr;
use super::{ETHERNET, FCS, SAMPLED_HEADER};
use crate::packet::{Field, Fields, FlowKey, Link, Parsed, declared_length, has_ports, parse_any};
use crate::sketch::Traffic;

// Formats of flow records, for agents that cannot give a header.
const SAMPLED_ETHERNET: u32 = 2;
const SAMPLED_IPV4: u32 = 3;
const SAMPLED_IPV6: u32 = 4;
// Formats of records about what the switch took off a packet, or put on.
const EXTENDED_SWITCH: u32 = 1001;
const VNI_EGRESS: u32 = 1029;
const VNI_INGRESS: u32 = 1030;
// Protocols of headers.
const IPV4_HEADER: u32 = 11;
const IPV6_HEADER: u32 = 12;
/// The type of a data source that is a port, and the format of an interface that is one.
const IFINDEX: u32 = 0;
const SEVERAL_PORTS: u32 = 2;

const ETHERNET_HEADER: u32 = 14;
/// Without the FCS.
const MIN_FRAME: u32 = 60;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FlowSample<'a> {
    pub number: u32,
    /// Its type and its index.
    pub source: [u32; 2],
    /// At least 1.
    pub rate: u32,
    /// The packets that its source could have sampled so far.
    pub pool: u32,
    pub drops: u32,
    /// 0 if it is not known.
    pub input: u32,
    /// Whether a port sampled it on its way out.
    pub is_egress: bool,
    /// For the reader to set, if its packet counts through another port's samples.
    pub is_copy: bool,
    /// As an Ethernet frame, without the FCS.
    pub length: u32,
    pub contents: Contents<'a>,
    /// From extended records, or else 0.
    pub vlan: u32,
    pub vni: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Contents<'a> {
    Header(&'a [u8], Link),
    Key(FlowKey),
    Unknown,
}

/// The lengths that a sample's records give, the most trusted first.
#[derive(Default)]
struct Lengths {
    frame: Option<u32>,
    from_ip: Option<u32>,
}

fn frame_around(ip_length: u32) -> u32 {
    ip_length.saturating_add(ETHERNET_HEADER).max(MIN_FRAME)
}

impl<'a> FlowSample<'a> {
    /// `None` if it is malformed. `Some(None)` if it is not of a packet, but of a transaction, say.
    #[inline]
    pub(super) fn decode(mut xdr: Xdr<'a>, expanded: bool) -> Option<Option<Self>> {
        // A type and a value have a word each, or share one.
        let typed = |xdr: &mut Xdr<'_>, value_bits: u32| match xdr.word()? {
            first if expanded => Some([first, xdr.word()?]),
            both => Some([both >> value_bits, both % (1 << value_bits)]),
        };
        let (number, source) = (xdr.word()?, typed(&mut xdr, 24)?);
        let (rate, pool, drops) = (xdr.word().filter(|&it| it > 0)?, xdr.word()?, xdr.word()?);
        let ([_, input], output) = (typed(&mut xdr, 30)?, typed(&mut xdr, 30)?);
        let is_another_port = matches!(source, [IFINDEX, port] if port != 0 && port != input);
        let mut sample = Self {
            number,
            source,
            rate,
            pool,
            drops,
            input,
            is_egress: is_another_port && (output == source || output[0] == SEVERAL_PORTS),
            is_copy: false,
            length: 0,
            contents: Contents::Unknown,
            vlan: 0,
            vni: 0,
        };
        let mut lengths = Lengths::default();
        xdr.records(|format, body| sample.add_record(format, body, &mut lengths))?;
        Some((lengths.frame.or(lengths.from_ip)).map(|length| Self { length, ..sample }))
    }

    #[inline]
    fn add_record(&mut self, format: u32, mut body: Xdr<'a>, lengths: &mut Lengths) -> Option<()> {
        match format {
            SAMPLED_HEADER => {
                let (protocol, length, stripped) = (body.word()?, body.word()?, body.word()?);
                let (header, without_fcs) = (body.opaque()?, length.saturating_sub(FCS));
                match protocol {
                    ETHERNET => {
                        self.contents = Contents::Header(header, Link::Ethernet);
                        // An agent that says it stripped nothing may have counted no FCS.
                        let least = if stripped == 0 {
                            length.min(MIN_FRAME)
                        } else {
                            0
                        };
                        lengths.frame = Some(without_fcs.max(least));
                    }
                    IPV4_HEADER | IPV6_HEADER => {
                        self.contents = Contents::Header(header, Link::RawIp);
                        match stripped >= ETHERNET_HEADER + FCS {
                            true => lengths.frame = Some(without_fcs),
                            false => {
                                lengths.from_ip =
                                    Some(frame_around(length.saturating_sub(stripped)))
                            }
                        }
                    }
                    _ => lengths.frame = Some(length),
                }
            }
            SAMPLED_ETHERNET => {
                lengths.frame = lengths.frame.or(Some(body.word()?.saturating_sub(FCS)))
            }
            SAMPLED_IPV4 | SAMPLED_IPV6 if self.contents == Contents::Unknown => {
                lengths.from_ip = Some(frame_around(body.word()?));
                self.contents = Contents::Key(key(body, format == SAMPLED_IPV6)?);
            }
            // An unknown VLAN is all ones.
            EXTENDED_SWITCH => self.vlan = body.word().filter(|&it| it < 0xfff).unwrap_or(0),
            VNI_INGRESS => self.vni = body.word().filter(|&it| it > 0).unwrap_or(self.vni),
            VNI_EGRESS if self.vni == 0 => self.vni = body.word().unwrap_or(0),
            _ => {}
        }
        Some(())
    }

    /// Makes the frame at least as long as its IP header says. Returns whether it lacked more than
    /// an FCS that the agent did not count.
    pub(super) fn mend_length(&mut self) -> bool {
        let least = match self.contents {
            Contents::Header(header, Link::RawIp) => {
                declared_length(header, Link::RawIp).map(frame_around)
            }
            Contents::Header(header, link) => declared_length(header, link),
            Contents::Key(_) | Contents::Unknown => None,
        };
        let lacking = least.unwrap_or(0).saturating_sub(self.length);
        self.length += lacking;
        lacking > FCS
    }

    #[inline]
    pub fn weight(&self) -> Traffic {
        Traffic::frame(self.length).times(self.rate.into())
    }

    /// With `inner`, that of the packet in a tunnel. What the header says goes before any other record.
    #[inline]
    pub fn key(&self, inner: bool) -> Option<FlowKey> {
        let key = match self.contents {
            Contents::Header(header, link) if inner => parse_any(header, link, true)?,
            Contents::Header(header, link) => FlowKey::parse(header, link)?,
            Contents::Key(key) => key,
            Contents::Unknown => return None,
        };
        Some(self.with_extended_records(key, inner))
    }

    /// The same with all fields, and for any frame.
    pub fn fields(&self, inner: bool) -> Option<Fields> {
        let mut fields = match self.contents {
            Contents::Header(header, link) => *Parsed::of(header, link, inner).keyed(inner),
            Contents::Key(key) => key.into(),
            Contents::Unknown => return None,
        };
        fields.key = self.with_extended_records(fields.key, inner);
        Some(fields)
    }

    #[inline]
    fn with_extended_records(&self, mut key: FlowKey, inner: bool) -> FlowKey {
        if key.get(Field::Vni) == 0 {
            if key.get(Field::Vlan) == 0 {
                key = key.with(Field::Vlan, self.vlan.into());
            }
            if inner {
                key = key.with(Field::Vni, self.vni.into());
            }
        }
        key
    }
}

fn key(mut xdr: Xdr<'_>, is_ipv6: bool) -> Option<FlowKey> {
    let proto = xdr.word()? as u8;
    let ports = |xdr: &mut Xdr<'_>| {
        let ports = xdr.word()? << 16 | xdr.word()? & 0xffff;
        Some(if has_ports(proto) { ports } else { 0 })
    };
    Some(if is_ipv6 {
        let [src, dst] = [xdr.array()?, xdr.array()?].map(u128::from_be_bytes);
        FlowKey::ipv6(src, dst, proto, ports(&mut xdr)?)
    } else {
        FlowKey::ipv4(xdr.word()?, xdr.word()?, proto, ports(&mut xdr)?)
    })
}
