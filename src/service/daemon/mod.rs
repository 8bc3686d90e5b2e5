//! `daemon`: runs the normal path of a switch's monitors, and stores the epochs of all of them.

mod follower;
mod session;

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::snapshot_sink::{DefaultStore, SinkArgs, SnapshotSink};
use crate::store::Retention;
use crate::store::directory::is_same_file;
use crate::sys::{Log, process};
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

/// Where the local switch has its sockets.
pub(crate) fn run_directory() -> PathBuf {
    let usual = RUN_DIRECTORIES
        .into_iter()
        .find(|it| Path::new(it).is_dir());
    let directory = std::env::var_os("OVS_RUNDIR").filter(|it| !it.is_empty());
    directory
        .unwrap_or(usual.unwrap_or(RUN_DIRECTORIES[0]).into())
        .into()
}

pub(crate) fn run(args: &SinkArgs) -> Result<(), String> {
    let stopping = process::stopping()?;
    let directory = run_directory();
    let (mut claim, mut log) = (Claim(None), Log::default());
    claim.renew(&directory)?;
    let default_store = DefaultStore {
        directory: directory.join(RECENT),
        retention: RECENT_RETENTION,
    };
    let mut keeper = SnapshotSink::open(args, "daemon", default_store, None)?;
    let socket = directory.join(SOCKET);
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
