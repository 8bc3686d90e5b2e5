//! Snapshots as messages.
//!
//! One that is larger than the server allows goes in pieces, each of which gives the sequence number
//! of the one before. Only the last piece has the snapshot's subject, so it appears whole or not at all.

use std::hash::{BuildHasher, RandomState};

use async_nats::HeaderMap;
use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::LastRawMessageErrorKind;
use sha2::{Digest, Sha256};

use super::{Nats, StreamKind};
use crate::snapshot::{Header, MAX_SNAPSHOT_SIZE};
use crate::store::{Author, Entry, Name, from_token, token};
use crate::sys::now_ns;

const NAME: &str = "Sketch-Name";
const SKEW: &str = "Sketch-Skew-Ns";
const PREVIOUS: &str = "Sketch-Previous";

/// The sequence numbers of a merged snapshot's messages, the last first. It is empty for a
/// snapshot that has not been stored.
#[derive(Default)]
pub(crate) struct Version(Vec<u64>);

/// How to find a message in a stream.
enum Lookup {
    Sequence(u64),
    /// The last message with this subject.
    LastOf(String),
}

fn value<T: std::str::FromStr>(headers: &HeaderMap, name: &str) -> Option<T> {
    headers.get(name)?.as_str().parse().ok()
}

/// The entry that a snapshot's last message describes.
pub(crate) fn entry_of(subject: &str, headers: &HeaderMap, sequence: u64) -> Option<Entry> {
    let name = Name::parse(headers.get(NAME)?.as_str())?;
    Some(Entry {
        name,
        author: match subject.starts_with(StreamKind::Merged.prefix()) {
            true => Author::Collector(name.identity),
            false => Author::Host(from_token(subject.rsplit_once('.')?.1).into()),
        },
        skew_ns: value(headers, SKEW).unwrap_or(0),
        sequence,
    })
}

fn host_subject(kind: StreamKind, header: &Header) -> String {
    let (monitor, host) = (
        token(&header.identity.monitor),
        token(&header.identity.host),
    );
    format!("{}.{monitor}.{host}", kind.prefix())
}

/// Without a monitor, the result is a pattern, which can be looked up but not published to.
fn merged_subject(monitor: Option<&str>, name: Name) -> String {
    let (monitor, name) = (monitor.map_or("*".to_owned(), token), name.to_string());
    format!(
        "{}.{monitor}.{}",
        StreamKind::Merged.prefix(),
        name.trim_end_matches(".sketch")
    )
}

fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes)[..16]
        .iter()
        .map(|it| format!("{it:02x}"))
        .collect()
}

impl Nats {
    /// Returns the message's sequence number, or `None` if the subject's last message was not as expected.
    fn publish(&self, subject: String, message: PublishMessage) -> Result<Option<u64>, String> {
        self.run(async {
            match self.context.send_publish(subject, message).await?.await {
                Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
                acknowledged => acknowledged.map(|it| Some(it.sequence)),
            }
        })
    }

    /// Publishes all pieces but the last, which it returns. `prepare` gives a piece's subject and
    /// message, from the offset of its end and the sequence number of the piece before it.
    fn publish_pieces(
        &self,
        kind: StreamKind,
        name: Name,
        bytes: &[u8],
        sequences: &mut Vec<u64>,
        prepare: impl Fn(usize, Option<u64>) -> (String, PublishMessage),
    ) -> Result<PublishMessage, String> {
        let size = self.piece_size(kind);
        let linked = |message: PublishMessage, piece: &[u8], previous: Option<&u64>| {
            let message = message.payload(piece.to_vec().into());
            previous.into_iter().fold(message, |message, previous| {
                message.header(PREVIOUS, previous.to_string())
            })
        };
        let mut pieces = bytes.chunks(size);
        let last = pieces.next_back().unwrap_or_default();
        for (number, piece) in pieces.enumerate() {
            let (subject, message) = prepare((number + 1) * size, sequences.last().copied());
            let sequence = self.publish(subject, linked(message, piece, sequences.last()))?;
            sequences.push(sequence.ok_or("the server refused a piece")?);
        }
        Ok(linked(PublishMessage::build(), last, sequences.last()).header(NAME, name.to_string()))
    }

    /// Publishes a host's snapshot. Doing so again changes nothing.
    pub fn send(&self, header: &Header, bytes: &[u8], skew_ns: i64) -> Result<(), String> {
        let (subject, content) = (host_subject(StreamKind::Hosts, header), digest(bytes));
        let last = self.publish_pieces(
            StreamKind::Hosts,
            Name::of(header),
            bytes,
            &mut Vec::new(),
            |end, previous| {
                let id = format!("{content}-{end}-{}", previous.unwrap_or(0));
                (
                    format!("{subject}.piece"),
                    PublishMessage::build().message_id(id),
                )
            },
        )?;
        let identity = digest(&serde_json::to_vec(&header.identity).unwrap_or_default());
        let last = last.header(SKEW, skew_ns.to_string()).message_id(identity);
        self.publish(subject, last).map(drop)
    }

