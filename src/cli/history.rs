//! `info` and `compact`: a store's history.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use indicatif::ProgressBar;

use crate::query::{to_json, units};
use crate::snapshot::Measure;
use crate::store::directory::Directory;
use crate::store::history::{Compactor, FactCache, FolderHistory, HistoryWriter, NatsHistory};
use crate::store::info::StoreInfo;
use crate::store::nats::{Address, Nats, NatsArgs};
use crate::store::{self, Author, Retention, RetentionArgs, StoreError, StoreReader, StoreWriter};
use crate::sys::complain;

/// The store is trimmed after this many roll-ups, so that it needs little more room meanwhile.
const ROLLUPS_IN_A_PASS: usize = 500;
/// How long to wait while a collector has the turn.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub(super) struct InfoArgs {
    /// A directory, or nats://HOST
    #[arg(value_name = "STORE")]
    store: PathBuf,

    /// Print JSON
    #[arg(long)]
    json: bool,

    #[command(flatten)]
    nats: NatsArgs,
}

#[derive(Args)]
#[command(mut_arg("keep_size", |it| it.help("While a writer's history takes more, delete its finest steps, and last of all its oldest [default: 1GiB, or its present size if that is more]")))]
pub(super) struct CompactArgs {
    #[command(flatten)]
    limits: RetentionArgs,

    #[command(flatten)]
    info: InfoArgs,
}

impl InfoArgs {
    /// An error of the store, after its name. A URL is shown without its secret.
    fn failure(&self, error: StoreError) -> String {
        match Address::parse(&self.store) {
            Ok(Some(address)) => format!("{address}: {error}"),
            Ok(None) => format!("{}: {error}", self.store.display()),
            Err(cause) => cause,
        }
    }

    fn reader(&self) -> Result<Box<dyn StoreReader>, StoreError> {
        let cause = "not a store, which is a directory or nats://HOST";
        store::open_reader(&self.store, &self.nats)?.ok_or(StoreError::Address(cause.to_owned()))
    }

    fn read(&self) -> Result<StoreInfo, StoreError> {
        let info = StoreInfo::of(&*self.reader()?, &FactCache::default())?;
        if info.is_empty() {
            Err(StoreError::Empty)
        } else {
            Ok(info)
        }
    }

    fn render(&self, info: &StoreInfo) -> String {
        if self.json {
            to_json(info)
        } else {
            info.to_string()
        }
    }
}

pub(super) fn info(args: &InfoArgs) -> Result<String, String> {
    let info = args.read().map_err(|error| args.failure(error))?;
    Ok(args.render(&info))
}

pub(super) fn compact(args: &CompactArgs) -> Result<String, String> {
    let mut compaction = Compaction {
        args,
        rollups: 0,
        bar: ProgressBar::new_spinner(),
    };
    let outcome = compaction.run();
    compaction.bar.finish_and_clear();
    outcome.map_err(|error| args.info.failure(error))
}

struct Compaction<'a> {
    args: &'a CompactArgs,
    rollups: usize,
    bar: ProgressBar,
}

impl Compaction<'_> {
    fn run(&mut self) -> Result<String, StoreError> {
        let store = &self.args.info;
        let (before, reader) = (store.read()?.bytes, store.reader()?);
        for (author, bytes) in store::writers(&*reader)? {
            match Address::parse(&store.store).map_err(StoreError::Address)? {
                Some(address) => {
                    let nats = Nats::connect(&address, &store.nats)
                        .map_err(|it| StoreError::Server(it.cause))?;
                    self.keep(NatsHistory::new(nats, author, self.args.limits))?;
                }
                None => self.keep_folder(author, bytes)?,
            }
        }
        let after = StoreInfo::of(&*reader, &FactCache::default())?;
        let [before, now] = [before, after.bytes].map(|it| units::cell(it, Measure::Bytes));
        let count = units::count(self.rollups as u64);
        let summary =
            format!("Roll-ups made: {count}. The store took {before}, and takes {now}.\n\n");
        Ok(if store.json { String::new() } else { summary } + &store.render(&after))
    }

    /// The folder takes `bytes` now. It may have been kept with a higher limit than the default.
    fn keep_folder(&mut self, author: Author, bytes: u64) -> Result<(), StoreError> {
        let directory = Directory::new(&self.args.info.store);
        let folder = directory.folder_of(&author);
        let _lock = match (author != Author::COLLECTORS).then(|| StoreWriter::open(&folder)) {
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => {
                let note = "is left to the daemon or VNF that writes to it, with its own limits";
                self.bar
                    .suspend(|| complain("warning", &format!("{} {note}", folder.display())));
                return Ok(());
            }
            lock => lock.transpose()?,
        };
        let default = Retention::default();
        let retention = self.args.limits.or(Retention {
            bytes: bytes.max(default.bytes),
            ..default
        });
        self.keep(FolderHistory::new(directory, author, retention))
    }

    fn keep(&mut self, history: impl HistoryWriter + 'static) -> Result<(), StoreError> {
        let mut compactor = Compactor::new(history);
        loop {
            let pass = compactor.pass(&|made| {
                self.bar
                    .set_message(format!("{} roll-ups made", self.rollups + made));
                made < ROLLUPS_IN_A_PASS
            })?;
            self.rollups += pass.rollups;
            (pass.warnings.iter())
                .for_each(|warning| self.bar.suspend(|| complain("warning", warning)));
            match pass.has_more {
                true if pass.rollups == 0 => std::thread::sleep(RETRY_INTERVAL),
                true => {}
                false => return Ok(()),
            }
        }
    }
}
