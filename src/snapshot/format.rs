//! The envelope: magic, version, tagged sections and checksum.

use std::io::Read;

use super::kinds::KINDS;
use super::wire::{Size, Source, Tag};
use super::{
    AddressSums, FormatError, Header, Seconds, Seed, Sketch, Snapshot, address_sums, flow_count,
    overflow, seconds,
};

/// Not text, and damaged by any transfer that rewrites line ends.
pub(crate) const MAGIC: [u8; 8] = *b"\x89OVSKT\r\n";
const VERSION: u32 = 1;
/// The magic, the version, and the length of the sections.
const PREFIX: usize = 16;
/// A section's tag and length.
const SECTION_PREFIX: usize = 8;
const CHECKSUM: usize = 4;
const MAX_SECTIONS_SIZE: usize = 1 << 30;
/// Enough for 200,000 hosts. Parsed, it takes several times as much.
const MAX_HEADER_SIZE: u32 = 32 << 20;
pub(crate) const MAX_SNAPSHOT_SIZE: usize = PREFIX + MAX_SECTIONS_SIZE + CHECKSUM;

const HEADER: Tag = *b"Head";
/// An empty section. A reader that does not know it would misread the keys or the filter.
const MORE_FIELDS: Tag = *b"Flds";
/// Another. A reader that does not know it would take drops or upcalls for received packets.
const EVENTS: Tag = *b"Evnt";

impl Snapshot {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
        with_length(&mut out, |out| {
            section(out, HEADER, |out| out.extend(self.encode_header()));
            self.marks().for_each(|tag| section(out, tag, |_| {}));
            for Sketch { kind, contents } in &self.sketches {
                let tag = if contents.is_extended() {
                    required(kind.tag)
                } else {
                    kind.tag
                };
                section(out, tag, |out| contents.encode(out));
            }
            if let Some(keys) = self.flow_count() {
                section(out, flow_count::TAG, |out| flow_count::encode(keys, out));
            }
            if let Some(fast) = &self.overflow {
                section(out, overflow::TAG, |out| overflow::encode(fast, out));
            }
            if self.header.rollup.is_some() {
                (self.seconds.iter())
                    .for_each(|it| section(out, seconds::TAG, |out| it.encode(out)));
                let addresses = self.addresses.iter();
                addresses.for_each(|it| section(out, address_sums::TAG, |out| it.encode(out)));
            }
        });
        out.extend(crc32fast::hash(&out).to_le_bytes());
        // A copy, unlike a shrunk buffer, leaves no gap in the heap while a history keeps it.
        out.as_slice().to_vec()
    }

    /// The tags of its empty sections.
    fn marks(&self) -> impl Iterator<Item = Tag> {
        let events = (!self.header.scope.at.is_receive()).then_some(EVENTS);
        (self.has_more_fields().then_some(MORE_FIELDS))
            .into_iter()
            .chain(events)
    }

    fn has_more_fields(&self) -> bool {
        let Header { scope, counts, .. } = &self.header;
        let fields = scope
            .stored_key()
            .union(&self.distinct().unwrap_or_default());
        fields.has_slots()
            || scope.filter.has_terms()
            || (fields.needs_ip() && counts.not_ip.packets > 0)
    }

    fn encode_header(&self) -> Vec<u8> {
        serde_json::to_vec(&self.header).expect("a header is valid JSON")
    }

    /// The bytes of the encoding that are no sketch's.
    pub(super) fn envelope_size(&self) -> usize {
        let fast = self.overflow.as_ref();
        let fast = fast.map_or(0, |it| {
            SECTION_PREFIX + Size::of(|size| overflow::encode(it, size))
        });
        let prefixes = PREFIX + SECTION_PREFIX * (1 + self.marks().count() + self.sketches.len());
        let flows = self
            .flow_count_size()
            .map_or(0, |size| SECTION_PREFIX + size);
        prefixes + self.encode_header().len() + fast + flows + CHECKSUM
    }

    /// Takes the next snapshot's bytes from a file of them. `None` is the file's end.
    pub fn read_next(reader: &mut impl Read) -> Result<Option<Vec<u8>>, FormatError> {
        let mut bytes = Vec::new();
        if reader.take(PREFIX as u64).read_to_end(&mut bytes)? == 0 {
            return Ok(None);
        }
        let size = whole_size(&bytes)?;
        // The buffer grows with what arrives, never with what the prefix claims.
        reader
            .take((size - PREFIX) as u64)
            .read_to_end(&mut bytes)?;
        (bytes.len() == size)
            .then_some(Some(bytes))
            .ok_or(FormatError::CutShort)
    }

    /// The header alone, which is much quicker.
    pub fn decode_header(bytes: &[u8]) -> Result<Header, FormatError> {
        let mut sections = checked_sections(bytes)?;
        loop {
            if let (HEADER, body) = next_section(&mut sections)? {
                return Ok(serde_json::from_slice(body)?);
            }
        }
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, FormatError> {
        let (mut header, mut sketches, mut fast, mut flows) = (None, Vec::new(), None, None);
        let (mut seconds, mut addresses) = (None, None);
        let mut sections = checked_sections(bytes)?;
        while !sections.0.is_empty() {
            let (tag, body) = next_section(&mut sections)?;
            match KINDS
                .iter()
                .find(|kind| [kind.tag, required(kind.tag)].contains(&tag))
            {
                Some(&kind) if sketches.iter().any(|it: &Sketch| it.kind == kind) => {
                    return Err(FormatError::Damaged("it has a sketch twice"));
                }
                Some(kind) => {
                    let contents = (kind.decode)(&mut Source(body))?;
                    sketches.push(Sketch { kind, contents });
                }
                None if tag == HEADER => header = Some(serde_json::from_slice(body)?),
                None if tag == MORE_FIELDS || tag == EVENTS => {}
                None if tag == overflow::TAG => fast = Some(overflow::decode(&mut Source(body))?),
                None if tag == flow_count::TAG => {
                    flows = Some(flow_count::decode(&mut Source(body))?)
                }
                None if tag == seconds::TAG => seconds = Some(Seconds::decode(body)?),
                None if tag == address_sums::TAG => {
                    addresses = Some(Box::new(AddressSums::decode(&mut Source(body))?))
                }
                None if tag[0].is_ascii_uppercase() => {
                    return Err(FormatError::TooNew(format!(
                        "section {}",
                        tag.escape_ascii()
                    )));
                }
                None => {}
            }
        }
        sketches.sort_by_key(|sketch| sketch.kind.rank());
        let mut snapshot = Self {
            header: header.ok_or(FormatError::Damaged("it has no header"))?,
            sketches,
            overflow: fast,
            seconds,
            addresses,
        };
        snapshot.set_flow_count(flows);
        snapshot.unlock(&Seed::default());
        Ok(snapshot)
    }
}

