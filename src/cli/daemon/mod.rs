//! `daemon`: runs the normal path of a switch's monitors, and stores the epochs of all of them.

mod follower;
mod keeper;
mod session;

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::store::Retention;
use crate::monitor::parse_duration;
use crate::query::printable;
use crate::transport::SOCKET;
use keeper::Keeper;
use session::Session;

/// Where OVS's packages put it, and where a build from source does.
const RUN_DIRECTORIES: [&str; 2] = ["/var/run/openvswitch", "/usr/local/var/run/openvswitch"];
/// Without `--store`, in the run directory. That is usually in memory, so it keeps little.
const RECENT: &str = "sketch-recent";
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
        let (path, seconds, bytes) = match &self.store {
            Some(path) => (path.clone(), 86_400, 1 << 30),
            None => (run_directory.join(RECENT), 300, 64 << 20),
        };
        if path.to_string_lossy().contains("://") {
            return Err("--store takes a directory".to_owned());
        }
        let retention = Retention {
            age: self.keep_for.unwrap_or(Duration::from_secs(seconds)),
            bytes: self.keep_size.unwrap_or(bytes),
        };
        Keeper::open(&path, retention)
            .map_err(|error| format!("cannot store in {}: {error}", path.display()))
    }
}

fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<ByteSize>().ok().map(|it| it.as_u64());
    size.filter(|&it| it > 0)
        .ok_or("expected a size, such as 500MB or 10GiB")
}

pub(super) fn is_same_file(file: &File, path: &Path) -> bool {
    let identity = |it: fs::Metadata| (it.dev(), it.ino());
    file.metadata().map(identity).ok() == fs::metadata(path).map(identity).ok()
}

/// Says things on standard error, but not the same twice in a row.
#[derive(Default)]
struct Log(String);

impl Log {
    fn say(&mut self, message: String) {
        if message != self.0 {
            // If standard error is closed there is nobody to tell.
            let _ = writeln!(io::stderr(), "ovs-sketch: {}", printable(&message));
            self.0 = message;
        }
    }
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
    let stopping = Arc::new(AtomicBool::new(false));
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, Arc::clone(&stopping))
            .map_err(|error| error.to_string())?;
    }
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
