//! Packs one sub-agent's samples into datagrams.

use std::net::IpAddr;
use std::sync::Arc;

use super::{
    Addresses, COUNTERS_SAMPLE, ETHERNET, FCS, FLOW_SAMPLE, FORMAT_BITS, IPV4, IPV6, MAX_NAME,
    Port, REPORT_FORMAT, REPORT_MAGIC, Report, SAMPLED_HEADER, VERSION,
};
use crate::transport::samples::Sample;

/// The least that IPv4 promises. It has room for one sample.
pub(crate) const MIN_MTU: usize = 576;
/// A port's jumbo frames may not reach the collector, or fit its buffer.
const MAX_MTU: usize = 1500;
/// The bytes of a datagram's header, less the agent's address; and of the report, less its ports.
const DATAGRAM_FIELDS: usize = 24;
const REPORT_FIELDS: usize = 168;
/// The bytes of a sample and of a port, less the header and the name.
const SAMPLE_FIELDS: usize = 64;
const PORT_FIELDS: usize = 12;
/// A data source that is a part of the device, and not one interface.
const PHYSICAL_ENTITY: u32 = 2 << 24;

#[derive(Clone, Copy)]
pub(crate) struct SubAgent {
    pub addresses: Addresses,
    /// Below 2²⁴ − 1.
    pub id: u32,
    pub enterprise: u32,
}

pub(crate) struct Encoder {
    sub_agent: SubAgent,
    /// The sequence numbers that were last used.
    datagram_number: u32,
    sample_number: u32,
    /// The open datagram.
    samples: Xdr,
    sample_count: u32,
    ports: Vec<Port<Arc<str>>>,
}

#[derive(Default)]
struct Xdr(Vec<u8>);

impl Xdr {
    fn words<const N: usize>(&mut self, words: [u32; N]) {
        self.0
            .extend_from_slice(words.map(u32::to_be_bytes).as_flattened());
    }

    fn hypers<const N: usize>(&mut self, hypers: [u64; N]) {
        self.0
            .extend_from_slice(hypers.map(u64::to_be_bytes).as_flattened());
    }

    fn opaque(&mut self, bytes: &[u8]) {
        self.words([bytes.len() as u32]);
        self.0.extend_from_slice(bytes);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
    }

    /// Writes a structure behind its format and its length.
    fn record(&mut self, format: u32, write: impl FnOnce(&mut Self)) {
        self.words([format, 0]);
        let start = self.0.len();
        write(self);
        let length = (self.0.len() - start) as u32;
        self.0[start - 4..start].copy_from_slice(&length.to_be_bytes());
    }
}

fn name_of(port: &Port<Arc<str>>) -> &[u8] {
    &port.name.as_bytes()[..port.name.len().min(MAX_NAME)]
}

fn size_of_port(port: &Port<Arc<str>>) -> usize {
    PORT_FIELDS + name_of(port).len().next_multiple_of(4)
}

impl Encoder {
    pub fn new(sub_agent: SubAgent) -> Self {
        Self {
            sub_agent,
            datagram_number: 0,
            sample_number: 0,
            samples: Xdr::default(),
            sample_count: 0,
            ports: Vec::new(),
        }
    }

    /// Those of the open datagram.
    pub fn samples(&self) -> u32 {
        self.sample_count
    }

    fn source(&self) -> u32 {
        PHYSICAL_ENTITY | (self.sub_agent.id + 1)
    }

    /// Adds a sample, unless it needs a new datagram. A first one is cut to fit.
    pub fn add(
        &mut self,
        sample: &Sample<'_>,
        drops: u64,
        mtu: usize,
        describe: impl FnOnce(u32) -> Port<Arc<str>>,
    ) -> bool {
        let known = self.ports.iter().find(|it| it.id == sample.port);
        let (ifindex, new) = match known {
            Some(port) => (port.ifindex, None),
            None => {
                let port = describe(sample.port);
                (port.ifindex, Some(port))
            }
        };
        let addresses = &self.sub_agent.addresses;
        let used = addresses.overhead()
            + if addresses.agent.is_ipv4() { 4 } else { 16 }
            + (DATAGRAM_FIELDS + REPORT_FIELDS + SAMPLE_FIELDS)
            + self
                .ports
                .iter()
                .chain(&new)
                .map(size_of_port)
                .sum::<usize>()
            + self.samples.0.len();
        let mtu = mtu.clamp(MIN_MTU, MAX_MTU) / 4 * 4;
        let is_ambiguous = new.is_some() && self.ports.iter().any(|it| it.ifindex == ifindex);
        if self.sample_count > 0 && (is_ambiguous || used + sample.header.len() > mtu) {
            return false;
        }
        self.ports.extend(new);
        self.sample_count += 1;
        self.sample_number = self.sample_number.wrapping_add(1);
        let (number, source, pool) = (
            self.sample_number,
            self.source(),
            sample.total.packets as u32,
        );
        self.samples.record(FLOW_SAMPLE, |out| {
            // The output port is not known yet. One record follows.
            out.words([
                number,
                source,
                sample.rate,
                pool,
                drops as u32,
                ifindex,
                0,
                1,
            ]);
            out.record(SAMPLED_HEADER, |out| {
                out.words([ETHERNET, sample.length.saturating_add(FCS), FCS]);
                out.opaque(&sample.header[..sample.header.len().min(mtu - used)]);
            });
        });
        true
    }

    /// Ends the open datagram, and returns its frame.
    pub fn finish(&mut self, uptime_ms: u32, report: &Report) -> Vec<u8> {
        self.datagram_number = self.datagram_number.wrapping_add(1);
        let mut out = Xdr(Vec::with_capacity(MAX_MTU));
        let SubAgent {
            addresses,
            id,
            enterprise,
        } = self.sub_agent;
        out.words([
            VERSION,
            if addresses.agent.is_ipv4() {
                IPV4
            } else {
                IPV6
            },
        ]);
        match addresses.agent {
            IpAddr::V4(address) => out.0.extend(address.octets()),
            IpAddr::V6(address) => out.0.extend(address.octets()),
        }
        out.words([id, self.datagram_number, uptime_ms, self.sample_count + 1]);
        out.0.append(&mut self.samples.0);
        // Collectors skip a counter record that they do not know, but some give up at such a sample.
        out.record(COUNTERS_SAMPLE, |out| {
            out.words([self.datagram_number, self.source(), 1]);
            out.record(enterprise << FORMAT_BITS | REPORT_FORMAT, |out| {
                out.words([REPORT_MAGIC, report.is_last.into()]);
                out.hypers([report.run, report.epoch_start_ns, report.epoch_length_ns]);
                out.words([report.rate, report.longest_frame]);
                for progress in [report.at_epoch_start, report.before, report.after] {
                    out.hypers(progress.words());
                }
                out.words([self.ports.len() as u32]);
                for port in &self.ports {
                    out.words([port.ifindex, port.id]);
                    out.opaque(name_of(port));
                }
            });
        });
        self.sample_count = 0;
        self.ports.clear();
        addresses.frame(&out.0)
    }
}