    /// Puts the snapshot's host on the roster. Returns how far our clock is ahead of the server's at least.
    pub fn report(&self, header: &Header) -> Result<i64, String> {
        let (subject, before) = (host_subject(StreamKind::Roster, header), now_ns() as i64);
        let sequence = self.publish(subject, PublishMessage::build())?.unwrap_or(0);
        let (after, message) = (
            now_ns() as i64,
            self.message(StreamKind::Roster, Lookup::Sequence(sequence))?,
        );
        let then = message
            .ok_or("another writer has this host's name")?
            .time
            .unix_timestamp_nanos() as i64;
        Ok((before - then).max(0) + (after - then).min(0))
    }

    fn message(&self, kind: StreamKind, lookup: Lookup) -> Result<Option<StreamMessage>, String> {
        let stream = self.run(self.context.get_stream_no_info(kind.stream()))?;
        let request = match lookup {
            Lookup::Sequence(sequence) => stream.raw_message_builder().sequence(sequence),
            Lookup::LastOf(subject) => stream.raw_message_builder().last_by_subject(subject),
        };
        self.run(async {
            match request.send().await {
                Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(None),
                found => found.map(Some),
            }
        })
    }

    /// The snapshot that ends with this message, unless a piece is gone. Notes the pieces in `version`.
    pub fn assemble(
        &self,
        kind: StreamKind,
        headers: &HeaderMap,
        last: &[u8],
        version: &mut Version,
    ) -> Result<Option<Vec<u8>>, String> {
        let (mut previous, mut pieces, mut size) =
            (value::<u64>(headers, PREVIOUS), Vec::new(), last.len());
        while let Some(sequence) = previous {
            let piece = self.message(kind, Lookup::Sequence(sequence))?;
            // Nothing that was published can make the chain endless.
            let is_sound = |piece: &StreamMessage| {
                size + piece.payload.len() <= MAX_SNAPSHOT_SIZE
                    && value(&piece.headers, PREVIOUS) < Some(sequence)
            };
            let Some(piece) = piece.filter(is_sound) else {
                return Ok(None);
            };
            (previous, size) = (value(&piece.headers, PREVIOUS), size + piece.payload.len());
            version.0.push(sequence);
            pieces.push(piece.payload);
        }
        let pieces = pieces.iter().rev().map(|it| &it[..]).chain([last]);
        Ok(Some(Vec::from_iter(pieces).concat()))
    }

    fn fetch(
        &self,
        kind: StreamKind,
        lookup: Lookup,
    ) -> Result<(Option<Vec<u8>>, Version), String> {
        let Some(last) = self.message(kind, lookup)? else {
            return Ok(Default::default());
        };
        let mut version = Version(vec![last.sequence]);
        Ok((
            self.assemble(kind, &last.headers, &last.payload, &mut version)?,
            version,
        ))
    }

    pub(super) fn read(&self, entry: &Entry) -> Result<Option<Vec<u8>>, String> {
        let Author::Collector(_) = entry.author else {
            return Ok(self
                .fetch(StreamKind::Hosts, Lookup::Sequence(entry.sequence))?
                .0);
        };
        // A collector may have replaced it, and may do so again while its pieces are read.
        let newest = || Lookup::LastOf(merged_subject(None, entry.name));
        for lookup in [Lookup::Sequence(entry.sequence), newest(), newest()] {
            if let (Some(bytes), _) = self.fetch(StreamKind::Merged, lookup)? {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    pub fn load(&self, monitor: &str, name: Name) -> Result<(Option<Vec<u8>>, Version), String> {
        self.fetch(
            StreamKind::Merged,
            Lookup::LastOf(merged_subject(Some(monitor), name)),
        )
    }

    /// Stores a merged snapshot, unless another has taken the place of `earlier`. Says whether it did.
    pub fn replace(
        &self,
        monitor: &str,
        name: Name,
        bytes: &[u8],
        earlier: &Version,
    ) -> Result<bool, String> {
        let (subject, mut pieces) = (merged_subject(Some(monitor), name), Vec::new());
        let attempt = RandomState::new().hash_one(0);
        let last =
            self.publish_pieces(StreamKind::Merged, name, bytes, &mut pieces, |end, _| {
                (
                    format!("{subject}.{attempt:x}-{end}"),
                    PublishMessage::build(),
                )
            })?;
        let last = last.expected_last_subject_sequence(earlier.0.first().copied().unwrap_or(0));
        let is_stored = self.publish(subject, last)?.is_some();
        let unused = if is_stored {
            earlier.0.get(1..).unwrap_or_default()
        } else {
            &pieces
        };
        for sequence in unused {
            let subject = format!("STREAM.MSG.DELETE.{}", StreamKind::Merged.stream());
            let request = serde_json::json!({ "seq": sequence, "no_erase": true });
            // Pieces that cannot be deleted now expire with the stream's age limit.
            if self
                .run(
                    self.context
                        .request::<_, _, serde_json::Value>(subject, &request),
                )
                .is_err()
            {
                break;
            }
        }
        Ok(is_stored)
    }
}
