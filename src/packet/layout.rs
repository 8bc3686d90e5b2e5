//! Where a key has the fields that have no fixed place in it.
//!
//! Their bits fill those that the mask leaves free, so a key never grows, and one without such
//! fields is as it always was. Snapshots store these keys, and docs/snapshots.md specifies them.

use super::field::Slot;
use super::{Field, Fields, FlowKey, KeyMask, ethertype};

/// The order in which a key's words are filled, each from its lowest bit.
const WORDS: [usize; 6] = [5, 4, 3, 1, 2, 0];
/// Each slot starts a piece, and so does each stretch of free bits.
const MAX_PIECES: usize = Slot::ALL.len() + 12;

/// Some bits of a slot, and their place in a key.
#[derive(Clone, Copy, Debug)]
struct Piece {
    slot: Slot,
    from: u8,
    word: u8,
    to: u8,
    bits: u64,
}

const NO_PIECE: Piece = Piece {
    slot: Slot::Sender,
    from: 0,
    word: 0,
    to: 0,
    bits: 0,
};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub mask: KeyMask,
    pieces: [Piece; MAX_PIECES],
    count: usize,
}

impl Layout {
    pub fn of(mask: KeyMask) -> Result<Self, String> {
        let reserved = FlowKey::not_ip().with(Field::Version, u128::MAX);
        let mut used = mask.ipv4.or(mask.ipv6).or(reserved).0;
        let (mut pieces, mut count, mut lacking) = ([NO_PIECE; MAX_PIECES], 0, 0);
        for slot in Slot::ALL.into_iter().filter(|&slot| mask.has_slot(slot)) {
            let mut from = 0;
            while from < slot.width() {
                let Some(word) = WORDS.into_iter().find(|&word| used[word] != u64::MAX) else {
                    break;
                };
                let to = used[word].trailing_ones();
                let free = (used[word] >> to).trailing_zeros().min(u64::BITS - to);
                let width = free.min(slot.width() - from);
                let bits = (1 << width) - 1;
                pieces[count] = Piece {
                    slot,
                    from: from as u8,
                    word: word as u8,
                    to: to as u8,
                    bits,
                };
                used[word] |= bits << to;
                (count, from) = (count + 1, from + width);
            }
            lacking += slot.width() - from;
        }
        if lacking > 0 {
            return Err(format!(
                "the fields {mask} take {lacking} bits more than a key has; leave one out, or \
                 shorten IPv6 addresses, as in src/32/64"
            ));
        }
        Ok(Self {
            mask,
            pieces,
            count,
        })
    }

    #[inline(always)]
    pub fn pack(&self, fields: &Fields) -> FlowKey {
        let (mut key, mut pieces) = (self.mask.apply(fields.key), &self.pieces[..self.count]);
        // The pieces are in this order. A word at a time, the key stays in registers.
        for word in WORDS {
            while let [piece, rest @ ..] = pieces
                && usize::from(piece.word) == word
            {
                key.0[word] |= (fields.slot(piece.slot) >> piece.from & piece.bits) << piece.to;
                pieces = rest;
            }
        }
        key
    }

    /// The fields that the mask lacks are 0.
    #[inline]
    pub fn unpack(&self, key: FlowKey) -> Fields {
        let mut fields = Fields::default();
        fields.key = self.mask.apply(key);
        for piece in &self.pieces[..self.count] {
            let slot = piece.slot;
            let value = key.0[usize::from(piece.word)] >> piece.to & piece.bits;
            fields = fields.with(slot, fields.slot(slot) | value << piece.from);
        }
        let version = match fields.slot(Slot::EthType) as u16 {
            ethertype::IPV4 if fields.key.is_ip() => 4,
            ethertype::IPV6 if fields.key.is_ip() => 6,
            _ => 0,
        };
        fields.key = fields.key.with(Field::Version, version);
        fields
    }
}

/// Turns the keys of one mask into those of another that has no more fields.
#[derive(Clone, Debug)]
pub(crate) struct Narrowing {
    /// All bits, where the two masks have the same keys.
    mask: KeyMask,
    /// From and to, if fields must move.
    layouts: Option<Box<[Layout; 2]>>,
}

impl Narrowing {
    /// The masks must fit a key, as those of a monitor do.
    pub fn new(from: KeyMask, to: KeyMask) -> Self {
        let is_same = from.has_slots() && from.has_keys_of(&to);
        let layouts = Layout::of(from).ok().zip(Layout::of(to).ok());
        let layouts = layouts.filter(|_| from.has_slots() && !is_same);
        Self {
            mask: if is_same { KeyMask::ALL_BITS } else { to },
            layouts: layouts.map(|both| Box::new(both.into())),
        }
    }

    #[inline(always)]
    pub fn apply(&self, key: FlowKey) -> FlowKey {
        match &self.layouts {
            None => self.mask.apply(key),
            Some(layouts) => repack(layouts, key),
        }
    }
}

#[inline(never)]
fn repack([from, to]: &[Layout; 2], key: FlowKey) -> FlowKey {
    to.pack(&from.unpack(key))
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    #[test]
    fn any_mask_that_fits_gives_its_fields_back() {
        let (mut rng, mut fitting) = (lab::rng(1), 0);
        for _ in 0..2000 {
            let mut mask = KeyMask::default();
            for field in Field::NAMED {
                if rng.random() {
                    mask = mask.with(field, rng.random_range(1..=32), rng.random_range(1..=128));
                }
            }
            let Ok(layout) = Layout::of(mask) else {
                continue;
            };
            let key = FlowKey::ipv6(rng.random(), rng.random(), rng.random(), rng.random());
            let mut fields = Fields::from(mask.apply(key.with(Field::Port, rng.random())));
            for slot in Slot::ALL {
                let value = rng.random_range(0..1 << slot.width()) | 1;
                fields = fields.with(slot, if mask.has_slot(slot) { value } else { 0 });
            }
            if fields.slot(Slot::EthType) != u64::from(ethertype::IPV6) {
                assert_eq!(layout.unpack(layout.pack(&fields)), fields, "{mask}");
                fitting += 1;
            }
        }
        assert!(fitting > 1500, "{fitting}");
    }

    /// Snapshots store these bits.
    #[test]
    fn the_places_are_as_specified() {
        let layout = Layout::of(
            "src,dst,proto,sport,dport,vm,to_vm,eth_type"
                .parse()
                .unwrap(),
        );
        let fields = (Fields::default().with(Slot::Sender, 0x1111_2222))
            .with(Slot::Receiver, 0x3333_4444)
            .with(Slot::EthType, 0xffff);
        let FlowKey([.., fifth, sixth]) = layout.unwrap().pack(&fields);
        assert_eq!([fifth, sixth], [0xffff << 43, 0x3333_4444_1111_2222]);
    }

    #[test]
    fn too_many_fields_are_refused() {
        let error = Layout::of("src,dst,proto,sport,dport,eth_src,eth_dst".parse().unwrap());
        assert!(error.unwrap_err().contains("12 bits more"));
    }
}
