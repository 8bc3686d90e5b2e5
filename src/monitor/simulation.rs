//! Daemon mode in one process, with a chosen share of the packets on the fast path.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::{EpochLabel, Exit, NormalPath, Options, Shard};
use crate::snapshot::{Identity, Snapshot};
use crate::transport::{KeyRing, Reader, Record};

/// Counts one epoch. `overflows` says of each batch whether it finds the ring full.
pub(crate) fn simulate_daemon_mode(
    options: &Options,
    packets: &[Record],
    mut overflows: impl FnMut() -> bool,
) -> Result<Snapshot, Box<dyn std::error::Error>> {
    let attached = Arc::<AtomicBool>::default();
    let ring = Arc::new(KeyRing::new(Arc::clone(&attached))?);
    let mut reader = Reader::open(ring.writer.file().try_clone_to_owned()?)?;
    let (mut shard, mut normal) = (Shard::for_switch(options, 0)?, NormalPath::new(options, 0)?);
    shard.connect(Some(Exit::Ring(ring)), EpochLabel::default());
    for batch in packets.chunks(32) {
        attached.store(!overflows(), Relaxed);
        (batch.iter()).for_each(|it| shard.observe_key(it.key, it.length, it.id));
        shard.flush();
        reader.finish(0, |record| normal.insert(record));
    }
    Ok(normal.complete(shard.drain(&Identity::new_run("rehearsal"))))
}
