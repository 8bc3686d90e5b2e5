//! Listing and reading a NATS store.

use std::collections::BTreeSet;
use std::io::{self, Cursor, Read};
use std::time::{Duration, SystemTime};

use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::stream::Stream;
use futures_util::future::select_all;
use futures_util::{StreamExt, TryStreamExt};

use super::{Nats, StreamKind, entry_of};
use crate::store::{Entry, IsComplete, StoreError, StoreReader, from_token};

/// A listing looks this far back at first, and then eight times as far each time.
const FIRST_SPAN_NS: u64 = 10_000_000_000;
const BATCH: usize = 2048;
/// Without a limit, a request for a batch may never end: its node may fail, and a server stays
/// silent if all the messages that it had counted for the request have been replaced since.
const BATCH_TIME: Duration = Duration::from_secs(2);
/// A node may fail in the middle of a listing.
const TRIES: usize = 3;
/// For a minute or more after a node has crashed, a cluster still puts consumers on it at random,
/// and such a request gets no answer. So it is repeated this often, until one is answered.
const REQUEST_AGAIN: Duration = Duration::from_millis(500);
const REQUESTS: u32 = 8;

impl Nats {
    /// A consumer with one replica. The server deletes those of any other requests when they idle.
    fn listing_consumer(
        &self,
        stream: &Stream,
        config: &pull::Config,
    ) -> Result<PullConsumer, String> {
        let request = |number| async move {
            if number > 0 {
                tokio::time::sleep(REQUEST_AGAIN * number).await;
            }
            stream.create_consumer(config.clone()).await
        };
        self.run(async { select_all((0..REQUESTS).map(request).map(Box::pin)).await.0 })
    }

    /// The snapshots that the server has taken since this time.
    fn list_since(
        &self,
        stream: &Stream,
        subjects: &str,
        from_ns: u64,
    ) -> Result<Vec<Entry>, String> {
        let start_time = (SystemTime::UNIX_EPOCH + Duration::from_nanos(from_ns)).into();
        let config = pull::Config {
            deliver_policy: match from_ns {
                0 => DeliverPolicy::All,
                _ => DeliverPolicy::ByStartTime { start_time },
            },
            filter_subject: subjects.to_owned(),
            headers_only: true,
            ack_policy: AckPolicy::None,
            inactive_threshold: Duration::from_secs(30),
            memory_storage: true,
            num_replicas: 1,
            ..Default::default()
        };
        let mut consumer = self.listing_consumer(stream, &config)?;
        let (mut entries, mut received) = (Vec::new(), 0);
        let mut pending = consumer.cached_info().num_pending;
        while pending > 0 {
            let request = consumer.fetch().max_messages(BATCH).expires(BATCH_TIME);
            let (mut batch, before) = (self.run(request.messages())?, received);
            while let Some(message) = self.wait(batch.next()) {
                let message = message.map_err(|error| error.to_string())?;
                let info = message.info().map_err(|error| error.to_string())?;
                (received, pending) = (received + 1, info.pending);
                let headers = message.headers.as_ref();
                entries.extend(
                    headers.and_then(|it| entry_of(&message.subject, it, info.stream_sequence)),
                );
            }
            if received == before {
                break;
            }
        }
        let (name, info) = (
            consumer.cached_info().name.clone(),
            self.run(consumer.info())?,
        );
        let is_whole =
            info.delivered.consumer_sequence == received && (pending == 0 || info.num_pending == 0);
        // The server deletes it soon in any case.
        let _ = self.run(stream.delete_consumer(&name));
        is_whole
            .then_some(entries)
            .ok_or_else(|| "the server broke off a listing".to_owned())
    }

    fn hosts_on_roster(&self, monitor: &str) -> Result<BTreeSet<String>, String> {
        let Some(stream) = self.stream(StreamKind::Roster)? else {
            return Ok(BTreeSet::new());
        };
        let pattern = StreamKind::Roster.snapshot_subjects(Some(monitor));
        let subjects = self.run(stream.info_with_subjects(pattern))?;
        let host = |subject: &str| from_token(subject.rsplit('.').next().unwrap_or_default());
        self.run(subjects.map_ok(|(subject, _)| host(&subject)).try_collect())
    }
}

impl StoreReader for Nats {
    fn list(
        &self,
        merged: bool,
        monitor: Option<&str>,
        is_complete: IsComplete<'_>,
    ) -> Result<Vec<Entry>, StoreError> {
        let kind = if merged {
            StreamKind::Merged
        } else {
            StreamKind::Hosts
        };
        let Some(stream) = self
            .stream(kind)
            .map_err(StoreError::Server)?
            .filter(|it| it.cached_info().state.messages > 0)
        else {
            return Ok(Vec::new());
        };
        let state = &stream.cached_info().state;
        let [first_ns, last_ns] = [state.first_timestamp, state.last_timestamp]
            .map(|it| it.unix_timestamp_nanos().max(0) as u64);
        let mut span_ns = FIRST_SPAN_NS;
        loop {
            let from_ns = Some(last_ns.saturating_sub(span_ns))
                .filter(|&it| it > first_ns)
                .unwrap_or(0);
            let list = || self.list_since(&stream, &kind.snapshot_subjects(monitor), from_ns);
            let mut entries = (1..TRIES)
                .fold(list(), |listed, _| listed.or_else(|_| list()))
                .map_err(StoreError::Server)?;
            // A merged snapshot that was replaced meanwhile is there twice.
            entries.sort_unstable_by(|a, b| b.cmp(a));
            entries.dedup_by(|a, b| (a.name, &a.author) == (b.name, &b.author));
            if from_ns == 0 || is_complete(&entries, from_ns) {
                return Ok(entries);
            }
            span_ns = span_ns.saturating_mul(8);
        }
    }

    fn open(&self, entry: &Entry) -> Result<Box<dyn Read>, StoreError> {
        let bytes = self
            .read(entry)
            .map_err(StoreError::Server)?
            .ok_or(io::Error::other("the server has deleted it"))?;
        Ok(Box::new(Cursor::new(bytes)))
    }

    fn roster(&self, monitor: &str) -> Result<BTreeSet<String>, StoreError> {
        self.hosts_on_roster(monitor).map_err(StoreError::Server)
    }
}
