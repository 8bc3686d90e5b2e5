//! A collector's store on NATS. Collectors share one consumer, which gives out again what none settles.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use async_nats::jetstream::AckKind;
use async_nats::jetstream::consumer::{PullConsumer, pull};
use async_nats::jetstream::message::Acker;
use futures_util::StreamExt;
use tokio::time::timeout;

use super::merger::MAX_OPEN_TIME;
use super::{CollectorArgs, CollectorStore, Delivery, RETRY_INTERVAL};
use crate::store::nats::{Address, Nats, StreamKind, Version, entry_of};
use crate::store::{Name, RetentionArgs, StoreReader};
use crate::sys::Log;

const CONSUMER: &str = "collectors";
/// The most snapshots that one request asks the server for, and how long the request lasts.
const BATCH: usize = 8;
const BATCH_TIME: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A request to a consumer that is gone gets no answer, so one that is silent for this long is checked.
const CHECK_AFTER: Duration = Duration::from_secs(3);
/// The server gives out no more while this many are in open epochs.
const MAX_UNSETTLED: i64 = 100_000;

pub(super) struct NatsStore {
    /// The batch and the consumer are made anew after an error.
    batch: Option<pull::Batch>,
    consumer: Option<PullConsumer>,
    /// When the consumer last gave a message, or was checked.
    heard: Instant,
    limits: [(StreamKind, RetentionArgs); 3],
    nats: Nats,
}

impl NatsStore {
    /// Waits for a server that is down, unless it is `stopping`.
    pub fn open(
        address: &Address,
        args: &CollectorArgs,
        stopping: &AtomicBool,
    ) -> Result<Option<Self>, String> {
        let mut log = Log::default();
        while !stopping.load(Relaxed) {
            match Nats::connect(address, &args.nats) {
                Ok(nats) => {
                    return Ok(Some(Self {
                        batch: None,
                        consumer: None,
                        heard: Instant::now(),
                        limits: [
                            (StreamKind::Hosts, RetentionArgs::default()),
                            (StreamKind::Merged, args.limits),
                            (StreamKind::Roster, RetentionArgs::of_age(args.forget_after)),
                        ],
                        nats,
                    }));
                }
                Err(refusal) if refusal.is_final => {
                    return Err(format!("{address}: {}", refusal.cause));
                }
                Err(refusal) => log.say(format!("warning: {address}: {}", refusal.cause)),
            }
            std::thread::sleep(RETRY_INTERVAL);
        }
        Ok(None)
    }

    fn join(&self) -> Result<PullConsumer, String> {
        (self.limits.iter()).try_for_each(|&(which, limits)| self.nats.prepare(which, limits))?;
        let stream = self
            .nats
            .stream(StreamKind::Hosts)?
            .ok_or("the hosts' stream is gone")?;
        let config = pull::Config {
            durable_name: Some(CONSUMER.to_owned()),
            filter_subject: StreamKind::Hosts.snapshot_subjects(None),
            ack_wait: 3 * MAX_OPEN_TIME,
            max_ack_pending: MAX_UNSETTLED,
            ..Default::default()
        };
        self.nats
            .run(stream.get_or_create_consumer(CONSUMER, config))
    }
}

impl CollectorStore for NatsStore {
    type Receipt = Acker;
    type Version = Version;

    fn next(&mut self) -> Result<Option<Delivery<Acker>>, String> {
        let mut consumer = self.consumer.take().map_or_else(|| self.join(), Ok)?;
        if self.heard.elapsed() > CHECK_AFTER {
            self.heard = Instant::now();
            let info = self.nats.run(consumer.info());
            info.inspect_err(|_| self.batch = None).map_err(|error| {
                format!("the server has lost the collectors' consumer, or does not answer: {error}")
            })?;
        }
        let ask = || {
            self.nats.run(
                consumer
                    .batch()
                    .max_messages(BATCH)
                    .expires(BATCH_TIME)
                    .messages(),
            )
        };
        let mut batch = self.batch.take().map_or_else(ask, Ok)?;
        let message = self
            .nats
            .wait(async { timeout(POLL_INTERVAL, batch.next()).await });
        self.batch = (!matches!(message, Ok(None | Some(Err(_))))).then_some(batch);
        let message = message
            .unwrap_or(None)
            .transpose()
            .map_err(|error| error.to_string())?;
        self.consumer = Some(consumer);
        let Some((message, receipt)) = message.map(|it| it.split()) else {
            return Ok(None);
        };
        self.heard = Instant::now();
        let headers = message.headers.unwrap_or_default();
        let Some(entry) = entry_of(&message.subject, &headers, 0) else {
            self.settle(receipt, true);
            return Err(format!(
                "a message on {} is not a snapshot",
                message.subject
            ));
        };
        let bytes = self.nats.assemble(
            StreamKind::Hosts,
            &headers,
            &message.payload,
            &mut Version::default(),
        )?;
        Ok(Some(Delivery {
            entry,
            bytes: bytes.ok_or_else(|| "the server has deleted a piece of it".to_owned()),
            receipt,
        }))
    }

    fn settle(&mut self, receipt: Acker, is_done: bool) {
        let verdict = if is_done {
            AckKind::Ack
        } else {
            AckKind::Nak(None)
        };
        // If this is lost the snapshot comes again, which changes nothing.
        let _ = self
            .nats
            .wait(async { timeout(POLL_INTERVAL, receipt.ack_with(verdict)).await });
    }

    fn load(&mut self, monitor: &str, name: Name) -> Result<(Option<Vec<u8>>, Version), String> {
        self.nats
            .load(monitor, name)
            .inspect_err(|_| self.consumer = None)
    }

    fn replace(
        &mut self,
        monitor: &str,
        name: Name,
        bytes: &[u8],
        earlier: &Version,
    ) -> Result<bool, String> {
        (self.nats.replace(monitor, name, bytes, earlier)).inspect_err(|_| self.consumer = None)
    }

    fn expected_hosts(&mut self, monitor: &str) -> Result<BTreeSet<String>, String> {
        self.nats.roster(monitor).map_err(|error| error.to_string())
    }
}
