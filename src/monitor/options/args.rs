//! Monitor options as users write them.

use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, ValueEnum};

use super::values::{
    parse_budget, parse_epoch, parse_half_life, parse_memory, parse_snapshot_size, sketch_names,
};
use crate::packet::{Field, Filter, KeyMask, Point};
use crate::sketch::Compression;
use crate::snapshot::Seed;
use crate::snapshot::kinds::Kind;

// The options that monitors and queries share.
#[derive(Args, Clone, Debug, Default)]
pub(crate) struct Selection {
    /// The fields that make a flow: src, dst, proto, sport, dport, vlan, port, vni, eth_src,
    /// eth_dst, eth_type, tcp_flags, dscp; with --tenants, vm, to_vm, network, project; with --at drop,
    /// reason, out_port. Addresses take a prefix length: dst/24, or dst/24/64 for IPv4 and IPv6 [default: the five-tuple]
    #[arg(long, value_name = "FIELDS")]
    pub key: Option<KeyMask>,

    /// The fields whose distinct values spreaders counts for each key, as in --key dst --distinct src
    #[arg(long, value_name = "FIELDS")]
    pub distinct: Option<KeyMask>,

    /// Only packets that match, as in udp,sport=53,dst=10.0.0.0/8 or 'host=10.0.0.1,dport=80|443,!arp'
    #[arg(long, value_name = "MATCH")]
    pub filter: Option<Filter>,
}

impl Selection {
    /// The key and the peers of a `spreaders` question. Either, if not given, is the other's other end.
    pub fn pair(&self) -> (KeyMask, KeyMask) {
        let distinct = (self.distinct).unwrap_or(self.key.unwrap_or_default().counterpart());
        let key = self.key.unwrap_or(match distinct.has(Field::Src) {
            true => KeyMask::of(Field::Dst),
            false => KeyMask::of(Field::Src),
        });
        (key, distinct)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Mode {
    /// Count every packet
    #[default]
    Inline,
    /// Count the packets that Skipper picks
    Sampled,
    /// Send keys to "ovs-sketch daemon", and count what it cannot take on the fast path
    Daemon,
    /// In a switch: send Skipper's samples out of a port, to "ovs-sketch vnf"
    Forward,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum HeavyOnly {
    #[default]
    Never,
    /// While the thread's receive queues have a backlog
    Overload,
    Always,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum HeavyPart {
    /// As large as the memory allows
    #[default]
    Fixed,
    /// From a sixteenth of that, following the number of large flows
    Adaptive,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Compress {
    /// Add neighbouring counters
    #[default]
    Sum,
    /// Keep the larger: tighter bounds, but no summary or sizes
    Max,
}

impl From<Compress> for Compression {
    fn from(how: Compress) -> Self {
        match how {
            Compress::Sum => Self::Sum,
            Compress::Max => Self::Max,
        }
    }
}

// The options that only monitors have.
#[derive(Args, Clone, Debug, Default)]
#[command(next_help_heading = "Monitor options")]
pub(crate) struct MonitorArgs {
    /// Key the packet inside VXLAN, Geneve, GRE, ERSPAN, IP-in-IP or GTP-U
    #[arg(long)]
    pub inner: bool,

    /// In a switch: tell VMs and tenant networks apart, and count a packet once over many hosts
    #[arg(long, conflicts_with_all = ["inner", "transit"])]
    pub tenants: bool,

    /// Which of a switch's packets the monitor sees [default: receive]
    #[arg(long, value_name = "POINT", value_enum)]
    pub at: Option<Point>,

    /// Leave out all that these ports receive, because another measured switch has counted it
    #[arg(long, value_name = "PORTS", value_delimiter = ',', value_parser = NonEmptyStringValueParser::new())]
    pub transit: Vec<String>,

    /// How packets are counted
    #[arg(long, value_enum, default_value_t)]
    pub(super) mode: Mode,

    /// Sampling's error, as a share of all packets [default: 0.01]
    #[arg(long)]
    pub(super) epsilon: Option<f64>,

    /// The chance that sampling errs by more than that [default: 0.01]
    #[arg(long)]
    pub(super) delta: Option<f64>,

    /// In daemon mode: the flows that each thread's fast path knows by name [default: 1024]
    #[arg(long, value_name = "ENTRIES", value_parser = clap::value_parser!(u32).range(4..=65_536))]
    pub(super) fast_path: Option<u32>,

    /// In a switch, sample as much as it takes to stay within this share of each thread's cycles
    #[arg(long, value_name = "PERCENT", value_parser = parse_budget)]
    pub(super) budget: Option<f64>,

    /// The sketches to keep, or those of a snapshot to ask [default: elastic,priority]
    #[arg(long, value_name = "LIST", value_parser = sketch_names(), value_delimiter = ',')]
    pub sketch: Vec<&'static Kind>,

    /// Table memory for one thread and one epoch, from 4KiB to 256MiB [default: 4MiB; more with more sketches]
    #[arg(long, value_name = "SIZE", value_parser = parse_memory)]
    pub(super) memory: Option<usize>,

    /// When Elastic saves time by leaving out small flows
    #[arg(long, value_name = "WHEN", value_enum, default_value_t)]
    pub(super) heavy_only: HeavyOnly,

    /// The size of the part of Elastic that knows flows by name
    #[arg(long, value_name = "SIZING", value_enum, default_value_t)]
    pub(super) heavy_part: HeavyPart,

    /// Compress each epoch to at most this [default: in a switch's history, a tenth of --memory]
    #[arg(long, value_name = "SIZE", value_parser = parse_snapshot_size)]
    pub snapshot_size: Option<usize>,

    /// How counters are compressed
    #[arg(long, value_name = "HOW", value_enum, default_value_t)]
    pub compress: Compress,

    /// An epoch's length, from 10ms to 1h [default: 1s in a switch; a whole capture]
    #[arg(long, value_name = "DURATION", value_parser = parse_epoch)]
    pub epoch: Option<Duration>,

    /// Make top, flow, prefixes, drops and upcalls answer for all epochs, each counting half for
    /// every this much of its age
    #[arg(long, value_name = "DURATION", value_parser = parse_half_life)]
    pub half_life: Option<Duration>,

    /// How many epochs a switch keeps [default: 60]
    #[arg(long, value_name = "EPOCHS", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub(super) history: Option<u32>,

    /// A secret that decides the hash. Only snapshots with the same seed merge
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    #[arg(value_parser = |text: &str| Ok::<_, String>(Seed::from_text(text)))]
    pub seed: Option<Seed>,
}

impl MonitorArgs {
    /// Whether an option is given that can only apply while packets are counted.
    pub fn shapes_counting(&self) -> bool {
        self.mode != Mode::Inline
            || self.memory.is_some()
            || self.epoch.is_some()
            || !self.transit.is_empty()
            || self.shapes_elastic()
    }

    /// Whether an option is given that only Elastic has.
    pub fn shapes_elastic(&self) -> bool {
        self.heavy_only != HeavyOnly::Never || self.heavy_part != HeavyPart::Fixed
    }

    pub fn has_budget(&self) -> bool {
        self.budget.is_some()
    }
}
