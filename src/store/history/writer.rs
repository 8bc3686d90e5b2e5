//! What the compactor of history needs of a store.

use super::facts::Piece;
use crate::store::{Entry, Retention, StoreError, StoreReader};

/// The part of a store that one host writes, or that the collectors do.
pub(crate) trait HistoryWriter {
    fn reader(&self) -> &dyn StoreReader;

    /// Whether to go on. It says no while another process has the turn, which lasts until `release`.
    fn acquire(&mut self) -> Result<bool, StoreError> {
        Ok(true)
    }

    fn release(&mut self) {}

    fn retention(&mut self) -> Result<Retention, StoreError>;

    /// Its epochs and roll-ups.
    fn entries(&mut self) -> Result<Vec<Entry>, StoreError>;

    /// Whether deleting epochs is up to us. If not, they do not count towards the size either.
    fn deletes_epochs(&self) -> bool;

    /// Stores a roll-up or a kept epoch, in place of `earlier`. Returns its entry, or `None` if
    /// somebody else has stored another meanwhile.
    fn put(
        &self,
        entry: Entry,
        monitor: &str,
        bytes: &[u8],
        earlier: Option<&Piece>,
    ) -> Result<Option<Entry>, StoreError>;

    /// Says whether it did. A piece that has changed since it was listed stays.
    fn remove(&self, piece: &Piece) -> Result<bool, StoreError>;

    fn remove_alerts_before(&self, time_ns: u64) -> Result<(), StoreError>;
}
