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
use crate::store::{Author, Entry, Name, Place, Stat, from_token, token};
use crate::sys::now_ns;

const NAME: &str = "Sketch-Name";
const SIZE: &str = "Sketch-Size";
/// The server gives this with a message's headers alone.
const MESSAGE_SIZE: &str = "Nats-Msg-Size";
const SKEW: &str = "Sketch-Skew-Ns";
const PREVIOUS: &str = "Sketch-Previous";

/// Among the roll-ups, the name in a kept epoch's subject starts with this.
const KEPT: &str = "epoch-";

/// The sequence numbers of a replaceable snapshot's messages, the last first. It is empty for a
/// snapshot that has not been stored.
#[derive(Default)]
pub(crate) struct Version(pub(super) Vec<u64>);

/// How to find a message in a stream.
pub(super) enum Lookup {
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
    let tokens = Vec::from_iter(subject.split('.'));
    let kind = StreamKind::ALL
        .into_iter()
        .find(|it| tokens.get(1) == Some(&it.word()))?;
    Some(Entry {
        name,
        author: match kind {
            StreamKind::Merged | StreamKind::MergedRollups => Author::Collector(name.identity),
            _ => Author::Host(from_token(tokens.get(3)?).into()),
        },
        skew_ns: value(headers, SKEW).unwrap_or(0),
        place: match kind {
            StreamKind::Hosts | StreamKind::Merged => Place::Epochs,
            _ if tokens.last()?.starts_with(KEPT) => Place::Kept,
            _ => Place::Rollups(name),
        },
        listed: Stat {
            stamp: sequence,
            size: value(headers, SIZE)
                .or(value(headers, MESSAGE_SIZE))
                .unwrap_or(0),
        },
    })
}

/// The subject of a roll-up or a merged epoch. Without a monitor, the result is a pattern, which can
/// be looked up but not published to.
pub(super) fn own_subject(monitor: Option<&str>, entry: &Entry) -> String {
    let (kind, name) = (StreamKind::of(entry), entry.stored_name().to_string());
    let host = match &entry.author {
        Author::Host(host) => token(host) + ".",
        _ => String::new(),
    };
    format!(
        "{}.{}.{host}{}{}",
        kind.prefix(),
        monitor.map_or("*".to_owned(), token),
        if entry.place == Place::Kept { KEPT } else { "" },
        name.trim_end_matches(".sketch")
    )
}

fn host_subject(kind: StreamKind, header: &Header) -> String {
    let (monitor, host) = (
        token(&header.identity.monitor),
        token(&header.identity.host),
    );
    format!("{}.{monitor}.{host}", kind.prefix())
}

fn merged_epoch(name: Name) -> Entry {
    Entry {
        name,
        author: Author::Collector(name.identity),
        skew_ns: 0,
        place: Place::Epochs,
        listed: Stat::default(),
    }
}

fn digest(bytes: &[u8]) -> String {
    Sha256::digest(bytes)[..16]
        .iter()
        .map(|it| format!("{it:02x}"))
        .collect()
}

impl Nats {
    /// Returns the message's sequence number, or `None` if the subject's last message was not as expected.
    pub(super) fn publish(
        &self,
        subject: String,
        message: PublishMessage,
    ) -> Result<Option<u64>, String> {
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
        let last = linked(PublishMessage::build(), last, sequences.last());
        Ok((last.header(NAME, name.to_string())).header(SIZE, bytes.len().to_string()))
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

    pub(super) fn fetch(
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

    pub(super) fn read_if_any(&self, entry: &Entry) -> Result<Option<Vec<u8>>, String> {
        let (kind, listed) = (StreamKind::of(entry), Lookup::Sequence(entry.listed.stamp));
        if kind == StreamKind::Hosts {
            return Ok(self.fetch(kind, listed)?.0);
        }
        // It may have been replaced, and may be again while its pieces are read.
        let newest = || Lookup::LastOf(own_subject(None, entry));
        for lookup in [listed, newest(), newest()] {
            if let (Some(bytes), _) = self.fetch(kind, lookup)? {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    pub fn load(&self, monitor: &str, name: Name) -> Result<(Option<Vec<u8>>, Version), String> {
        let subject = own_subject(Some(monitor), &merged_epoch(name));
        self.fetch(StreamKind::Merged, Lookup::LastOf(subject))
    }

    /// Stores a merged epoch, unless another has taken the place of `earlier`. Says whether it did.
    pub fn replace(
        &self,
        monitor: &str,
        name: Name,
        bytes: &[u8],
        earlier: &Version,
    ) -> Result<bool, String> {
        let stored = self.replace_entry(&merged_epoch(name), monitor, bytes, earlier)?;
        Ok(stored.is_some())
    }

    /// The same for any entry with a subject of its own. Returns its sequence number.
    pub(super) fn replace_entry(
        &self,
        entry: &Entry,
        monitor: &str,
        bytes: &[u8],
        earlier: &Version,
    ) -> Result<Option<u64>, String> {
        let (kind, subject) = (StreamKind::of(entry), own_subject(Some(monitor), entry));
        let (attempt, mut pieces) = (RandomState::new().hash_one(0), Vec::new());
        let mut last = self.publish_pieces(kind, entry.name, bytes, &mut pieces, |end, _| {
            (
                format!("{subject}.{attempt:x}-{end}"),
                PublishMessage::build(),
            )
        })?;
        if entry.skew_ns != 0 {
            last = last.header(SKEW, entry.skew_ns.to_string());
        }
        let last = last.expected_last_subject_sequence(earlier.0.first().copied().unwrap_or(0));
        let sequence = self.publish(subject, last)?;
        let unused = match sequence {
            Some(_) => earlier.0.get(1..).unwrap_or_default(),
            None => &pieces,
        };
        // Pieces that cannot be deleted now go with the stream's limits.
        let _ = self.delete(kind, unused);
        Ok(sequence)
    }

    pub(super) fn delete(&self, kind: StreamKind, sequences: &[u64]) -> Result<(), String> {
        for sequence in sequences {
            let subject = format!("STREAM.MSG.DELETE.{}", kind.stream());
            let request = serde_json::json!({ "seq": sequence, "no_erase": true });
            self.run(
                self.context
                    .request::<_, _, serde_json::Value>(subject, &request),
            )?;
        }
        Ok(())
    }
}
