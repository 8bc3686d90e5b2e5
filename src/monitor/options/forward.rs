//! The options of forward mode, which only a switch takes.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use clap::{Args, value_parser};

use super::args::{Compress, Mode};
use super::{MonitorArgs, Options, Selection};
use crate::transport::samples::MAX_HEADER;
use crate::transport::sflow::{Addresses, EXAMPLE_ENTERPRISE, Mac, UDP_PORT};

/// The agent's and the collector's, both link-local.
const DEFAULT_IPV4: [Ipv4Addr; 2] = [Ipv4Addr::new(169, 254, 0, 1), Ipv4Addr::new(169, 254, 0, 2)];
const DEFAULT_IPV6: [Ipv6Addr; 2] = [
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 1),
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 2),
];
const DEFAULT_AGENT_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);
/// The switch cannot ask for the collector's address.
const BROADCAST: Mac = Mac([0xff; 6]);
const DEFAULT_HEADER: u32 = 128;

#[derive(Args, Default, PartialEq)]
pub(super) struct ForwardArgs {
    #[arg(long, value_name = "PORT", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    output_port: Option<String>,

    #[arg(long, value_name = "ADDRESS")]
    agent: Option<IpAddr>,

    #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = parse_collector)]
    collector: Option<SocketAddr>,

    #[arg(long, value_name = "MAC")]
    agent_mac: Option<Mac>,

    #[arg(long, value_name = "MAC")]
    collector_mac: Option<Mac>,

    #[arg(long, value_name = "NUMBER", value_parser = value_parser!(u32).range(1..1 << 20))]
    enterprise: Option<u32>,

    #[arg(long, value_name = "BYTES", value_parser = value_parser!(u32).range(64..=MAX_HEADER as i64))]
    header_bytes: Option<u32>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Forward {
    pub port: String,
    pub addresses: Addresses,
    pub enterprise: u32,
    pub header_bytes: usize,
}

/// An address, with sFlow's port unless it has another.
pub(crate) fn parse_socket_address(text: &str) -> Result<SocketAddr, &'static str> {
    let bare = text
        .parse()
        .map(|address| SocketAddr::new(address, UDP_PORT));
    (bare.or_else(|_| text.parse()))
        .or(Err("expected an IP address and perhaps a port, such as 192.0.2.1, 192.0.2.1:6343 or [::1]:6343"))
}

fn parse_collector(text: &str) -> Result<SocketAddr, &'static str> {
    let address = parse_socket_address(text)?;
    (address.port() != 0)
        .then_some(address)
        .ok_or("a collector's port cannot be 0")
}

impl ForwardArgs {
    pub fn options(self, selection: &Selection, args: &MonitorArgs) -> Result<Options, String> {
        if args.mode != Mode::Forward {
            return match self == Self::default() {
                true => Options::new(selection, args),
                false => Err(
                    "--output-port and the options of its datagrams need --mode forward".to_owned(),
                ),
            };
        }
        if args.tenants {
            return Err("--tenants needs --mode inline, sampled or daemon".to_owned());
        }
        if let Some(at) = args.at.filter(|at| !at.is_receive()) {
            return Err(format!(
                "--at {} {}",
                at.name(),
                super::NEEDS_ITS_OWN_SKETCHES
            ));
        }
        let for_the_vnf = [
            ("--key", selection.key.is_some()),
            ("--distinct", selection.distinct.is_some()),
            ("--filter", selection.filter.is_some()),
            ("--inner", args.inner),
            ("--sketch", !args.sketch.is_empty()),
            ("--memory", args.memory.is_some()),
            ("--heavy-only or --heavy-part", args.shapes_elastic()),
            ("--snapshot-size", args.snapshot_size.is_some()),
            ("--compress", args.compress != Compress::default()),
            ("--half-life", args.half_life.is_some()),
            ("--history", args.history.is_some()),
            ("--seed", args.seed.is_some()),
        ];
        if let Some((option, _)) = for_the_vnf.iter().find(|it| it.1) {
            return Err(format!(
                "in --mode forward the switch keeps no sketch, so {option} is for \"ovs-sketch vnf\" or its queries"
            ));
        }
        let sampled = MonitorArgs {
            mode: Mode::Sampled,
            ..args.clone()
        };
        Ok(Options {
            forward: Some(self.checked()?),
            sketches: Vec::new(),
            history: 1,
            ..Options::new(selection, &sampled)?
        })
    }

    fn checked(self) -> Result<Forward, String> {
        let [agent, collector] = match self.agent.or(self.collector.map(|it| it.ip())) {
            Some(IpAddr::V6(_)) => DEFAULT_IPV6.map(IpAddr::from),
            _ => DEFAULT_IPV4.map(IpAddr::from),
        };
        let addresses = Addresses {
            agent: self.agent.unwrap_or(agent),
            collector: self.collector.unwrap_or((collector, UDP_PORT).into()),
            agent_mac: self.agent_mac.unwrap_or(DEFAULT_AGENT_MAC),
            collector_mac: self.collector_mac.unwrap_or(BROADCAST),
        };
        if addresses.agent.is_ipv4() != addresses.collector.is_ipv4() {
            return Err("--agent and --collector must be of one IP version".to_owned());
        }
        Ok(Forward {
            port: (self.output_port)
                .ok_or("--mode forward needs --output-port, the name of an interface")?,
            addresses,
            enterprise: self.enterprise.unwrap_or(EXAMPLE_ENTERPRISE),
            header_bytes: self.header_bytes.unwrap_or(DEFAULT_HEADER) as usize,
        })
    }
}

impl fmt::Display for Forward {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Addresses {
            agent,
            collector,
            agent_mac,
            collector_mac,
        } = self.addresses;
        write!(
            f,
            "--output-port {} --agent {agent} --collector {collector} --agent-mac {agent_mac} \
             --collector-mac {collector_mac} --enterprise {} --header-bytes {}",
            shlex::try_quote(&self.port).unwrap_or_default(),
            self.enterprise,
            self.header_bytes
        )
    }
}
