//! Listing and reading a NATS store.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::io::{self, Cursor, Read};
use std::time::{Duration, SystemTime};

use async_nats::jetstream::Message;
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::stream::Stream;
use futures_util::future::select_all;
use futures_util::{StreamExt, TryStreamExt};

use super::{Nats, StreamKind, entry_of};
use crate::store::{Entry, IsComplete, Stat, StoreError, StoreReader, from_token};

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

/// Which messages of a stream to fetch.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'a> {
    pub subjects: &'a str,
    pub from: DeliverPolicy,
    pub headers_only: bool,
}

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

    /// What `read` makes of each wanted message and its sequence number.
    pub(super) fn messages<T>(
        &self,
        stream: &Stream,
        wanted: Wanted<'_>,
        read: &dyn Fn(&Message, u64) -> Option<T>,
    ) -> Result<Vec<T>, String> {
        let once = || self.messages_once(stream, wanted, read);
        (1..TRIES).fold(once(), |listed, _| listed.or_else(|_| once()))
    }

    fn messages_once<T>(
        &self,
        stream: &Stream,
        wanted: Wanted<'_>,
        read: &dyn Fn(&Message, u64) -> Option<T>,
    ) -> Result<Vec<T>, String> {
        let config = pull::Config {
            deliver_policy: wanted.from,
            filter_subject: wanted.subjects.to_owned(),
            headers_only: wanted.headers_only,
            ack_policy: AckPolicy::None,
            inactive_threshold: Duration::from_secs(30),
            memory_storage: true,
            num_replicas: 1,
            ..Default::default()
        };
        let mut consumer = self.listing_consumer(stream, &config)?;
        let (mut entries, mut received) = (Vec::new(), 0);
        let mut pending = consumer.cached_info().num_pending;
        let (mut reached, mut goal) = (0, None);
        while pending > 0 {
            let request = consumer.fetch().max_messages(BATCH).expires(BATCH_TIME);
            let (mut batch, before) = (self.run(request.messages())?, received);
            while let Some(message) = self.wait(batch.next()) {
                let message = message.map_err(|error| error.to_string())?;
                let info = message.info().map_err(|error| error.to_string())?;
                (received, pending) = (received + 1, info.pending);
                reached = info.stream_sequence;
                entries.extend(read(&message, reached));
            }
            if received == before {
                break;
            }
            // A server may go on counting a message that was replaced. On a stream that keeps
            // growing, its count then never ends a listing.
            if pending > 0 && received - before < BATCH as u64 {
                match goal {
                    None => goal = Some(self.run(stream.get_info())?.state.last_sequence),
                    Some(goal) if reached >= goal => pending = 0,
                    Some(_) => {}
                }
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

    /// Newest first.
    fn list_from(
        &self,
        stream: &Stream,
        subjects: &str,
        from: DeliverPolicy,
    ) -> Result<Vec<Entry>, String> {
        let read = |it: &Message, sequence| entry_of(&it.subject, it.headers.as_ref()?, sequence);
        let mut entries = self.messages(
            stream,
            Wanted {
                subjects,
                from,
                headers_only: true,
            },
            &read,
        )?;
        // One that was replaced meanwhile is there twice.
        let key = |it: &Entry| (it.name, it.author.clone(), it.place);
        entries.sort_unstable_by_key(|entry| Reverse((key(entry), entry.listed)));
        entries.dedup_by_key(|entry| key(entry));
        Ok(entries)
    }

    pub fn list_after(
        &self,
        stream: &Stream,
        subjects: &str,
        sequence: u64,
    ) -> Result<Vec<Entry>, String> {
        let start_sequence = sequence + 1;
        self.list_from(
            stream,
            subjects,
            DeliverPolicy::ByStartSequence { start_sequence },
        )
    }

    pub fn list_all(&self, kind: StreamKind, subjects: &str) -> Result<Vec<Entry>, StoreError> {
        let list = |stream| self.list_from(&stream, subjects, DeliverPolicy::All);
        (self
            .stream_with_messages(kind)?
            .map_or(Ok(Vec::new()), list))
        .map_err(StoreError::Server)
    }

    pub(super) fn stream_with_messages(
        &self,
        kind: StreamKind,
    ) -> Result<Option<Stream>, StoreError> {
        let stream = self.stream(kind).map_err(StoreError::Server)?;
        Ok(stream.filter(|it| it.cached_info().state.messages > 0))
    }

    /// The hosts that have run this monitor recently, or any monitor.
    pub fn hosts_on_roster(&self, monitor: Option<&str>) -> Result<BTreeSet<String>, String> {
        let Some(stream) = self.stream(StreamKind::Roster)? else {
            return Ok(BTreeSet::new());
        };
        let pattern = StreamKind::Roster.snapshot_subjects(monitor);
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
        let kind = StreamKind::of_epochs(merged);
        let Some(stream) = self.stream_with_messages(kind)? else {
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
            let start_time = (SystemTime::UNIX_EPOCH + Duration::from_nanos(from_ns)).into();
            let from = match from_ns {
                0 => DeliverPolicy::All,
                _ => DeliverPolicy::ByStartTime { start_time },
            };
            let entries = self.list_from(&stream, &kind.snapshot_subjects(monitor), from);
            let entries = entries.map_err(StoreError::Server)?;
            if from_ns == 0 || is_complete(&entries, from_ns) {
                return Ok(entries);
            }
            span_ns = span_ns.saturating_mul(8);
        }
    }

    fn list_rollups(&self, merged: bool, monitor: Option<&str>) -> Result<Vec<Entry>, StoreError> {
        let kind = StreamKind::of_rollups(merged);
        self.list_all(kind, &kind.snapshot_subjects(monitor))
    }

    fn stat(&self, entry: &Entry) -> Option<Stat> {
        Some(entry.listed)
    }

    fn open(&self, entry: &Entry) -> Result<Box<dyn Read>, StoreError> {
        Ok(Box::new(Cursor::new(self.read(entry)?)))
    }

    fn read(&self, entry: &Entry) -> Result<Vec<u8>, StoreError> {
        let bytes = self.read_if_any(entry).map_err(StoreError::Server)?;
        Ok(bytes.ok_or(io::Error::other("the server has deleted it"))?)
    }

    fn roster(&self, monitor: &str) -> Result<BTreeSet<String>, StoreError> {
        self.hosts_on_roster(Some(monitor))
            .map_err(StoreError::Server)
    }
}
