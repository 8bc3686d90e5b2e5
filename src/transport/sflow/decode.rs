//! Reads any agent's datagrams. Unknown records are skipped by their length.

use std::net::IpAddr;

use super::flow_sample::FlowSample;
use super::xdr::Xdr;
use super::{
    COUNTERS_SAMPLE, EXPANDED_FLOW_SAMPLE, FLOW_SAMPLE, FORMAT_BITS, IPV4, IPV6, MAX_NAME, Port,
    REPORT_FORMAT, REPORT_MAGIC, Report, VERSION,
};

const UNKNOWN_ADDRESS: u32 = 0;

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Datagram<'a> {
    pub agent: Option<IpAddr>,
    pub sub_agent: u32,
    pub number: u32,
    pub uptime_ms: u32,
    pub samples: Vec<FlowSample<'a>>,
    /// Whether a sample's frame was said to be shorter than the IP packet in it.
    pub has_short_lengths: bool,
    /// If one of our switches sent it.
    pub report: Option<Report>,
    pub ports: Vec<Port<&'a [u8]>>,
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
                FLOW_SAMPLE | EXPANDED_FLOW_SAMPLE => {
                    let sample = FlowSample::decode(body, format == EXPANDED_FLOW_SAMPLE)?;
                    datagram.samples.extend(sample);
                }
                COUNTERS_SAMPLE => datagram.counters(body)?,
                _ => {}
            }
            Some(())
        })?;
        // Our switches know the length, and the sender of a packet could lie in its IP header.
        if datagram.report.is_none() {
            for sample in &mut datagram.samples {
                datagram.has_short_lengths |= sample.mend_length();
            }
        }
        Some(datagram)
    }

    /// What the agent is called: its own address if it has one, and else where it sent `from`.
    pub fn sender(&self, from: IpAddr) -> IpAddr {
        self.agent.filter(|it| !it.is_unspecified()).unwrap_or(from)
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
