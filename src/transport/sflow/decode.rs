//! Reads any agent's datagrams. Every read is checked, and unknown records are skipped by their length.

use std::net::IpAddr;

use super::{
    COUNTERS_SAMPLE, ETHERNET, EXPANDED_FLOW_SAMPLE, FCS, FLOW_SAMPLE, FORMAT_BITS, IPV4, IPV6,
    MAX_NAME, Port, Progress, REPORT_FORMAT, REPORT_MAGIC, Report, SAMPLED_HEADER, VERSION,
};
use crate::packet::{FlowKey, Link, has_ports};
use crate::sketch::Traffic;

const UNKNOWN_ADDRESS: u32 = 0;
// Formats of flow records, for agents that cannot give a header.
const SAMPLED_ETHERNET: u32 = 2;
const SAMPLED_IPV4: u32 = 3;
const SAMPLED_IPV6: u32 = 4;
// Protocols of headers.
const IPV4_HEADER: u32 = 11;
const IPV6_HEADER: u32 = 12;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Datagram<'a> {
    pub agent: Option<IpAddr>,
    pub sub_agent: u32,
    pub number: u32,
    pub uptime_ms: u32,
    pub samples: Vec<FlowSample<'a>>,
    /// If one of our switches sent it.
    pub report: Option<Report>,
    pub ports: Vec<Port<&'a [u8]>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct FlowSample<'a> {
    pub number: u32,
    /// Its type and its index.
    pub source: [u32; 2],
    /// At least 1.
    pub rate: u32,
    pub drops: u32,
    pub input: u32,
    /// Without the FCS.
    pub length: u32,
    pub contents: Contents<'a>,
}

impl FlowSample<'_> {
    #[inline]
    pub fn weight(&self) -> Traffic {
        Traffic::frame(self.length).times(self.rate.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Contents<'a> {
    Header(&'a [u8], Link),
    Key(FlowKey),
    Unknown,
}

struct Xdr<'a>(&'a [u8]);

impl<'a> Xdr<'a> {
    #[inline]
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let bytes;
        (bytes, self.0) = self.0.split_first_chunk()?;
        Some(*bytes)
    }

    #[inline]
    fn word(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    fn hyper(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// Some agents leave the last padding out.
    #[inline]
    fn opaque(&mut self) -> Option<&'a [u8]> {
        let length = self.word()? as usize;
        let bytes = self.0.get(..length)?;
        self.0 = self.0.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(bytes)
    }

    /// Gives the format and the body of each record of a list. Each takes bytes, so a false count ends.
    #[inline]
    fn records(&mut self, mut each: impl FnMut(u32, Xdr<'a>) -> Option<()>) -> Option<()> {
        (0..self.word()?).try_for_each(|_| each(self.word()?, Xdr(self.opaque()?)))
    }

    fn progress(&mut self) -> Option<Progress> {
        Some(Progress::from_words([
            self.hyper()?,
            self.hyper()?,
            self.hyper()?,
            self.hyper()?,
        ]))
    }
}

impl<'a> Datagram<'a> {
    /// `None` if any part that we read is malformed.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let mut xdr = Xdr(bytes);
        xdr.word().filter(|&version| version == VERSION)?;
        let mut datagram = Self {
            agent: match xdr.word()? {
                UNKNOWN_ADDRESS => None,
                IPV4 => Some(xdr.array::<4>()?.into()),
                IPV6 => Some(xdr.array::<16>()?.into()),
                _ => return None,
            },
            sub_agent: xdr.word()?,
            number: xdr.word()?,
            uptime_ms: xdr.word()?,
            samples: Vec::with_capacity(12),
            ..Self::default()
        };
        xdr.records(|format, body| {
            match format {
                FLOW_SAMPLE => datagram.samples.push(flow_sample(body, false)?),
                EXPANDED_FLOW_SAMPLE => datagram.samples.push(flow_sample(body, true)?),
                COUNTERS_SAMPLE => datagram.counters(body)?,
                _ => {}
            }
            Some(())
        })?;
        Some(datagram)
    }

    fn counters(&mut self, mut xdr: Xdr<'a>) -> Option<()> {
        let _number_and_source = xdr.hyper()?;
        xdr.records(|format, mut body| {
            let (enterprise, format) = (format >> FORMAT_BITS, format % (1 << FORMAT_BITS));
            if enterprise == 0 || format != REPORT_FORMAT || body.word() != Some(REPORT_MAGIC) {
                return Some(());
            }
            self.report = Some(Report {
                is_last: body.word()? & 1 == 1,
                run: body.hyper()?,
                epoch_start_ns: body.hyper()?,
                epoch_length_ns: body.hyper()?,
                rate: body.word()?,
                longest_frame: body.word()?,
                at_epoch_start: body.progress()?,
                before: body.progress()?,
                after: body.progress()?,
            });
            for _ in 0..body.word()? {
                self.ports.push(Port {
                    ifindex: body.word()?,
                    id: body.word()?,
                    name: body.opaque().filter(|it| it.len() <= MAX_NAME)?,
                });
            }
            Some(())
        })
    }
}

#[inline]
fn flow_sample(mut xdr: Xdr<'_>, expanded: bool) -> Option<FlowSample<'_>> {
    // A type and a value have a word each, or share one.
    let typed = |xdr: &mut Xdr<'_>, value_bits: u32| match xdr.word()? {
        first if expanded => Some([first, xdr.word()?]),
        both => Some([both >> value_bits, both % (1 << value_bits)]),
    };
    let (number, source) = (xdr.word()?, typed(&mut xdr, 24)?);
    let (rate, _pool, drops) = (xdr.word().filter(|&it| it > 0)?, xdr.word()?, xdr.word()?);
    let ([_, input], _output) = (typed(&mut xdr, 30)?, typed(&mut xdr, 30)?);
    let (mut contents, mut frame_length, mut ip_length) = (Contents::Unknown, None, 0);
    xdr.records(|format, mut body| {
        match format {
            SAMPLED_HEADER => {
                let (protocol, length, _stripped) = (body.word()?, body.word()?, body.word()?);
                let header = body.opaque()?;
                frame_length =
                    Some(length.saturating_sub(if protocol == ETHERNET { FCS } else { 0 }));
                match protocol {
                    ETHERNET => contents = Contents::Header(header, Link::Ethernet),
                    IPV4_HEADER | IPV6_HEADER => contents = Contents::Header(header, Link::RawIp),
                    _ => {}
                }
            }
            SAMPLED_ETHERNET => {
                frame_length = frame_length.or(Some(body.word()?.saturating_sub(FCS)))
            }
            SAMPLED_IPV4 | SAMPLED_IPV6 if contents == Contents::Unknown => {
                ip_length = body.word()?;
                contents = Contents::Key(key(body, format == SAMPLED_IPV6)?);
            }
            _ => {}
        }
        Some(())
    })?;
    Some(FlowSample {
        number,
        source,
        rate,
        drops,
        input,
        length: frame_length.unwrap_or(ip_length),
        contents,
    })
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
