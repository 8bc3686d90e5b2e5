//! The keys in a switch's rings, for benchmarks that put another structure in the daemon's place.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use crate::packet::FlowKey;
use crate::transport::{Attachment, FromDaemon, FromSwitch, Link, Reader, SOCKET, VERSION};

/// Attaches as a daemon does, and calls `each` with every key and length until it is `done`.
pub fn tap(
    run_directory: &Path,
    done: impl Fn() -> bool,
    mut each: impl FnMut(FlowKey, u32),
) -> io::Result<()> {
    let mut link = Link::new(UnixStream::connect(run_directory.join(SOCKET))?, usize::MAX)?;
    let hello = FromDaemon::Hello {
        version: VERSION,
        store: String::new(),
        host: None,
        reads_southbound: false,
    };
    link.send(&hello, Attachment::None, || true)?;
    let mut rings = BTreeMap::new();
    while !done() {
        match link.receive()? {
            Some((FromSwitch::Ring { id, .. }, _)) => {
                rings.insert(
                    id,
                    Reader::open(link.take_file().ok_or(io::ErrorKind::InvalidData)?)?,
                );
            }
            Some((FromSwitch::Alive(alive), _)) => rings.retain(|id, _| alive.contains(id)),
            _ => {}
        }
        let read = |ring: &mut Reader| {
            let epoch = ring.next_epoch()?;
            Some(ring.receive(epoch, 4096, |record| each(record.key, record.length)))
        };
        if rings.values_mut().filter_map(read).sum::<usize>() < 2048 {
            std::thread::sleep(Duration::from_micros(500));
        }
    }
    Ok(())
}
