//! A long-running command's store, whose troubles are logged and stop nothing.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{env, fs, io};

use clap::Args;

use super::outputs::{OutputArgs, Outputs};
use crate::export::Loss;
use crate::query::units::{parse_bit_rate, parse_size};
use crate::snapshot::{Header, Identity, Seed, Snapshot};
use crate::source::query_runner::QueryRunner;
use crate::store::bandwidth::BandwidthLimit;
use crate::store::directory::Directory;
use crate::store::nats::{Address, NatsArgs};
use crate::store::spool_uploader::SpoolUploader;
use crate::store::{Retention, RetentionArgs, StoreWriter, token};
use crate::sys::{Log, lock, now_ns};

/// While the store fails, the newest snapshots wait in this much memory.
const MAX_WAITING: usize = 64 << 20;
const DEFAULT_SPOOL: u64 = 1 << 30;
/// With escapes, a longer name might not fit in a folder's.
const MAX_HOST: usize = 85;

#[derive(Args)]
pub(crate) struct SinkArgs {
    /// Where the snapshots go: a directory, or nats://HOST
    #[arg(long, value_name = "DIR|URL")]
    pub store: Option<PathBuf>,

    #[command(flatten)]
    limits: RetentionArgs,

    /// This host's name in a store that it shares [default: on NATS, the machine's]
    #[arg(long, value_name = "NAME", value_parser = parse_host)]
    host: Option<String>,

    /// Compress snapshots until all monitors' together keep to this rate, such as 800kbit/s
    #[arg(long, value_name = "RATE", value_parser = parse_bit_rate)]
    bandwidth: Option<u64>,

    /// Where snapshots wait for NATS [default: in $STATE_DIRECTORY or ~/.local/state/ovs-sketch]
    #[arg(long, value_name = "DIR")]
    spool: Option<PathBuf>,

    /// Drop the oldest that wait while all take more [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    spool_size: Option<u64>,

    #[command(flatten)]
    nats: NatsArgs,

    #[command(flatten)]
    outputs: OutputArgs,
}

fn parse_host(text: &str) -> Result<String, String> {
    let fits = (1..=MAX_HOST).contains(&text.len()) && !text.contains([',', '*', '?']);
    (fits.then(|| text.to_owned()))
        .ok_or_else(|| format!("expected a name of 1 to {MAX_HOST} bytes, without a comma, * or ?"))
}

impl SinkArgs {
    /// `role` tells apart the commands of one host.
    fn spool(&self, role: &str, host: &str) -> Result<PathBuf, String> {
        let folder = |variable, below: &str| {
            let value = env::var_os(variable).filter(|it| !it.is_empty());
            value.map(|it| Path::new(&it).join(below))
        };
        let state = folder("STATE_DIRECTORY", "")
            .or(folder("XDG_STATE_HOME", "ovs-sketch"))
            .or(folder("HOME", ".local/state/ovs-sketch"));
        let usual = state.map(|it| it.join("spool").join(token(host)).join(token(role)));
        (self.spool.clone().or(usual))
            .ok_or_else(|| "there is no home directory, so give --spool".to_owned())
    }
}

pub(crate) struct SnapshotSink {
    /// The store, as a query takes it, without any secret.
    pub place: String,
    /// Ours, if the store is shared.
    pub host: Option<String>,
    /// The store's own, or the spool.
    folder: PathBuf,
    retention: Retention,
    store: Arc<Mutex<StoreWriter>>,
    shipper: Option<SpoolUploader>,
    bandwidth: Option<BandwidthLimit>,
    waiting: VecDeque<(Header, Vec<u8>)>,
    is_failing: bool,
    outputs: Option<Outputs>,
    log: Log,
}

