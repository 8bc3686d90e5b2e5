//! `daemon`: runs the normal path of a switch's monitors, and stores the epochs of all of them.

mod follower;
mod session;

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clap::Args;

use super::service::{self, Keeper, Log, parse_size};
use super::store::Retention;
use crate::monitor::parse_duration;
use crate::transport::SOCKET;
use session::Session;

/// Where OVS's packages put it, and where a build from source does.
const RUN_DIRECTORIES: [&str; 2] = ["/var/run/openvswitch", "/usr/local/var/run/openvswitch"];
/// Without `--store`, in the run directory. That is usually in memory, so it keeps little.
const RECENT: &str = "sketch-recent";
const RECENT_RETENTION: Retention = Retention {
    age: Duration::from_secs(300),
    bytes: 64 << 20,
};
const RETRY: Duration = Duration::from_millis(100);

#[derive(Args)]
pub(super) struct DaemonArgs {
    /// The directory for the snapshots [default: sketch-recent, in OVS's run directory]
    #[arg(long, value_name = "DIR")]
    store: Option<PathBuf>,

    /// Delete snapshots that are older [default: 24h; without --store, 5m]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    keep_for: Option<Duration>,

    /// Delete the oldest snapshots while all take more [default: 1GiB; without --store, 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    keep_size: Option<u64>,
}

impl DaemonArgs {
    fn keeper(&self, run_directory: &Path) -> Result<Keeper, String> {
        let (path, retention) = match &self.store {
            Some(path) => (path.clone(), Retention::default()),
            None => (run_directory.join(RECENT), RECENT_RETENTION),
        };
        Keeper::open(&path, retention.unless(self.keep_for, self.keep_size))
    }
}

pub(super) fn is_same_file(file: &File, path: &Path) -> bool {
    let identity = |it: fs::Metadata| (it.dev(), it.ino());
    file.metadata().map(identity).ok() == fs::metadata(path).map(identity).ok()
}

/// The lock on a run directory, which only one daemon can have.
struct Claim(Option<File>);

impl Claim {
    /// A service manager may replace the directory when the switch restarts.
    fn renew(&mut self, directory: &Path) -> Result<(), String> {
        if !self
            .0
            .as_ref()
            .is_some_and(|it| is_same_file(it, directory))
        {
            self.0 = File::open(directory).ok();
            if let Some(Err(TryLockError::WouldBlock)) = self.0.as_ref().map(File::try_lock) {
                return Err(format!(
                    "another daemon serves the switch in {}",
                    directory.display()
                ));
            }
        }
        Ok(())
    }
}

pub(super) fn run(args: &DaemonArgs) -> Result<(), String> {
    let stopping = service::stopping()?;
    let usual = RUN_DIRECTORIES
        .into_iter()
        .find(|it| Path::new(it).is_dir());
    let directory = std::env::var_os("OVS_RUNDIR").filter(|it| !it.is_empty());
    let directory = PathBuf::from(directory.unwrap_or(usual.unwrap_or(RUN_DIRECTORIES[0]).into()));
    let (mut claim, mut log) = (Claim(None), Log::default());
    claim.renew(&directory)?;
    let (mut keeper, socket) = (args.keeper(&directory)?, directory.join(SOCKET));
    while !stopping.load(Relaxed) {
        claim.renew(&directory)?;
        match UnixStream::connect(&socket) {
            Ok(stream) => {
                if let Err(error) = Session::run(stream, &mut keeper, &mut log, &stopping) {
                    log.say(match error.kind() {
                        io::ErrorKind::InvalidData => {
                            return Err(format!("cannot follow this switch: {error}"));
                        }
                        _ => "warning: the switch has gone".to_owned(),
                    });
                }
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(format!(
                    "{}: {error}; run as the switch's user or group",
                    socket.display()
                ));
            }
            Err(error) => log.say(format!(
                "waiting for a switch with a monitor: {}: {error}",
                socket.display()
            )),
        }
        keeper.tidy();
        std::thread::sleep(RETRY);
    }
    Ok(())
}
