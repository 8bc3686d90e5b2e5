//! Writing and deleting roll-ups.

use super::messages::Lookup;
use super::{Nats, StreamKind, Version};
use crate::store::{Entry, Stat};

impl Nats {
    /// The messages of an entry. There are none once it has been replaced.
    fn version_of(&self, entry: &Entry) -> Result<Version, String> {
        Ok(self
            .fetch(StreamKind::of(entry), Lookup::Sequence(entry.listed.stamp))?
            .1)
    }

    /// Stores a roll-up or a kept epoch, unless another has taken the place of `earlier`.
    pub fn put_rollup(
        &self,
        entry: Entry,
        monitor: &str,
        bytes: &[u8],
        earlier: Option<&Entry>,
    ) -> Result<Option<Entry>, String> {
        let earlier = earlier.map(|it| self.version_of(it)).transpose()?;
        let sequence = self.replace_entry(&entry, monitor, bytes, &earlier.unwrap_or_default())?;
        let size = bytes.len() as u64;
        Ok(sequence.map(|stamp| Entry {
            listed: Stat { stamp, size },
            ..entry
        }))
    }

    /// Deletes an entry, unless it has been replaced. Says whether it did.
    pub fn remove(&self, entry: &Entry) -> Result<bool, String> {
        let version = self.version_of(entry)?;
        self.delete(StreamKind::of(entry), &version.0)?;
        Ok(!version.0.is_empty())
    }
}
