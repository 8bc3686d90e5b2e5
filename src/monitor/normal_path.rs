//! The daemon's side of daemon mode: a monitor's sketches, for the keys that came through its rings.

use super::{Options, Shard};
use crate::packet::{Filter, Narrowing};
use crate::sketch::{Error, Key, KeyHasher, Measures, Registers, TrafficPath};
use crate::snapshot::{Identity, Paths, Snapshot};
use crate::transport::Record;

pub(crate) struct NormalPath {
    shard: Shard,
    keys: Registers,
    mask: Narrowing,
    hasher: KeyHasher,
    options: Options,
}

impl NormalPath {
    pub fn new(options: &Options, randomness: u64) -> Result<Self, Error> {
        // The switch has applied the filter, and may have masked out its fields.
        let mut unfiltered = options.clone();
        unfiltered.scope.filter = Filter::default();
        Ok(Self {
            shard: Shard::new(&unfiltered, randomness)?,
            keys: Registers::default(),
            mask: Narrowing::new(options.stored_fields(), options.scope.stored_key()),
            hasher: KeyHasher::new(options.seed.value()),
            options: options.clone(),
        })
    }

    #[inline]
    pub fn insert(&mut self, Record { key, length, id }: Record) {
        self.keys.add(self.mask.apply(key).hash_with(&self.hasher));
        self.shard.observe_key(key, length, id);
    }

    pub fn is_empty(&self) -> bool {
        self.shard.packets() == 0
    }

    /// Adds the sketches to the switch's snapshot of the same epoch, and leaves them empty.
    pub fn complete(&mut self, mut snapshot: Snapshot) -> Snapshot {
        let (ours, keys) = (
            self.shard.drain(&snapshot.header.identity),
            std::mem::take(&mut self.keys),
        );
        let counted = ours.header.counts.total;
        if let (Some(paths), Some(overflow)) = (&mut snapshot.header.counts.paths, &mut snapshot.overflow)
            // More than was sent can only come from a damaged ring, and then none of it is used.
            && paths.lost.least(counted) == counted
        {
            (paths.normal, paths.lost) = (counted, paths.lost.minus(counted));
            (snapshot.sketches, overflow.normal_keys) = (ours.sketches, Some(keys));
        }
        self.fitted(snapshot)
    }

    /// The snapshot of an epoch whose end the switch will never report.
    pub fn salvage(&mut self, identity: &Identity, [start_ns, end_ns]: [u64; 2]) -> Snapshot {
        let mut snapshot = self.shard.drain(identity);
        let header = &mut snapshot.header;
        (header.start_ns, header.end_ns) = (start_ns, end_ns);
        (header.scope, header.options) = (self.options.scope.clone(), self.options.to_string());
        header.counts.unfinished_epochs = 1;
        header.counts.paths = Some(Paths {
            normal: header.counts.total,
            ..Paths::default()
        });
        let keys = std::mem::take(&mut self.keys);
        snapshot.overflow = TrafficPath::new(1, 0).ok().map(|mut it| it.drain());
        (snapshot.overflow.iter_mut()).for_each(|it| it.normal_keys = Some(keys.clone()));
        self.fitted(snapshot)
    }

    fn fitted(&self, mut snapshot: Snapshot) -> Snapshot {
        if let Some(size) = self.options.snapshot_size {
            snapshot.compress(size, self.options.compression);
        }
        snapshot
    }
}
