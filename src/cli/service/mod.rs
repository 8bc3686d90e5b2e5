//! What the commands that run until they are stopped have in common.

mod keeper;

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use bytesize::ByteSize;
pub(super) use keeper::Keeper;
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

pub(super) fn parse_size(text: &str) -> Result<u64, &'static str> {
    let size = text.parse::<ByteSize>().ok().map(|it| it.as_u64());
    size.filter(|&it| it > 0)
        .ok_or("expected a size, such as 500MB or 10GiB")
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
