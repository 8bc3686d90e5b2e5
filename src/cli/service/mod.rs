//! What the commands that run until they are stopped have in common.

mod bandwidth;
mod keeper;
mod shipper;

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::thread::{self, JoinHandle};

use bytesize::ByteSize;
pub(super) use keeper::{Keeper, KeeperArgs};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::query::printable;

/// A flag that SIGTERM and SIGINT set from now on, in place of ending the process.
pub(super) fn stopping() -> Result<Arc<AtomicBool>, String> {
    let stopping = Arc::<AtomicBool>::default();
    for signal in [SIGTERM, SIGINT] {
        signal_hook::flag::register(signal, Arc::clone(&stopping))
            .map_err(|error| error.to_string())?;
    }
    Ok(stopping)
}

pub(super) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>, String> {
    let thread = thread::Builder::new().name(name.to_owned()).spawn(work);
    thread.map_err(|error| format!("cannot start a thread: {error}"))
}

/// Waits a little for a socket to have input or an error, and says which it has.
pub(super) fn wait_for_input(socket: &impl AsFd) -> io::Result<PollFlags> {
    const LONGEST_WAIT: Timespec = Timespec {
        tv_sec: 0,
        tv_nsec: 5_000_000,
    };
    let mut socket = [PollFd::new(socket, PollFlags::IN)];
    match poll(&mut socket, Some(&LONGEST_WAIT)) {
        Ok(_) | Err(rustix::io::Errno::INTR) => Ok(socket[0].revents()),
        Err(error) => Err(error.into()),
    }
}

pub(super) fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<ByteSize>().ok().map(|it| it.as_u64());
    size.filter(|&it| it > 0)
        .ok_or("expected a size, such as 500MB or 10GiB")
}

/// Returns bytes a second.
pub(super) fn parse_bit_rate(text: &str) -> Result<u64, &'static str> {
    let in_bits = text.strip_suffix("bit/s").or(text.strip_suffix("bps"));
    let rate = match (in_bits, text.strip_suffix("B/s")) {
        (Some(bits), _) => parse_size(bits.trim()).ok().map(|it| it.div_ceil(8)),
        (_, Some(bytes)) => parse_size(bytes.trim()).ok(),
        _ => None,
    };
    rate.ok_or("expected a rate with its unit, such as 800kbit/s or 100KB/s")
}

/// Says things on standard error, but not the same twice in a row.
#[derive(Default)]
pub(super) struct Log(String);

impl Log {
    pub fn say(&mut self, message: String) {
        if message != self.0 {
            // If standard error is closed there is nobody to tell.
            let _ = writeln!(io::stderr(), "ovs-sketch: {}", printable(&message));
            self.0 = message;
        }
    }
}
