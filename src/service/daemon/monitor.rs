//! One monitor in daemon mode: its rings, and its sketches for one epoch.
//!
//! Keys of the next epoch stay in the rings until this one is stored. So a daemon that is killed
//! takes only one epoch with it.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use crate::monitor::{NormalPath, Options};
use crate::snapshot::{Identity, Seed, Snapshot};
use crate::sys::now_ns;
use crate::transport::{Origin, Reader};

/// The words that are read from one ring before the next has its turn.
const WORDS_PER_TURN: usize = 4096;

pub(super) struct DaemonMonitor {
    pub rings: BTreeMap<u64, Reader>,
    pub seed: Seed,
    normal: NormalPath,
    /// The number of the epoch that is being counted, and when it began.
    epoch: u64,
    start_ns: u64,
    epoch_ns: u64,
    /// The identity of the last epoch's snapshot.
    identity: Identity,
}

impl DaemonMonitor {
    pub fn new(origin: &Origin, epoch: u64) -> Result<Self, String> {
        let options = Options::parse(&origin.options)?;
        let normal = NormalPath::new(&options, RandomState::new().hash_one(0));
        Ok(Self {
            rings: BTreeMap::new(),
            seed: options.seed,
            normal: normal.map_err(|error| error.to_string())?,
            epoch,
            start_ns: now_ns(),
            epoch_ns: options.epoch_ns(),
            identity: Identity::new_run(&origin.name),
        })
    }

    /// Counts some of what the rings hold. Returns how many words that was.
    pub fn work(&mut self) -> usize {
        let read = |ring: &mut Reader| {
            ring.receive(self.epoch, WORDS_PER_TURN, |record| {
                self.normal.insert(record)
            })
        };
        self.rings.values_mut().map(read).sum()
    }

    fn drain_rings(&mut self) {
        for ring in self.rings.values_mut() {
            ring.finish(self.epoch, |record| self.normal.insert(record));
        }
    }

    /// Adds the normal path to the switch's snapshot of `epoch`. If the switch has skipped the epoch
    /// that was being counted, a snapshot of the skipped epoch comes first.
    pub fn complete(
        &mut self,
        epoch: u64,
        snapshot: Snapshot,
    ) -> impl Iterator<Item = Snapshot> + use<> {
        let skipped = (epoch != self.epoch).then(|| self.salvage(snapshot.header.start_ns));
        self.epoch = epoch;
        self.drain_rings();
        (self.epoch, self.start_ns) = (epoch.wrapping_add(1), snapshot.header.end_ns);
        self.identity.clone_from(&snapshot.header.identity);
        skipped
            .flatten()
            .into_iter()
            .chain([self.normal.complete(snapshot)])
    }

    /// What was counted of an epoch that the switch will never report, and that was over by `end_ns`.
    pub fn salvage(&mut self, end_ns: u64) -> Option<Snapshot> {
        self.drain_rings();
        let identity = Identity {
            epoch: self.start_ns / self.epoch_ns,
            part: u64::MAX,
            ..self.identity.clone()
        };
        let end_ns = end_ns.min((self.start_ns + 1).next_multiple_of(self.epoch_ns));
        (!self.normal.is_empty()).then(|| {
            self.normal
                .salvage(&identity, [self.start_ns.min(end_ns), end_ns])
        })
    }
}