fn checked_sections(bytes: &[u8]) -> Result<Source<'_>, FormatError> {
    let (covered, checksum) = match bytes.split_last_chunk() {
        Some(parts) if bytes.len() == whole_size(bytes)? => parts,
        _ => return Err(FormatError::CutShort),
    };
    match crc32fast::hash(covered) == u32::from_le_bytes(*checksum) {
        true => Ok(Source(&covered[PREFIX..])),
        false => Err(FormatError::Damaged("its checksum is wrong")),
    }
}

fn next_section<'a>(sections: &mut Source<'a>) -> Result<(Tag, &'a [u8]), FormatError> {
    let (tag, length) = (sections.array()?, u32::from_le_bytes(sections.array()?));
    if tag == HEADER && length > MAX_HEADER_SIZE {
        return Err(FormatError::Damaged(
            "its header is above the limit of 32 MiB",
        ));
    }
    Ok((tag, sections.bytes(length as usize)?))
}

/// The size of the snapshot that starts with `bytes`.
fn whole_size(bytes: &[u8]) -> Result<usize, FormatError> {
    if !bytes.starts_with(&MAGIC[..bytes.len().min(MAGIC.len())]) {
        return Err(FormatError::NotASnapshot);
    }
    let mut prefix = Source(
        bytes
            .get(MAGIC.len()..PREFIX)
            .ok_or(FormatError::CutShort)?,
    );
    let version = u32::from_le_bytes(prefix.array()?);
    if version != VERSION {
        return Err(FormatError::TooNew(format!("format version {version}")));
    }
    match u32::from_le_bytes(prefix.array()?) as usize {
        length @ ..=MAX_SECTIONS_SIZE => Ok(PREFIX + length + CHECKSUM),
        _ => Err(FormatError::Damaged(
            "it claims more than the limit of 1 GiB",
        )),
    }
}

/// The tag under which a section cannot be skipped.
fn required(mut tag: Tag) -> Tag {
    tag[0].make_ascii_uppercase();
    tag
}

fn section(out: &mut Vec<u8>, tag: Tag, write: impl FnOnce(&mut Vec<u8>)) {
    out.extend(tag);
    with_length(out, write);
}

fn with_length(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
    out.extend([0; 4]);
    let start = out.len();
    write(out);
    let length = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&length.to_le_bytes());
}
