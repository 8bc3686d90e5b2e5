//! A long-running command's store, whose troubles are logged and stop nothing.

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{env, fs, io};

use clap::Args;

use super::outputs::{OutputArgs, Outputs};
use crate::export::Loss;
use crate::query::units::{parse_bit_rate, parse_size};
use crate::snapshot::{Identity, Seed, Snapshot};
use crate::source::query_runner::QueryRunner;
use crate::store::bandwidth::BandwidthLimit;
use crate::store::directory::Directory;
use crate::store::history::{CompactorThread, FolderHistory};
use crate::store::nats::{Address, NatsArgs};
use crate::store::spool::Spool;
use crate::store::spool_uploader::SpoolUploader;
use crate::store::{Author, Name, Retention, RetentionArgs, StoreWriter, token};
use crate::sys::{Log, lock};

/// While the store fails, the newest snapshots wait in this much memory.
const MAX_WAITING: usize = 64 << 20;
const DEFAULT_SPOOL: u64 = 1 << 30;
/// With escapes, a longer host name might not fit in a folder's name.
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
            value.map(|value| Path::new(&value).join(below))
        };
        let state = folder("STATE_DIRECTORY", "")
            .or(folder("XDG_STATE_HOME", "ovs-sketch"))
            .or(folder("HOME", ".local/state/ovs-sketch"));
        let default = state.map(|state| state.join("spool").join(token(host)).join(token(role)));
        (self.spool.clone().or(default))
            .ok_or_else(|| "there is no home directory, so give --spool".to_owned())
    }
}

pub(crate) struct SnapshotSink {
    /// The store, as a query takes it, without any secret.
    pub place: String,
    /// This host's name, if the store is shared.
    pub host: Option<String>,
    /// Asks about this host's part of the store.
    pub runner: QueryRunner,
    /// Where snapshots are written: the host's folder in the store, or the spool.
    folder: PathBuf,
    /// It must stop before the folder's lock is given up.
    _compactor: Option<CompactorThread>,
    destination: Destination,
    bandwidth: Option<BandwidthLimit>,
    waiting: VecDeque<(Name, Vec<u8>)>,
    is_failing: bool,
    outputs: Option<Outputs>,
    log: Log,
}

enum Destination {
    Folder(StoreWriter),
    Nats(Arc<Mutex<Spool>>, SpoolUploader),
}

/// Where snapshots go if the user gives no `--store`.
#[derive(Default)]
pub(crate) struct DefaultStore {
    pub directory: PathBuf,
    pub retention: Retention,
}

/// Where the options say that snapshots go.
struct StoreLocation {
    /// The store's directory or URL.
    path: PathBuf,
    /// Present if the store is on NATS.
    address: Option<Address>,
    /// This host's name, if the store is shared.
    host: Option<String>,
    /// Where snapshots are written: the host's folder in the store, or the spool.
    folder: PathBuf,
    /// That of a directory.
    retention: Retention,
}

impl StoreLocation {
    fn choose(args: &SinkArgs, role: &str, default: DefaultStore) -> Result<Self, String> {
        let (path, retention) = match &args.store {
            Some(path) => (path.clone(), Retention::default()),
            None => (default.directory, default.retention),
        };
        match Address::parse(&path)? {
            Some(address) => Self::on_nats(args, role, path, address),
            None => Self::in_directory(args, path, retention),
        }
    }

    fn on_nats(
        args: &SinkArgs,
        role: &str,
        path: PathBuf,
        address: Address,
    ) -> Result<Self, String> {
        let host = (args.host.clone()).unwrap_or_else(|| Identity::new_run("").host);
        Ok(Self {
            path,
            address: Some(address),
            folder: args.spool(role, &host)?,
            host: Some(host),
            retention: Retention::default(),
        })
    }

    fn in_directory(args: &SinkArgs, path: PathBuf, default: Retention) -> Result<Self, String> {
        if args.spool.is_some() || args.spool_size.is_some() {
            return Err("--spool and --spool-size are for a store on NATS".to_owned());
        }
        Ok(Self {
            folder: Directory::new(&path).folder_for(args.host.as_deref()),
            path,
            address: None,
            host: args.host.clone(),
            retention: args.limits.or(default),
        })
    }

