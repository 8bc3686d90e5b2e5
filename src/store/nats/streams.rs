//! Makes the streams, and keeps to the settings of those that somebody else has made.

use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::CreateStreamErrorKind;
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::Config;
use serde_json::{Value, json};

use super::{Nats, StreamKind, describe};
use crate::store::alerts::MAX_ALERTS;
use crate::store::{Retention, RetentionArgs};
use crate::sys::complain;

/// A repeated message is dropped by the server for this long, and by readers after that.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(120);
/// Older epochs are in roll-ups, and every long query would have to list them.
const DEFAULT_AGE: Duration = Duration::from_secs(86_400);
/// What a message's headers may take of the server's limits.
const HEADER_ROOM: usize = 512;
/// What the JSON around a stored message may take, with its subject.
const REPLY_ROOM: usize = 768;
/// A snapshot in smaller pieces would take minutes to send.
const MIN_PIECE: usize = 256;

const REPLICAS: usize = 3;
const REPLICA_REFUSALS: [ErrorCode; 3] = [
    ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED,
    ErrorCode::CLUSTER_NO_PEERS,
    ErrorCode::INSUFFICIENT_RESOURCES,
];
/// A cluster that is starting takes requests before its leader has heard from every server.
const CLUSTER_PATIENCE: Duration = Duration::from_secs(10);
const CLUSTER_RETRY: Duration = Duration::from_millis(250);

fn limited(config: Config, limits: RetentionArgs) -> Config {
    let Retention { age, bytes } = limits.or(Retention {
        age: config.max_age,
        bytes: config.max_bytes as u64,
    });
    let max_age = age.min(Duration::from_nanos(i64::MAX as u64));
    Config {
        max_age,
        max_bytes: bytes as i64,
        duplicate_window: Some(max_age)
            .filter(|it| !it.is_zero())
            .unwrap_or(Duration::MAX)
            .min(config.duplicate_window),
        ..config
    }
}

fn default_config(kind: StreamKind) -> Config {
    use StreamKind::{Alerts, Hosts, Merged, Roster};
    Config {
        name: kind.stream(),
        subjects: vec![format!("{}.>", kind.prefix())],
        max_age: match kind {
            Hosts | Merged | Roster => DEFAULT_AGE,
            _ => Duration::ZERO,
        },
        max_bytes: match kind {
            Roster | Alerts => 64 << 20,
            _ => Retention::default().bytes as i64,
        },
        max_messages: if kind == Alerts { MAX_ALERTS as i64 } else { 0 },
        max_messages_per_subject: if kind == Hosts { -1 } else { 1 },
        duplicate_window: DUPLICATE_WINDOW,
        ..Config::default()
    }
}

impl Nats {
    /// Makes a stream unless it exists, and gives it the limits that the user chose.
    pub fn prepare(&self, kind: StreamKind, limits: RetentionArgs) -> Result<(), String> {
        let found = self.stream(kind)?.map(|it| it.cached_info().config.clone());
        let max_message = found
            .as_ref()
            .and_then(|it| it.max_message_size.try_into().ok());
        let max_message = max_message.filter(|&it| it > 0).unwrap_or(usize::MAX);
        self.max_message[kind as usize].store(max_message, Relaxed);
        let outcome = match found {
            Some(_) if kind != StreamKind::Roster && max_message < HEADER_ROOM + MIN_PIECE => Err(
                format!("its max_msg_size is under {}", HEADER_ROOM + MIN_PIECE),
            ),
            Some(config) if limited(config.clone(), limits) == config => Ok(()),
            Some(config) => self.change_limits(&limited(config, limits)),
            None => self.create(limited(default_config(kind), limits)),
        };
        outcome.map_err(|error| format!("cannot set up the stream {}: {error}", kind.stream()))
    }

    /// With as many replicas as the server allows, up to three. A client cannot tell that number: a
    /// leaf node names a cluster although it may have none, and a cluster may have two servers.
    fn create(&self, mut config: Config) -> Result<(), String> {
        let is_cluster = self.context.client().server_info().cluster.is_some();
        config.num_replicas = if is_cluster { REPLICAS } else { 1 };
        let mut lacks_servers = false;
        while let Some(refusal) = self.try_to_create(&config)? {
            lacks_servers = refusal != ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED;
            let since = || self.lacks_servers_since.get_or_init(Instant::now);
            if lacks_servers && since().elapsed() < CLUSTER_PATIENCE {
                thread::sleep(CLUSTER_RETRY);
            } else {
                config.num_replicas -= 1;
            }
        }
        if lacks_servers {
            let (name, replicas) = (&config.name, config.num_replicas);
            let message = format!(
                "the cluster had servers for only {replicas} of {REPLICAS} replicas of the stream \
                 {name}, so one server's failure can stop it; when more are up, run \
                 'nats stream edit {name} --replicas {REPLICAS}'"
            );
            complain("warning", &message);
        }
        Ok(())
    }

    /// Returns the server's refusal, if fewer replicas may do.
    fn try_to_create(&self, config: &Config) -> Result<Option<ErrorCode>, String> {
        self.run(async {
            let Err(error) = self.context.create_stream(config.clone()).await else {
                return Ok(None);
            };
            match error.kind() {
                CreateStreamErrorKind::JetStream(it)
                    if config.num_replicas > 1 && REPLICA_REFUSALS.contains(&it.error_code()) =>
                {
                    Ok(Some(it.error_code()))
                }
                _ => Err(error),
            }
        })
    }

    /// Changes the server's own JSON, since `Config` lacks the settings of newer servers, and an
    /// update erases what it leaves out.
    fn change_limits(&self, wanted: &Config) -> Result<(), String> {
        let request = |action: &str, body: &Value| {
            let subject = format!("STREAM.{action}.{}", wanted.name);
            match self.run(self.context.request(subject, body))? {
                Response::<Value>::Ok(reply) => Ok(reply),
                Response::Err { error } => Err(describe(&error)),
            }
        };
        let mut info = request("INFO", &json!({}))?;
        let config = info.get_mut("config").filter(|it| it.is_object());
        let config = config.ok_or("the server does not tell its settings")?;
        config["max_age"] = json!(wanted.max_age.as_nanos() as u64);
        config["max_bytes"] = json!(wanted.max_bytes);
        config["duplicate_window"] = json!(wanted.duplicate_window.as_nanos() as u64);
        request("UPDATE", config).map(drop)
    }

    /// The most bytes of a snapshot that go in one message. The server returns a stored message in
    /// base64, and that reply must fit `max_payload` too.
    pub(super) fn piece_size(&self, kind: StreamKind) -> usize {
        let in_a_reply = self
            .context
            .client()
            .max_payload()
            .saturating_sub(REPLY_ROOM)
            / 4
            * 3;
        let most = in_a_reply.min(self.max_message[kind as usize].load(Relaxed));
        most.saturating_sub(HEADER_ROOM).max(MIN_PIECE)
    }
}
