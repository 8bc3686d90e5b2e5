//! Signals, rights, threads and waiting, for the commands that run until they are stopped.

use std::io::{self};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::{self, JoinHandle};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::geteuid;
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};
use signal_hook::consts::{SIGINT, SIGTERM};

/// A flag that SIGTERM and SIGINT set from now on, in place of ending the process.
pub(crate) fn stopping() -> Result<Arc<AtomicBool>, String> {
    let stopping = Arc::<AtomicBool>::default();
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, Arc::clone(&stopping))
            .map_err(|error| error.to_string())?;
    }
    Ok(stopping)
}

/// Drops `CAP_NET_ADMIN` for this thread and those that it starts from now on, unless it is root.
pub(crate) fn give_up_net_admin() -> io::Result<()> {
    let mut sets = capabilities(None)?;
    if geteuid().is_root() || !sets.permitted.contains(CapabilitySet::NET_ADMIN) {
        return Ok(());
    }
    sets.effective -= CapabilitySet::NET_ADMIN;
    sets.permitted -= CapabilitySet::NET_ADMIN;
    Ok(set_capabilities(None, sets)?)
}

pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, String> {
    let thread = thread::Builder::new().name(name.to_owned()).spawn(work);
    thread.map_err(|error| format!("cannot start a thread: {error}"))
}

/// Waits a little for a socket to have input or an error, and says which it has.
pub(crate) fn wait_for_input(socket: &impl AsFd) -> io::Result<PollFlags> {
    const MAX_WAIT: Timespec = Timespec {
        tv_sec: 0,
        tv_nsec: 5_000_000,
    };
    let mut socket = [PollFd::new(socket, PollFlags::IN)];
    match poll(&mut socket, Some(&MAX_WAIT)) {
        Ok(_) | Err(rustix::io::Errno::INTR) => Ok(socket[0].revents()),
        Err(error) => Err(error.into()),
    }
}

/// Holds the web server's token. No command that we start may inherit it.
pub(crate) const TOKEN_VARIABLE: &str = "OVS_SKETCH_TOKEN";
