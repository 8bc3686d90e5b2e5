//! Records to keys and ids. No contents make it panic.

use std::hint::select_unpredictable;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{
    EXTRA, FULL_ID, IPV4_WITH_ID, IPV4_WORDS, IPV6, NO_KEY, PAYLOAD_BITS, RecordBatch, SHORT_ID,
    TAGGED, TUNNEL,
};
use crate::packet::ip::{DONT_FRAGMENT, IPV4_HEADER, has_ports};
use crate::packet::packet_id::{IdFields, LEADING_BYTES, plain_length};
use crate::packet::{Field, FlowKey, PacketId};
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
    pub key: Option<FlowKey>,
    /// The default, unless ids were asked for.
    pub id: PacketId,
}

/// Passes on each record. With `inner`, a tunnel's has the key of the packet inside. Ids are made
/// if there is a `hasher`. The commonest shapes get their own copy of an inlined `each`.
#[inline(always)]
pub(crate) fn read_records(
    words: &[AtomicU64],
    inner: bool,
    hasher: Option<&KeyHasher>,
    mut each: impl FnMut(Record),
) {
    let mut reader = Reader(words);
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
        let mut record = if inner { innermost } else { outermost };
        let (fields, in_front) = match hasher {
            _ if flags & (SHORT_ID | FULL_ID) == 0 => return Some(record),
            None => {
                self.0 = self.0.get(if flags & SHORT_ID != 0 { 6 } else { 12 }..)?;
                return Some(record);
            }
            Some(_) if flags & SHORT_ID != 0 => {
                let (fields, in_front) = self.short_id(&innermost.key?)?;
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
        let mut key = if flags & IPV6 == 0 {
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
            key: (flags & NO_KEY == 0).then_some(key),
            id: PacketId::default(),
        })
    }

    /// The fields of the packet with this key, and its offset in its frame.
    #[inline(always)]
    fn short_id(&mut self, key: &FlowKey) -> Option<(IdFields, u32)> {
        let ([start], mut leading) = (self.take()?, self.take::<{ LEADING_BYTES / 8 }>()?);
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
        for (word, bits) in leading
            .iter_mut()
            .zip(FIRST_BYTES.get(stored.min(payload))?)
        {
            *word &= bits;
        }
        let header = IdFields::header(key, fragment.into(), ip_length);
        Some((
            IdFields { header, leading },
            u32::from(start as u16) >> PAYLOAD_BITS,
        ))
    }
}