impl SnapshotSink {
    /// `usual` is the directory and its limits, where the user gave no store.
    pub fn open(
        args: &SinkArgs,
        role: &str,
        usual: (PathBuf, Retention),
        seed: Option<Seed>,
    ) -> Result<Self, String> {
        let (path, limits) = (args.store.clone()).map_or(usual, |it| (it, Retention::default()));
        let (address, mut host) = (Address::parse(&path)?, args.host.clone());
        let (folder, retention) = match &address {
            Some(_) => {
                let host = host.get_or_insert_with(|| Identity::new_run("").host);
                let (age, bytes) = (Duration::MAX, args.spool_size.unwrap_or(DEFAULT_SPOOL));
                (args.spool(role, host)?, Retention { age, bytes })
            }
            None if args.spool.is_some() || args.spool_size.is_some() => {
                return Err("--spool and --spool-size are for a store on NATS".to_owned());
            }
            None => (
                Directory::new(&path).folder_for(host.as_deref()),
                args.limits.or(limits),
            ),
        };
        let cannot = |error| format!("cannot store in {}: {error}", folder.display());
        let store = StoreWriter::open(&folder, retention).map_err(cannot)?;
        let place = match &address {
            Some(address) => address.to_string(),
            None => fs::canonicalize(&path)
                .map_err(cannot)?
                .display()
                .to_string(),
        };
        let (folder, store) = (store.directory().to_owned(), Arc::new(Mutex::new(store)));
        let ship =
            |address| SpoolUploader::start(Arc::clone(&store), address, &args.nats, args.limits);
        let asker = QueryRunner::of_store(&path, &args.nats, host.as_deref(), seed);
        Ok(Self {
            outputs: Outputs::start(&args.outputs, asker)?,
            place,
            host,
            folder,
            retention,
            shipper: address.as_ref().map(ship).transpose()?,
            store,
            bandwidth: args.bandwidth.map(BandwidthLimit::new),
            waiting: VecDeque::new(),
            is_failing: false,
            log: Log::default(),
        })
    }

    pub fn put(&mut self, mut snapshot: Snapshot) {
        (self.host.iter()).for_each(|host| snapshot.header.rename_host(host));
        self.outputs.iter().for_each(|it| it.offer(&snapshot));
        let bytes = match &mut self.bandwidth {
            Some(bandwidth) => bandwidth.fit(&mut snapshot),
            None => snapshot.encode(),
        };
        self.waiting.push_back((snapshot.header, bytes));
        self.tidy();
        let mut room = MAX_WAITING;
        let fitting = self.waiting.iter().rev().take_while(|it| {
            room.checked_sub(it.1.len())
                .inspect(|&left| room = left)
                .is_some()
        });
        let dropped = self.waiting.len() - fitting.count();
        self.waiting.drain(..dropped);
        Loss::Snapshots.add(dropped);
    }

    /// Whether the last attempt to store succeeded.
    pub fn is_up_to_date(&self) -> bool {
        !self.is_failing
    }

    /// Stores what is waiting, and deletes what is past the limits.
    pub fn tidy(&mut self) {
        match self.store_waiting() {
            Err(error) => {
                self.is_failing = true;
                self.log.say(format!(
                    "warning: cannot store in {}: {error}",
                    self.folder.display()
                ));
            }
            Ok(()) if std::mem::take(&mut self.is_failing) => {
                self.log.say("storing again".to_owned())
            }
            Ok(()) => {}
        }
        let trimmed = lock(&self.store).trim(now_ns());
        match trimmed {
            Err(error) => self
                .log
                .say(format!("warning: cannot delete old snapshots: {error}")),
            Ok(count) if self.shipper.is_some() => Loss::Snapshots.add(count),
            Ok(_) => {}
        }
    }

    fn store_waiting(&mut self) -> io::Result<()> {
        let mut store = lock(&self.store);
        while let Some((header, snapshot)) = self.waiting.front() {
            if store.is_gone() {
                *store = StoreWriter::open(&self.folder, self.retention)?;
            }
            store.put(header, snapshot)?;
            self.waiting.pop_front();
            self.shipper.iter().for_each(SpoolUploader::wake);
        }
        Ok(())
    }
}
