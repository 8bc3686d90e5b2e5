//! Records to keys and ids. No contents make it panic.

use std::hint::select_unpredictable;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{
    EXTRA, FULL_ID, Form, IPV4_WITH_ID, IPV4_WORDS, IPV6, NO_KEY, PAYLOAD_BITS, RecordBatch,
    SHORT_ID, TAGGED, TUNNEL,
};
use crate::packet::ip::{DONT_FRAGMENT, IPV4_HEADER, has_ports};
use crate::packet::packet_id::{IdFields, LEADING_BYTES, plain_length};
use crate::packet::{Field, Fields, FlowKey, PacketId, Parsed, Slot};
use crate::sketch::{KeyHasher, prefetch};

/// Another core has written the records, so a reader asks for them this many words early.
const READ_AHEAD: usize = 128;

/// For each number of bytes, the bits of a payload's leading words that hold them.
static FIRST_BYTES: [[u64; LEADING_BYTES / 8]; LEADING_BYTES + 1] = {
    let (mut masks, mut count) = ([[0; LEADING_BYTES / 8]; LEADING_BYTES + 1], 0);
    while count < LEADING_BYTES {
        masks[count + 1] = masks[count];
        masks[count + 1][count / 8] |= 0xff << (count % 8 * 8);
        count += 1;
    }
    masks
};

/// A packet, as one monitor sees it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Record {
    pub length: u32,
    /// That of a frame that is not IP has only its VLAN and VNI.
    pub key: FlowKey,
    /// The default, unless ids were asked for.
    pub id: PacketId,
}

/// Passes on each record. With `inner`, a tunnel's has the key of the packet inside. Ids are made
/// if there is a `hasher`. The commonest shapes get their own copy of an inlined `each`.
#[inline(always)]
pub(crate) fn read_records(
    batch: &RecordBatch<'_>,
    inner: bool,
    hasher: Option<&KeyHasher>,
    mut each: impl FnMut(Record),
) {
    let (mut reader, link_words) = (Reader(batch.words), batch.form.link_words());
    while let Some([first]) = reader.take() {
        prefetch(reader.0.as_ptr().wrapping_add(READ_AHEAD));
        let flags = first & 0xff;
        if flags == 0 {
            let Some(record) = reader.record(first, 0, inner, hasher) else {
                return;
            };
            each(record);
        } else if flags == SHORT_ID {
            let Some(record) = reader.record(first, SHORT_ID, inner, hasher) else {
                return;
            };
            each(record);
        } else {
            let Some(record) = reader.record(first, flags, inner, hasher) else {
                return;
            };
            each(record);
        }
        if link_words != 0 {
            let keys = 1 + usize::from(flags & TUNNEL != 0);
            reader.0 = reader.0.get(keys * link_words..).unwrap_or_default();
        }
    }
}

/// Passes on all that each record has, and its length. With a `hasher`, the ids are those of the
/// outer and of the inner packet.
#[inline(always)]
pub(crate) fn read_parsed(
    batch: &RecordBatch<'_>,
    hasher: Option<&KeyHasher>,
    mut each: impl FnMut(&mut Parsed, u32, [PacketId; 2]),
) {
    // It is filled in place, since it is too large to copy for each packet.
    let (mut reader, mut parsed) = (Reader(batch.words), Parsed::default());
    while let Some((length, ids)) = reader.parse_into(&mut parsed, batch.form, hasher) {
        prefetch(reader.0.as_ptr().wrapping_add(READ_AHEAD));
        each(&mut parsed, length, ids);
    }
}

