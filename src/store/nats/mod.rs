//! A store on NATS JetStream. docs/fleet.md describes its streams.

mod address;
mod alerts;
mod messages;
mod reader;
mod rollups;
mod streams;

use std::error::Error;
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::time::{Duration, Instant};

use async_nats::ConnectErrorKind::{Authentication, AuthorizationViolation, Tls};
use async_nats::connection::State;
use async_nats::jetstream::context::GetStreamErrorKind;
use async_nats::jetstream::stream::Stream;
use async_nats::jetstream::{self, Context, ErrorCode};
use tokio::runtime::{Builder, Runtime};

pub(crate) use self::address::{Address, NatsArgs, is_url};
pub(crate) use self::messages::{Version, entry_of};
use super::{Author, Entry, Place, token};

const TIMEOUT: Duration = Duration::from_secs(5);
const FLUSH_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum StreamKind {
    Hosts,
    Merged,
    /// The last sign of life of each monitor on each host.
    Roster,
    HostRollups,
    MergedRollups,
    Alerts,
}

impl StreamKind {
    const ALL: [Self; 6] = [
        Self::Hosts,
        Self::Merged,
        Self::Roster,
        Self::HostRollups,
        Self::MergedRollups,
        Self::Alerts,
    ];

    pub fn of_epochs(merged: bool) -> Self {
        if merged { Self::Merged } else { Self::Hosts }
    }

    pub fn of_rollups(merged: bool) -> Self {
        if merged {
            Self::MergedRollups
        } else {
            Self::HostRollups
        }
    }

    /// The stream that has this entry.
    fn of(entry: &Entry) -> Self {
        let merged = matches!(entry.author, Author::Collector(_));
        match entry.place {
            Place::Epochs => Self::of_epochs(merged),
            _ => Self::of_rollups(merged),
        }
    }

    /// The second token of its subjects.
    fn word(self) -> &'static str {
        match self {
            Self::Hosts => "hosts",
            Self::Merged => "merged",
            Self::Roster => "roster",
            Self::HostRollups => "host-rollups",
            Self::MergedRollups => "merged-rollups",
            Self::Alerts => "alerts",
        }
    }

    fn stream(self) -> String {
        format!("ovs-sketch-{}", self.word())
    }

    fn prefix(self) -> String {
        format!("ovs-sketch.{}", self.word())
    }

    /// The subjects of whole snapshots and last pieces.
    pub fn snapshot_subjects(self, monitor: Option<&str>) -> String {
        self.subjects_of(monitor, &Author::Owner)
    }

    /// The same for one author, if that is a host.
    pub fn subjects_of(self, monitor: Option<&str>, author: &Author) -> String {
        let host = match author {
            Author::Host(host) => token(host),
            _ => "*".to_owned(),
        };
        let name = if self == Self::HostRollups { ".*" } else { "" };
        let monitor = monitor.map_or("*".to_owned(), token);
        format!("{}.{monitor}.{host}{name}", self.prefix())
    }
}

/// Why there is no connection.
pub(crate) struct ConnectFailure {
    /// Whether trying again is of no use.
    pub is_final: bool,
    pub cause: String,
}

impl From<ConnectFailure> for String {
    fn from(failure: ConnectFailure) -> Self {
        failure.cause
    }
}

/// A connection that reconnects by itself.
pub(crate) struct Nats {
    context: Context,
    runtime: Runtime,
    /// The `max_msg_size` of each kind of stream, as it was when that was last prepared.
    max_message: [AtomicUsize; StreamKind::ALL.len()],
    /// When the cluster first had too few servers for a new stream.
    lacks_servers_since: OnceLock<Instant>,
}

impl Drop for Nats {
    /// The last acknowledgements may not have left yet.
    fn drop(&mut self) {
        let client = self.context.client();
        let _ = self.wait(async { tokio::time::timeout(FLUSH_TIMEOUT, client.flush()).await });
    }
}

/// An error with its causes, which the library does not always include.
fn describe(error: &dyn Error) -> String {
    let (text, cause) = (error.to_string(), error.source().map(describe));
    match cause.filter(|it| !text.contains(it)) {
        Some(cause) => format!("{text}: {cause}"),
        None => text,
    }
}

impl Nats {
    pub fn connect(address: &Address, args: &NatsArgs) -> Result<Self, ConnectFailure> {
        let final_failure = |cause| ConnectFailure {
            is_final: true,
            cause,
        };
        let options = address.options(args).map_err(final_failure)?;
        let runtime = Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("nats")
            .enable_all()
            .build();
        let runtime =
            runtime.map_err(|error| final_failure(format!("cannot start a thread: {error}")))?;
        let context = runtime.block_on(async {
            let mut context = jetstream::new(options.connect(address.servers()).await?);
            context.set_timeout(TIMEOUT);
            Ok(context)
        });
        let context = context.map_err(|error: async_nats::ConnectError| ConnectFailure {
            is_final: matches!(error.kind(), Authentication | AuthorizationViolation | Tls)
                // The library reports an untrusted certificate as invalid data.
                || (error.source().and_then(|it| it.downcast_ref::<io::Error>()))
                    .is_some_and(|it| it.kind() == io::ErrorKind::InvalidData),
            cause: format!("cannot connect: {}", describe(&error)),
        })?;
        Ok(Self {
            context,
            runtime,
            max_message: StreamKind::ALL.map(|_| AtomicUsize::new(usize::MAX)),
            lacks_servers_since: OnceLock::new(),
        })
    }

    /// Nothing is sent while there is no connection, or it would pile up in the client.
    pub fn run<T, E: Error>(
        &self,
        work: impl IntoFuture<Output = Result<T, E>>,
    ) -> Result<T, String> {
        match self.context.client().connection_state() {
            State::Connected => self.wait(work).map_err(|error| describe(&error)),
            _ => Err("the connection is lost".to_owned()),
        }
    }

    pub fn wait<T>(&self, work: impl IntoFuture<Output = T>) -> T {
        self.runtime.block_on(async { work.await })
    }

    /// Returns `None` if the stream has not been created yet.
    pub fn stream(&self, kind: StreamKind) -> Result<Option<Stream>, String> {
        let stream = self.run(async {
            match self.context.get_stream(kind.stream()).await {
                Err(error) if matches!(error.kind(), GetStreamErrorKind::JetStream(it) if it.error_code() == ErrorCode::STREAM_NOT_FOUND) => Ok(None),
                found => found.map(Some),
            }
        });
        stream.map_err(|error| format!("JetStream does not answer, or is not enabled: {error}"))
    }
}