    fn cannot_store(&self, error: io::Error) -> String {
        format!("cannot store in {}: {error}", self.folder.display())
    }

    fn open_folder(&self) -> Result<StoreWriter, String> {
        StoreWriter::open(&self.folder).map_err(|error| self.cannot_store(error))
    }

    /// The store as a query names it, without any secret. A directory must exist by now.
    fn place(&self) -> Result<String, String> {
        if let Some(address) = &self.address {
            return Ok(address.to_string());
        }
        let path = fs::canonicalize(&self.path).map_err(|error| self.cannot_store(error))?;
        Ok(path.display().to_string())
    }

    fn destination(&self, args: &SinkArgs, folder: StoreWriter) -> Result<Destination, String> {
        let Some(address) = &self.address else {
            return Ok(Destination::Folder(folder));
        };
        let spool = Spool::new(folder, args.spool_size.unwrap_or(DEFAULT_SPOOL));
        let spool = Arc::new(Mutex::new(spool.map_err(|error| self.cannot_store(error))?));
        let uploader = SpoolUploader::start(Arc::clone(&spool), address, &args.nats, args.limits)?;
        Ok(Destination::Nats(spool, uploader))
    }

    /// On NATS, a host reads its epochs back to roll them up, which `--bandwidth` has no room for.
    fn start_compactor(&self, args: &SinkArgs) -> Result<Option<CompactorThread>, String> {
        let author = (self.host.as_deref()).map_or(Author::Owner, |host| Author::Host(host.into()));
        match &self.address {
            Some(_) if args.bandwidth.is_some() => Ok(None),
            Some(address) => {
                CompactorThread::on_nats(address, &args.nats, author, args.limits).map(Some)
            }
            None => {
                let history =
                    FolderHistory::new(Directory::new(&self.path), author, self.retention);
                CompactorThread::in_folder(history).map(Some)
            }
        }
    }
}

impl SnapshotSink {
    /// `role` tells apart the spools of one host's commands.
    pub fn open(
        args: &SinkArgs,
        role: &str,
        default: DefaultStore,
        seed: Option<Seed>,
    ) -> Result<Self, String> {
        let location = StoreLocation::choose(args, role, default)?;
        let store = location.open_folder()?;
        let (place, folder) = (location.place()?, store.directory().to_owned());
        let runner =
            QueryRunner::of_store(&location.path, &args.nats, location.host.as_deref(), seed);
        Ok(Self {
            outputs: Outputs::start(&args.outputs, runner.clone())?,
            runner,
            destination: location.destination(args, store)?,
            _compactor: location.start_compactor(args)?,
            place,
            host: location.host,
            folder,
            bandwidth: args.bandwidth.map(BandwidthLimit::new),
            waiting: VecDeque::new(),
            is_failing: false,
            log: Log::default(),
        })
    }

    pub fn put(&mut self, mut snapshot: Snapshot) {
        (self.host.iter()).for_each(|host| snapshot.header.rename_host(host));
        self.outputs
            .iter()
            .for_each(|outputs| outputs.offer(&snapshot));
        let bytes = match &mut self.bandwidth {
            Some(bandwidth) => bandwidth.fit(&mut snapshot),
            None => snapshot.encode(),
        };
        self.waiting.push_back((Name::of(&snapshot.header), bytes));
        self.tidy();
        let mut room = MAX_WAITING;
        let fitting = self.waiting.iter().rev().take_while(|(_, bytes)| {
            room.checked_sub(bytes.len())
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

    /// Stores what is waiting, and keeps a spool within its size.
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
        if let Destination::Nats(spool, _) = &self.destination {
            match lock(spool).trim() {
                Err(error) => {
                    (self.log).say(format!("warning: cannot delete old snapshots: {error}"))
                }
                Ok(count) => Loss::Snapshots.add(count),
            }
        }
    }

    fn store_waiting(&mut self) -> io::Result<()> {
        while let Some((name, snapshot)) = self.waiting.front() {
            match &mut self.destination {
                Destination::Folder(folder) => folder
                    .reopen_if_gone()
                    .and_then(|_| folder.put(*name, snapshot))?,
                Destination::Nats(spool, uploader) => {
                    lock(spool).put(*name, snapshot).map(|()| uploader.wake())?
                }
            }
            self.waiting.pop_front();
        }
        Ok(())
    }
}