/// [`read_records`] for a batch that [is all IPv4](RecordBatch::is_all_ipv4), with no branch. Each
/// record is passed on with the next of `places`. The batch must have ids if there is a `hasher`.
#[inline(always)]
pub(crate) fn read_ipv4_records<P>(
    batch: &RecordBatch<'_>,
    hasher: Option<&KeyHasher>,
    places: impl Iterator<Item = P>,
    mut each: impl FnMut(Record, P),
) {
    let (flags, stride, needed) = match hasher {
        Some(_) => (SHORT_ID, IPV4_WITH_ID, IPV4_WITH_ID),
        None => (0, batch.form.ipv4_words(), IPV4_WORDS),
    };
    for (words, place) in batch.words.chunks_exact(stride).zip(places) {
        prefetch(words.as_ptr().wrapping_add(READ_AHEAD));
        let first = words[0].load(Relaxed);
        if let Some(record) = Reader(&words[1..needed]).record(first, flags, false, hasher) {
            each(record, place);
        }
    }
}

#[inline(always)]
fn id_words(flags: u64) -> usize {
    match flags & (SHORT_ID | FULL_ID) {
        0 => 0,
        SHORT_ID => 6,
        _ => 12,
    }
}

#[derive(Clone, Copy)]
struct Reader<'a>(&'a [AtomicU64]);

