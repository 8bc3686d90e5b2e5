//! The thread that empties and stores a VNF's epochs, so that receiving waits for the disk only once
//! that is two epochs behind.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::epochs::VnfEpoch;
use crate::monitor::{Options, Shard};
use crate::query::{remarks_on_senders, troubles};
use crate::service::snapshot_sink::SnapshotSink;
use crate::snapshot::{Identity, Reception};
use crate::sys::Log;
use crate::sys::process::spawn;
use crate::sys::queue::{self, QueueReceiver, QueueSender};

/// Two epochs are open, and two may be on their way to the store.
const SHARDS: usize = 4;
/// What a port takes in a header beside its name. Many ports must not crowd the sketches out.
const PORT_OVERHEAD: usize = 16;
/// Troubles are summed, and logged at most this often.
const LOG_INTERVAL: Duration = Duration::from_secs(10);
/// Each remark on senders is logged once, up to this many.
const MAX_LOGGED_REMARKS: usize = 100;

pub(super) struct EpochWriter {
    ended: QueueSender<VnfEpoch>,
    spares: QueueReceiver<Shard>,
    /// Says whether all was stored.
    thread: JoinHandle<bool>,
}

/// Says whether there were any.
fn log_troubles(reception: &Reception) -> bool {
    let troubles = troubles(reception);
    if !troubles.is_empty() {
        Log::default().say(format!("warning: {}", troubles.join("; ")));
    }
    !troubles.is_empty()
}

impl EpochWriter {
    pub fn start(mut sink: SnapshotSink, name: &str, options: &Options) -> Result<Self, String> {
        // Each item holds a shard, so neither queue is ever too full.
        let (ended, to_store) = queue::bounded::<VnfEpoch>(SHARDS);
        let (emptied, spares) = queue::bounded(SHARDS);
        for number in 0..SHARDS {
            let shard = Shard::new(options, RandomState::new().hash_one(number));
            let _ = emptied.send(shard.map_err(|error| error.to_string())?);
        }
        let (mut identity, options) = (Identity::new_run(name), options.clone());
        let work = move || {
            let (mut unlogged, mut quiet_until) = (Reception::default(), Instant::now());
            let mut logged_remarks = BTreeSet::new();
            for mut epoch in to_store {
                let mut snapshot = epoch.snapshot(&identity);
                // Nobody needs a spare after the last epochs.
                let _ = emptied.send(epoch.shard);
                // If the clock is set back, epochs' numbers repeat.
                identity.part += 1;
                unlogged = unlogged.plus(snapshot.header.counts.reception.unwrap_or_default());
                if Instant::now() >= quiet_until && log_troubles(&std::mem::take(&mut unlogged)) {
                    quiet_until = Instant::now() + LOG_INTERVAL;
                }
                for remark in remarks_on_senders(&snapshot.header.remarks) {
                    if logged_remarks.len() < MAX_LOGGED_REMARKS
                        && logged_remarks.insert(remark.clone())
                    {
                        Log::default().say(format!("note: {remark}"));
                    }
                }
                if epoch.start_ns < epoch.end_ns {
                    let names: usize = snapshot
                        .header
                        .ports
                        .values()
                        .map(|name| name.len() + PORT_OVERHEAD)
                        .sum();
                    snapshot.compress(options.stored_epoch_size() + names, options.compression);
                    sink.put(snapshot);
                }
            }
            log_troubles(&unlogged);
            sink.is_up_to_date()
        };
        Ok(Self {
            ended,
            spares,
            thread: spawn("writer", work)?,
        })
    }

    pub fn spare(&mut self) -> Shard {
        self.spares
            .next()
            .expect("the writer runs until it is told to finish")
    }

    /// Takes an epoch's contents, and leaves it empty.
    pub fn exchange(&mut self, epoch: &mut VnfEpoch) {
        let ended = VnfEpoch {
            shard: std::mem::replace(&mut epoch.shard, self.spare()),
            tally: std::mem::take(&mut epoch.tally),
            ..*epoch
        };
        // If the writer has panicked, the next spare says so.
        let _ = self.ended.send(ended);
    }

    pub fn finish(self, last: [VnfEpoch; 2]) -> Result<(), String> {
        let is_sent = last.into_iter().all(|epoch| self.ended.send(epoch).is_ok());
        drop(self.ended);
        match is_sent && self.thread.join().unwrap_or(false) {
            true => Ok(()),
            false => Err("the last epochs could not be stored".to_owned()),
        }
    }
}
