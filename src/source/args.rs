//! The options that say what to read.

use std::path::PathBuf;
use std::time::Instant;

use clap::Args;

use super::live::LiveArgs;
use crate::monitor::{MonitorArgs, Selection};
use crate::packet::Filter;
use crate::store::HostArgs;
use crate::store::nats::{self, NatsArgs};
use crate::store::period::Period;

// What to read, and how to count the captures among it.
#[derive(Args, Clone, Default)]
pub(crate) struct SourceArgs {
    /// A capture (pcap or pcapng; plain, gzip, zstd or lz4), a snapshot file, a store (a directory or nats://HOST), or - for standard input
    #[arg(value_name = "SOURCE", required_unless_present = "interface")]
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
    pub nats: NatsArgs,

    #[arg(skip)]
    pub read_options: ReadOptions,
}

impl SourceArgs {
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

/// How sources are read, apart from what the user chose.
#[derive(Clone, Copy, Default)]
pub(crate) struct ReadOptions {
    /// No warnings and no progress bar.
    pub quiet: bool,
    pub deadline: Option<Instant>,
    /// Captures are cut into epochs in any case.
    pub in_epochs: bool,
}

impl ReadOptions {
    pub fn is_overdue(&self) -> bool {
        self.deadline.is_some_and(|it| Instant::now() > it)
    }
}
