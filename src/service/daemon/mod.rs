//! `daemon`: runs the normal path of a switch's monitors, and stores the epochs of all of them.

mod commands;
mod control;
mod kernel;
mod monitor;
mod ovsdb;
mod session;
mod southbound;

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use self::commands::{Commands, Monitors, Seeds};
use self::control::ControlServer;
use self::kernel::Kernel;
use self::session::{Context, Session};
use super::snapshot_sink::{DefaultStore, SinkArgs, SnapshotSink};
use crate::store::Retention;
use crate::store::directory::is_same_file;
use crate::sys::{Log, process};
use crate::transport::SOCKET;
use crate::transport::unixctl::{self, CallError};

/// Where OVS's packages put the run directory, and where a build from source does.
const RUN_DIRECTORIES: [&str; 2] = ["/var/run/openvswitch", "/usr/local/var/run/openvswitch"];
/// Without `--store`, snapshots go to this folder in the run directory. The run directory is usually
/// in memory, so little is kept.
const DEFAULT_STORE: &str = "sketch-recent";
const DEFAULT_RETENTION: Retention = Retention {
    age: Duration::from_secs(300),
    bytes: 64 << 20,
};
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(crate) struct DaemonArgs {
    /// Count what the ports of the kernel datapath receive, with eBPF. The switch needs no patch
    #[arg(long)]
    kernel: bool,

    #[command(flatten)]
    sink: SinkArgs,

    /// OVN's southbound database, from which monitors with --tenants get names: unix:FILE,
    /// tcp:HOST:PORT or ssl:HOST:PORT, or a list of those [default: the switch's external_ids:ovn-remote]
    #[arg(long, value_name = "REMOTE", value_parser = ovsdb::check_remotes)]
    ovn_sb: Option<String>,
}

/// The lock on a run directory, which only one daemon can have.
struct RunDirectoryLock(Option<File>);

impl RunDirectoryLock {
    /// A service manager may replace the directory when the switch restarts.
    fn renew(&mut self, directory: &Path) -> Result<(), String> {
        if !self
            .0
            .as_ref()
            .is_some_and(|locked| is_same_file(locked, directory))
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
fn run_directory() -> PathBuf {
    let existing = RUN_DIRECTORIES
        .into_iter()
        .find(|it| Path::new(it).is_dir());
    let directory = std::env::var_os("OVS_RUNDIR").filter(|it| !it.is_empty());
    directory
        .unwrap_or(existing.unwrap_or(RUN_DIRECTORIES[0]).into())
        .into()
}

/// Runs a command in the local switch, or in the daemon if that runs the monitors.
pub(crate) fn call_monitors(command: &str, words: &[String]) -> Result<String, CallError> {
    let call = |program| unixctl::call(&run_directory(), program, command, words);
    call(unixctl::SWITCH).or_else(|error| match error {
        CallError::Failed(_) => Err(error),
        _ => match call(unixctl::DAEMON) {
            Err(CallError::Unreachable(..)) => Err(error),
            outcome => outcome,
        },
    })
}

pub(crate) fn run(args: &DaemonArgs) -> Result<(), String> {
    let stopping = process::stopping()?;
    let (directory, mut lock) = (run_directory(), RunDirectoryLock(None));
    lock.renew(&directory)?;
    let default_store = DefaultStore {
        directory: directory.join(DEFAULT_STORE),
        retention: DEFAULT_RETENTION,
    };
    let mut context = Context {
        sink: SnapshotSink::open(&args.sink, "daemon", default_store, None)?,
        log: Log::default(),
        southbound_remotes: args.ovn_sb.clone(),
        seeds: Seeds::default(),
    };
    let commands = |monitors| Commands {
        monitors,
        store: context.sink.runner.clone(),
        seeds: Arc::clone(&context.seeds),
    };
    if !args.kernel {
        let monitors = Monitors::InSwitch(directory.clone());
        let _control = ControlServer::start(&directory, commands(monitors))?;
        return serve_switch(&directory, &mut lock, &mut context, &stopping);
    }
    let kernel = Kernel::start(&directory, &stopping)?;
    let commands = commands(Monitors::Here(Arc::clone(&kernel.switch)));
    let served = ControlServer::start(&directory, commands).and_then(|_control| {
        (kernel.switch.attach_own_daemon())
            .and_then(|stream| Session::run(stream, &mut context, &stopping))
            .map_err(|error| format!("cannot store the monitors' epochs: {error}"))
    });
    kernel.stop().and(served)
}

/// Serves a patched switch, and the next after that has gone.
fn serve_switch(
    directory: &Path,
    lock: &mut RunDirectoryLock,
    context: &mut Context,
    stopping: &AtomicBool,
) -> Result<(), String> {
    let socket = directory.join(SOCKET);
    while !stopping.load(Relaxed) {
        lock.renew(directory)?;
        match UnixStream::connect(&socket).map(|stream| Session::run(stream, context, stopping)) {
            Ok(Ok(())) => {}
            Ok(Err(error)) if error.kind() == io::ErrorKind::InvalidData => {
                return Err(format!("cannot follow this switch: {error}"));
            }
            Ok(Err(_)) => context.log.say("warning: the switch has gone".to_owned()),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                return Err(format!(
                    "{}: {error}; run as the switch's user or group",
                    socket.display()
                ));
            }
            Err(error) => context.log.say(format!(
                "waiting for a switch with a monitor: {}: {error}; for an unpatched switch, give --kernel",
                socket.display()
            )),
        }
        context.sink.tidy();
        std::thread::sleep(RETRY_INTERVAL);
    }
    Ok(())
}

/// Reads text as rows of both databases, and indexes what they say.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz_databases(text: &str) {
    let (updates, mut directories) = (
        ovsdb::Updates(text.to_owned()),
        crate::monitor::Directories::default(),
    );
    directories.set_inventory(&kernel::inventory_after(&updates));
    directories.set_southbound(Some(southbound::southbound_after(&updates).into()));
    (serde_json::from_str(text).iter()).for_each(|inventory| directories.set_inventory(inventory));
}
