//! `collector`: merges each epoch across a store's hosts.
//!
//! A collector sums the snapshots that come its way, adds that sum to the epoch's stored one unless
//! another collector has changed it meanwhile, and only then lets the snapshots go. The stored one
//! lists its parts. So collectors need not know of each other, and any may die at any point.

mod directory;
mod epoch;
mod merger;
mod nats;

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clap::Args;

use self::merger::Merger;
use super::follow::follow;
use super::outputs::{OutputArgs, Outputs};
use crate::monitor::{parse_duration, parse_snapshot_size};
use crate::source::query_runner::QueryRunner;
use crate::store::directory::Directory;
use crate::store::history::{CompactorThread, FolderHistory};
use crate::store::nats::{Address, NatsArgs, is_url};
use crate::store::{Author, Entry, Name, Retention, RetentionArgs};
use crate::sys::{Log, process};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Args)]
pub(crate) struct CollectorArgs {
    /// The store that the hosts write to: a directory, or nats://HOST
    #[arg(long, value_name = "DIR|URL")]
    store: PathBuf,

    #[command(flatten)]
    limits: RetentionArgs,

    /// Stop missing a host that has been silent for this long [default: 24h]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    forget_after: Option<Duration>,

    #[command(flatten)]
    merging: MergeArgs,

    #[command(flatten)]
    nats: NatsArgs,

    #[command(flatten)]
    outputs: OutputArgs,
}

#[derive(Args, Clone, Copy, Default)]
struct MergeArgs {
    /// Compress each merged epoch to at most this [default: 1MB, or twice its largest part]
    #[arg(long, value_name = "SIZE", value_parser = parse_snapshot_size)]
    snapshot_size: Option<usize>,

    /// No flow is on two hosts: keep the larger of their shared counters, for tighter bounds
    #[arg(long)]
    disjoint: bool,
}

/// A host's snapshot, which comes again unless it is settled.
struct Delivery<R> {
    entry: Entry,
    /// The encoded snapshot, or why it can never be read.
    bytes: Result<Vec<u8>, String>,
    receipt: R,
}

/// A store, as a collector uses it. After an error, a call may or may not have had its effect.
trait CollectorStore {
    /// What settles a delivery.
    type Receipt;
    /// Tells a stored snapshot from one that has replaced it.
    type Version;

    /// Waits a little for a snapshot that no other collector is working on.
    fn next(&mut self) -> Result<Option<Delivery<Self::Receipt>>, String>;

    /// Says that a snapshot is dealt with, or else that it should come again.
    fn settle(&mut self, receipt: Self::Receipt, is_done: bool);

    /// The merged snapshot of this name, if there is one, and its version for `replace`.
    fn load(
        &mut self,
        monitor: &str,
        name: Name,
    ) -> Result<(Option<Vec<u8>>, Self::Version), String>;

    /// Stores a merged snapshot, unless another has taken the place of `earlier`. Says whether it did.
    fn replace(
        &mut self,
        monitor: &str,
        name: Name,
        bytes: &[u8],
        earlier: &Self::Version,
    ) -> Result<bool, String>;

    /// The hosts that should be in each of a monitor's epochs.
    fn expected_hosts(&mut self, monitor: &str) -> Result<BTreeSet<String>, String>;
}

pub(crate) fn run(args: &CollectorArgs) -> Result<(), String> {
    let (stopping, runner) = (
        process::stopping()?,
        QueryRunner::of_store(&args.store, &args.nats, None, None),
    );
    if !is_url(&args.store) {
        std::fs::create_dir_all(&args.store)
            .map_err(|error| format!("cannot store in {}: {error}", args.store.display()))?;
    }
    let outputs = Outputs::start(&args.outputs, runner.clone())?;
    std::thread::scope(|scope| {
        if let Some(outputs) = &outputs {
            scope.spawn(|| follow(&args.store, &runner, outputs, &stopping));
        }
        let outcome = open_and_collect(args, &stopping);
        stopping.store(true, Relaxed);
        outcome
    })
}

fn open_and_collect(args: &CollectorArgs, stopping: &AtomicBool) -> Result<(), String> {
    match Address::parse(&args.store)? {
        Some(address) => match nats::NatsStore::open(&address, args, stopping)? {
            Some(store) => {
                let _compactor = CompactorThread::on_nats(
                    &address,
                    &args.nats,
                    Author::COLLECTORS,
                    args.limits,
                )?;
                collect(store, &address.to_string(), args, stopping)
            }
            None => Ok(()),
        },
        None => {
            let place = args.store.display().to_string();
            let store = directory::DirectoryStore::open(args);
            let store = store.map_err(|error| format!("cannot store in {place}: {error}"))?;
            let (directory, retention) = (
                Directory::new(&args.store),
                args.limits.or(Retention::default()),
            );
            let _compactor = CompactorThread::in_folder(FolderHistory::new(
                directory,
                Author::COLLECTORS,
                retention,
            ))?;
            collect(store, &place, args, stopping)
        }
    }
}

fn collect(
    store: impl CollectorStore,
    place: &str,
    args: &CollectorArgs,
    stopping: &AtomicBool,
) -> Result<(), String> {
    let (mut merger, mut log) = (Merger::new(store, args.merging), Log::default());
    log.say(format!("merging in {place}"));
    let mut is_failing = false;
    while !stopping.load(Relaxed) {
        match merger.work() {
            Ok(true) if std::mem::take(&mut is_failing) => log.say("merging again".to_owned()),
            Ok(_) => {}
            Err(cause) => {
                is_failing = true;
                log.say(format!("warning: {place}: {cause}"));
                std::thread::sleep(RETRY_INTERVAL);
            }
        }
    }
    let outcome = merger.finish();
    log.say(format!("merged {} snapshots", merger.merged));
    outcome.map_err(|cause| {
        format!("{place}: the open epochs are left to the next collector: {cause}")
    })
}
