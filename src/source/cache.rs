//! What one query of a store leaves for the next, in a server or the terminal view.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use crate::snapshot::{Header, Seconds, Snapshot};
use crate::store::history::FactCache;
use crate::store::{Entry, Stat};
use crate::sys::lock;

const MAX_MEMORY: usize = 40 << 20;
/// A decoded sketch takes about this many times the bytes of its encoding.
const DECODED_SIZE: usize = 4;
/// What a header takes for each host and each tenant that it names, and by itself.
const NAMED_SIZE: usize = 500;

/// The merge of some of a store's snapshots, with the header that each of them had.
pub(super) struct Sum {
    pub headers: Vec<Header>,
    pub snapshot: Snapshot,
}

/// A snapshot that has been replaced has another `Stat`.
pub(super) type Parts = Vec<(Entry, Option<Stat>)>;

/// A sum, with the memory that it takes.
type CachedSum = (Parts, Arc<Sum>, usize);

#[derive(Default)]
pub(crate) struct Cache {
    pub facts: FactCache,
    /// The last used comes first. A single query keeps none.
    sums: Option<Mutex<VecDeque<CachedSum>>>,
}

impl Sum {
    fn memory(&self) -> usize {
        let names = |it: &Header| 1 + it.hosts.len() + it.tenants.parties.len();
        DECODED_SIZE * self.snapshot.sketch_sizes()
            + NAMED_SIZE * self.headers.iter().map(names).sum::<usize>()
            + self.snapshot.seconds.as_ref().map_or(0, Seconds::memory)
    }
}

impl Cache {
    pub(super) fn for_many_queries() -> Self {
        Self {
            sums: Some(Mutex::default()),
            ..Self::default()
        }
    }

    pub(super) fn sum_of(&self, parts: &Parts) -> Option<Arc<Sum>> {
        let mut sums = lock(self.sums.as_ref()?);
        let at = sums.iter().position(|it| it.0 == *parts)?;
        let found = sums.remove(at)?;
        sums.push_front(found);
        Some(Arc::clone(&sums[0].1))
    }

    pub(super) fn keep(&self, parts: Parts, sum: &Arc<Sum>) {
        let Some(sums) = self.sums.as_ref().filter(|_| parts.len() > 1) else {
            return;
        };
        let memory = sum.memory();
        let mut sums = lock(sums);
        sums.push_front((parts, Arc::clone(sum), memory));
        while sums.iter().map(|it| it.2).sum::<usize>() > MAX_MEMORY {
            sums.pop_back();
        }
    }
}
