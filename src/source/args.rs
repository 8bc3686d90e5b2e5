//! The options that say what to read.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::{Args, ValueEnum};

use super::cache::Cache;
use crate::monitor::{MonitorArgs, Selection, parse_duration};
use crate::packet::{Filter, NamedTunnel};
use crate::store::nats::{self, NatsArgs};
use crate::store::period::Period;
use crate::store::{Detail, HostArgs};

// What to read, and how to count the captures among it.
#[derive(Args, Clone, Default)]
pub(crate) struct SourceArgs {
    /// A capture (pcap or pcapng; plain, gzip, zstd or lz4), a folder of captures, a snapshot file, a store (a directory or nats://HOST), or - for standard input
    #[arg(value_name = "SOURCE", required_unless_present = "live")]
    pub sources: Vec<PathBuf>,

    #[command(flatten)]
    pub live: LiveArgs,

    #[command(flatten)]
    pub selection: Selection,

    #[command(flatten)]
    pub period: Period,

    #[command(flatten)]
    pub hosts: HostArgs,

    #[command(flatten)]
    pub monitor: MonitorArgs,

    #[command(flatten)]
    pub packets: PacketArgs,

    #[command(flatten)]
    pub nats: NatsArgs,

    #[arg(skip)]
    pub read_options: ReadOptions,

    #[arg(skip)]
    pub cache: Arc<Cache>,
}

#[derive(Args, Clone, Default)]
pub(crate) struct LiveArgs {
    /// Count a live interface, such as a mirror port, until --duration has passed or Ctrl-C
    #[arg(long, value_name = "NAME", group = "live", conflicts_with_all = ["sources", "since", "until"])]
    pub interface: Option<String>,

    /// The same for what these interfaces receive, counted in the kernel with eBPF at far less cost
    #[arg(
        long,
        value_name = "NAME[,NAME]",
        value_delimiter = ',',
        group = "live",
        conflicts_with_all = ["sources", "since", "until", "direction", "tunnel"]
    )]
    pub attach: Vec<String>,

    /// How long to count --interface or --attach
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "live", conflicts_with = "sources")]
    pub duration: Option<Duration>,
}

impl LiveArgs {
    pub(super) fn first_name(&self) -> Option<&String> {
        self.interface.as_ref().or(self.attach.first())
    }
}

// How the packets of captures are read.
#[derive(Args, Clone, Default)]
pub(crate) struct PacketArgs {
    /// In a capture of all interfaces: only the packets that the host received, or that it sent
    #[arg(long, conflicts_with = "interface")]
    pub direction: Option<Direction>,

    /// With --inner: a tunnel on another UDP port than its usual one, as in vxlan=4791
    #[arg(
        long,
        value_name = "KIND=PORT",
        value_delimiter = ',',
        requires = "inner"
    )]
    pub tunnel: Vec<NamedTunnel>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Direction {
    In,
    Out,
}

impl SourceArgs {
    /// The name that is put before warnings about all sources together.
    pub(super) fn first_name(&self) -> &Path {
        match self.live.first_name() {
            Some(interface) => Path::new(interface),
            None => &self.sources[0],
        }
    }

    /// As in `ovs-appctl`, a match may stand without `--filter`, unless a file has that name.
    pub fn take_bare_match(&mut self) -> Result<(), String> {
        let [_, .., last] = &self.sources[..] else {
            return Ok(());
        };
        let text = last.to_string_lossy();
        if self.selection.filter.is_none() && !last.exists() && !nats::is_url(last) {
            match text.parse::<Filter>() {
                Ok(filter) if !filter.matches_all() => {
                    self.selection.filter = Some(filter);
                    self.sources.pop();
                }
                Err(error) if text.contains('=') => {
                    return Err(format!("{text:?} is neither a file nor a match: {error}"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

/// How sources are read. The command sets these, not the user.
#[derive(Clone, Copy, Default)]
pub(crate) struct ReadOptions {
    /// No warnings and no progress bar.
    pub quiet: bool,
    pub deadline: Option<Instant>,
    /// Whether captures are cut into epochs even if no option asks for that.
    pub in_epochs: bool,
    pub detail: Detail,
    /// Whether a store may merge snapshots before it passes them on. For a timeline, it merges only
    /// those of one time.
    pub may_merge: bool,
}

impl ReadOptions {
    pub const QUIET: Self = Self {
        quiet: true,
        deadline: None,
        in_epochs: false,
        detail: Detail::Finest,
        may_merge: false,
    };

    pub fn is_overdue(&self) -> bool {
        self.deadline
            .is_some_and(|deadline| Instant::now() > deadline)
    }
}
