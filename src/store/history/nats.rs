//! One host's history on NATS, or the collectors'.
//!
//! The server deletes epochs, oldest first. Roll-ups have a stream of their own, which we trim.

use std::collections::BTreeMap;
use std::time::Duration;

use async_nats::jetstream::stream::Stream;

use super::facts::Piece;
use super::writer::HistoryWriter;
use crate::store::nats::{Nats, StreamKind};
use crate::store::{Author, Entry, Name, Retention, RetentionArgs, StoreError, StoreReader};

/// Roll-ups are trimmed to this share of their stream's size. At its whole size the server would
/// delete the oldest, which are the last that should go.
const SHARE_OF_STREAM: f64 = 0.9;

pub(crate) struct NatsHistory {
    nats: Nats,
    author: Author,
    limits: RetentionArgs,
    /// The epochs so far, so that a listing needs only the newer ones.
    epochs: BTreeMap<Name, Entry>,
    last_sequence: u64,
}

impl NatsHistory {
    pub fn new(nats: Nats, author: Author, limits: RetentionArgs) -> Self {
        Self {
            nats,
            author,
            limits,
            epochs: BTreeMap::new(),
            last_sequence: 0,
        }
    }

    fn is_merged(&self) -> bool {
        self.author == Author::COLLECTORS
    }

    fn list_epochs(&mut self) -> Result<(), String> {
        let kind = StreamKind::of_epochs(self.is_merged());
        let Some(stream) = self.nats.stream(kind)? else {
            (self.epochs, self.last_sequence) = Default::default();
            return Ok(());
        };
        let state = &stream.cached_info().state;
        // The server may have lost its files.
        if state.last_sequence < self.last_sequence {
            (self.epochs, self.last_sequence) = Default::default();
        }
        if state.last_sequence > self.last_sequence {
            let subjects = kind.subjects_of(None, &self.author);
            let newer = self
                .nats
                .list_after(&stream, &subjects, self.last_sequence)?;
            self.epochs
                .extend(newer.into_iter().map(|entry| (entry.name, entry)));
            self.last_sequence = state.last_sequence;
        }
        self.epochs
            .retain(|_, entry| entry.listed.stamp >= state.first_sequence);
        Ok(())
    }

    fn pass_on_limits(&self) -> Result<(), String> {
        let kind = StreamKind::of_rollups(self.is_merged());
        let Some(stream) = self.nats.stream(kind)? else {
            return Ok(());
        };
        let fits = stream.cached_info().state.bytes <= self.limits.or(Retention::default()).bytes;
        self.nats.prepare(
            kind,
            if fits {
                self.limits
            } else {
                self.limits.without_size()
            },
        )
    }

    fn limits(&self) -> Result<Retention, String> {
        let kind = StreamKind::of_rollups(self.is_merged());
        let of_stream = |stream: Stream| {
            let config = &stream.cached_info().config;
            Retention {
                age: Some(config.max_age)
                    .filter(|it| !it.is_zero())
                    .unwrap_or(Duration::MAX),
                bytes: config.max_bytes as u64,
            }
        };
        let stream = self.nats.stream(kind)?.map(of_stream);
        let whole = self.limits.or(stream.unwrap_or_default());
        let sharers = match self.is_merged() {
            true => 1,
            false => self.nats.hosts_on_roster(None)?.len().max(1),
        };
        let bytes = (whole.bytes as f64 * SHARE_OF_STREAM / sharers as f64) as u64;
        Ok(Retention { bytes, ..whole })
    }
}

impl HistoryWriter for NatsHistory {
    fn reader(&self) -> &dyn StoreReader {
        &self.nats
    }

    /// The stream gets a lower limit on its size only once it has been trimmed to that.
    fn release(&mut self) {
        // The next pass tries again, and reports a server that does not answer.
        let _ = self.pass_on_limits();
    }

    fn retention(&mut self) -> Result<Retention, StoreError> {
        self.limits().map_err(StoreError::Server)
    }

    fn entries(&mut self) -> Result<Vec<Entry>, StoreError> {
        self.list_epochs().map_err(StoreError::Server)?;
        let kind = StreamKind::of_rollups(self.is_merged());
        let mut entries = self
            .nats
            .list_all(kind, &kind.subjects_of(None, &self.author))?;
        entries.extend(self.epochs.values().cloned());
        Ok(entries)
    }

    fn deletes_epochs(&self) -> bool {
        false
    }

    fn put(
        &self,
        entry: Entry,
        monitor: &str,
        bytes: &[u8],
        earlier: Option<&Piece>,
    ) -> Result<Option<Entry>, StoreError> {
        let put = || {
            let kind = StreamKind::of_rollups(self.is_merged());
            let exists = self.nats.stream(kind)?.is_some();
            self.nats.prepare(
                kind,
                if exists {
                    RetentionArgs::default()
                } else {
                    self.limits
                },
            )?;
            self.nats
                .put_rollup(entry, monitor, bytes, earlier.map(|piece| &piece.entry))
        };
        put().map_err(StoreError::Server)
    }

    fn remove(&self, piece: &Piece) -> Result<bool, StoreError> {
        self.nats.remove(&piece.entry).map_err(StoreError::Server)
    }

    /// The stream of alerts has that limit on age.
    fn remove_alerts_before(&self, _: u64) -> Result<(), StoreError> {
        let limit = || match self.nats.stream(StreamKind::Alerts)? {
            Some(_) => self
                .nats
                .prepare(StreamKind::Alerts, self.limits.without_size()),
            None => Ok(()),
        };
        limit().map_err(StoreError::Server)
    }
}