impl Reader<'_> {
    #[inline(always)]
    fn take<const N: usize>(&mut self) -> Option<[u64; N]> {
        let words: &[AtomicU64; N];
        (words, self.0) = self.0.split_first_chunk()?;
        let mut values = [0; N];
        for (value, word) in values.iter_mut().zip(words) {
            *value = word.load(Relaxed);
        }
        Some(values)
    }

    #[inline(always)]
    fn record(
        &mut self,
        first: u64,
        flags: u64,
        inner: bool,
        hasher: Option<&KeyHasher>,
    ) -> Option<Record> {
        let outermost = self.key(first, flags)?;
        let innermost = match flags & TUNNEL {
            0 => outermost,
            _ => {
                let [first] = self.take()?;
                self.key(first, first)?
            }
        };
        let mut record = Record {
            key: if inner { innermost.key } else { outermost.key },
            ..outermost
        };
        let (fields, in_front) = match hasher {
            _ if flags & (SHORT_ID | FULL_ID) == 0 => return Some(record),
            None => {
                self.0 = self.0.get(id_words(flags)..)?;
                return Some(record);
            }
            Some(_) if flags & SHORT_ID != 0 => {
                let (fields, in_front) = self.short_id(&innermost.key)?;
                match (inner || flags & TUNNEL == 0, flags & TAGGED) {
                    (true, _) => (fields, in_front),
                    (false, 0) => (fields, 14),
                    (false, _) => (fields, 18),
                }
            }
            Some(_) => {
                let (header, leading, [offsets]) = (self.take()?, self.take()?, self.take()?);
                (
                    IdFields { header, leading },
                    if inner { offsets >> 32 } else { offsets } as u32,
                )
            }
        };
        record.id = PacketId {
            identity: fields.hash(hasher?),
            length: plain_length(record.length, in_front),
        };
        Some(record)
    }

    #[inline(always)]
    fn key(&mut self, first: u64, flags: u64) -> Option<Record> {
        let (proto, mut length) = ((first >> 8) as u8, u32::from((first >> 16) as u16));
        let high_half = |word: u64| ((word >> 32) as u32).swap_bytes();
        let mut key = if flags & NO_KEY != 0 {
            self.take::<1>()?;
            FlowKey::not_ip()
        } else if flags & IPV6 == 0 {
            let [second] = self.take()?;
            let ports = select_unpredictable(has_ports(proto), high_half(second), 0);
            FlowKey::ipv4(high_half(first), (second as u32).swap_bytes(), proto, ports)
        } else {
            let [a, b, c, d] = self.take()?;
            let address = |high: u64, low: u64| {
                u128::from(high.swap_bytes()) << 64 | u128::from(low.swap_bytes())
            };
            FlowKey::ipv6(address(a, b), address(c, d), proto, high_half(first))
        };
        if flags & EXTRA != 0 {
            let [extra] = self.take()?;
            key = (key.with(Field::Vlan, extra.into())).with(Field::Vni, (extra >> 32).into());
            length |= extra as u32 & 0xffff_0000;
        }
        Some(Record {
            length,
            key,
            id: PacketId::default(),
        })
    }

    #[inline(always)]
    fn parse_into(
        &mut self,
        parsed: &mut Parsed,
        form: Form,
        hasher: Option<&KeyHasher>,
    ) -> Option<(u32, [PacketId; 2])> {
        let [first] = self.take()?;
        let mut ids = [PacketId::default(); 2];
        if hasher.is_some() {
            for (id, inner) in ids.iter_mut().zip([false, true]) {
                *id = { *self }.record(first, first, inner, hasher)?.id;
            }
        }
        let length = self.key_into(&mut parsed.outer, first)?;
        if first & TUNNEL == 0 {
            parsed.carried = None;
        } else {
            let (carried, [first]) = (parsed.carried.get_or_insert_default(), self.take()?);
            carried.overhead = self.key_into(&mut carried.fields, first)? as u16;
        }
        self.0 = self.0.get(id_words(first)..)?;
        let ingress = self.link_into(&mut parsed.outer, form)?;
        if let Some(carried) = &mut parsed.carried {
            carried.port_keys = [ingress, self.link_into(&mut carried.fields, form)?];
        }
        Some((length, ids))
    }

    /// Returns the key's length.
    #[inline(always)]
    fn key_into(&mut self, fields: &mut Fields, first: u64) -> Option<u32> {
        let [second] = { *self }.take()?;
        let Record { key, length, .. } = self.key(first, first)?;
        *fields = key.into();
        if first & NO_KEY != 0 {
            fields.set(Slot::EthType, second >> 32);
        }
        Some(length)
    }

    /// Adds the words at a record's end to a key's fields. Returns OVN's port key.
    #[inline(always)]
    fn link_into(&mut self, fields: &mut Fields, form: Form) -> Option<u16> {
        if form.link_words() == 0 {
            return Some(0);
        }
        let [destination] = self.take()?;
        fields.set(Slot::EthDst, destination.swap_bytes() >> 16);
        if form.covers(Form::DETAILS) {
            let [source, dscp] = self.take()?;
            fields.set(Slot::EthSrc, source >> 16);
            fields.set(Slot::TcpFlags, source & 0xfff);
            fields.set(Slot::Dscp, dscp);
        }
        Some((destination >> 48) as u16)
    }

    /// The fields of the packet with this key, and its offset in its frame.
    #[inline(always)]
    fn short_id(&mut self, key: &FlowKey) -> Option<(IdFields, u32)> {
        let [start] = self.take()?;
        let words: &[AtomicU64; LEADING_BYTES / 8];
        (words, self.0) = self.0.split_first_chunk()?;
        let (fragment, ip_length, payload) = if key.is_ipv6() {
            let length = ((start >> 32) as u16).swap_bytes();
            (0, length, usize::from(length))
        } else {
            let length = ((start >> 16) as u16).swap_bytes();
            let fragment = ((start >> 32) as u32).swap_bytes() & !DONT_FRAGMENT;
            (
                fragment,
                length,
                usize::from(length).wrapping_sub(IPV4_HEADER),
            )
        };
        let stored = start as usize % (1 << PAYLOAD_BITS);
        let (skipped, kept) = (
            LEADING_BYTES.checked_sub(stored)?,
            FIRST_BYTES.get(stored.min(payload))?,
        );
        let word = |at: usize| words[(skipped / 8 + at).min(words.len() - 1)].load(Relaxed);
        let mut leading = [0; LEADING_BYTES / 8];
        for (at, leading) in leading.iter_mut().enumerate() {
            let pair = u128::from(word(at + 1)) << 64 | u128::from(word(at));
            *leading = (pair >> (skipped % 8 * 8)) as u64 & kept[at];
        }
        let header = IdFields::header(key, fragment.into(), ip_length);
        Some((
            IdFields { header, leading },
            u32::from(start as u16) >> PAYLOAD_BITS,
        ))
    }
}
