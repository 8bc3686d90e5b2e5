//! The numbers and keys that binary sections are made of.

use super::FormatError;
use crate::packet::{FlowKey, KeyMask};
use crate::sketch::{Estimate, MAX_MEMORY, Measures, Row, Traffic, Weight};

/// A reader must understand a section whose tag starts with a capital, and may skip any other.
pub(super) type Tag = [u8; 4];

/// A key is stored as twelve 32-bit halves of its words, of which most are usually zero.
const KEY_HALVES: usize = 12;

/// Takes a section's bytes, or only their number.
pub(super) trait Sink: Sized {
    fn byte(&mut self, byte: u8);

    fn bytes(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.byte(byte));
    }

    /// LEB128: seven bits a byte, lowest first.
    #[inline]
    fn number(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.byte(number as u8 | 0x80);
            number >>= 7;
        }
        self.byte(number as u8);
    }

    #[inline]
    fn traffic(&mut self, traffic: Traffic) {
        self.number(traffic.packets);
        self.number(traffic.bytes);
    }

    fn float(&mut self, float: f64) {
        self.bytes(&float.to_le_bytes());
    }

    /// For each eight items, a byte that marks those that are not zero, and then those.
    #[inline]
    fn sparse<T: Copy + Default + Eq>(&mut self, items: &[T], write: impl Fn(&mut Self, T)) {
        for eight in items.chunks(8) {
            let bit = |at: usize| u8::from(eight[at] != T::default()) << at;
            let mut used: u8 = (0..eight.len()).map(bit).sum();
            self.byte(used);
            while used != 0 {
                write(self, eight[used.trailing_zeros() as usize]);
                used &= used - 1;
            }
        }
    }

    /// As users write it.
    fn mask(&mut self, mask: &KeyMask) {
        let text = mask.to_string();
        self.number(text.len() as u64);
        self.bytes(text.as_bytes());
    }

    /// A table's capacity and its rows, each with the top half of its hash.
    fn traffic_rows(&mut self, capacity: usize, rows: &[Row<FlowKey, Traffic>]) {
        self.number(capacity as u64);
        self.number(rows.len() as u64);
        for Row { key, hash, weight } in rows {
            self.key(key);
            self.number(hash >> 32);
            self.traffic(weight.lower);
            self.traffic(weight.estimate.minus(weight.lower));
            self.traffic(weight.upper.minus(weight.estimate));
        }
    }

    fn key(&mut self, key: &FlowKey) {
        let halves: [u32; KEY_HALVES] =
            std::array::from_fn(|at| (key.0[at / 2] >> (at % 2 * 32)) as u32);
        let present = (0..KEY_HALVES).filter(|&at| halves[at] != 0);
        self.number(present.clone().map(|at| 1 << at).sum());
        present.for_each(|at| self.bytes(&halves[at].to_le_bytes()));
    }
}

impl Sink for Vec<u8> {
    #[inline]
    fn byte(&mut self, byte: u8) {
        self.push(byte);
    }
}

/// Counts bytes.
pub(super) struct Size(pub usize);

impl Size {
    pub fn of(write: impl FnOnce(&mut Self)) -> usize {
        let mut size = Self(0);
        write(&mut size);
        size.0
    }
}

impl Sink for Size {
    #[inline]
    fn byte(&mut self, _: u8) {
        self.0 += 1;
    }
}

/// The unread rest of a section.
pub(super) struct Source<'a>(pub &'a [u8]);

const ENDS_EARLY: FormatError = FormatError::Damaged("a section ends early");
const OUT_OF_RANGE: FormatError = FormatError::Damaged("a size is out of range");

impl<'a> Source<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], FormatError> {
        self.0.split_off(..count).ok_or(ENDS_EARLY)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], FormatError> {
        self.bytes(N)?.try_into().map_err(|_| ENDS_EARLY)
    }

    #[inline]
    pub fn number(&mut self) -> Result<u64, FormatError> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(FormatError::Damaged("a number is too long"))
    }

    /// A number that is at most `max`.
    pub fn up_to(&mut self, max: usize) -> Result<usize, FormatError> {
        let number = usize::try_from(self.number()?)
            .ok()
            .filter(|&number| number <= max);
        number.ok_or(OUT_OF_RANGE)
    }

    #[inline]
    pub fn traffic(&mut self) -> Result<Traffic, FormatError> {
        Ok(Traffic {
            packets: self.number()?,
            bytes: self.number()?,
        })
    }

    /// A float from 0 to so little that no sum or square of such overflows.
    pub fn float(&mut self) -> Result<f64, FormatError> {
        let float = f64::from_le_bytes(self.array()?);
        (0.0..1e100)
            .contains(&float)
            .then_some(float)
            .ok_or(OUT_OF_RANGE)
    }

    /// How many items a sketch keeps.
    pub fn capacity(&mut self) -> Result<usize, FormatError> {
        self.up_to(MAX_MEMORY / 64)
    }

    /// A number, and then that many items.
    pub fn list<T>(
        &mut self,
        mut read: impl FnMut(&mut Self) -> Result<T, FormatError>,
    ) -> Result<Vec<T>, FormatError> {
        (0..self.up_to(self.0.len())?).map(|_| read(self)).collect()
    }

    /// What [`Sink::sparse`] wrote of `count` items.
    pub fn sparse<T: Copy + Default>(
        &mut self,
        count: usize,
        read: impl Fn(&mut Self) -> Result<T, FormatError>,
    ) -> Result<Vec<T>, FormatError> {
        if count / 8 > self.0.len() {
            return Err(ENDS_EARLY);
        }
        let mut items = vec![T::default(); count];
        for eight in items.chunks_mut(8) {
            let [mut used] = self.array()?;
            while used != 0 {
                *eight
                    .get_mut(used.trailing_zeros() as usize)
                    .ok_or(OUT_OF_RANGE)? = read(self)?;
                used &= used - 1;
            }
        }
        Ok(items)
    }

    /// A lower bound, the estimate less that, and the upper bound less the estimate.
    pub fn bounds<W: Weight>(
        &mut self,
        read: impl Fn(&mut Self) -> Result<W, FormatError>,
    ) -> Result<Estimate<W>, FormatError> {
        let lower = read(self)?;
        let estimate = lower.plus(read(self)?);
        let upper = estimate.plus(read(self)?);
        Ok(Estimate {
            estimate,
            lower,
            upper,
        })
    }

    /// A table's capacity and its rows. `read` gives the hash and weight that follow a key.
    pub fn rows<W>(
        &mut self,
        read: impl Fn(&mut Self) -> Result<(u64, Estimate<W>), FormatError>,
    ) -> Result<(usize, Vec<Row<FlowKey, W>>), FormatError> {
        let capacity = self.capacity()?;
        let mut rows: Vec<Row<_, _>> = Vec::new();
        for _ in 0..self.up_to(4 * capacity)? {
            let key = self.key()?;
            let (hash, weight) = read(self)?;
            if rows.last().is_some_and(|last| last.key >= key) {
                return Err(FormatError::Damaged("its flows are out of order"));
            }
            rows.push(Row { key, hash, weight });
        }
        Ok((capacity, rows))
    }

    pub fn traffic_rows(&mut self) -> Result<(usize, Vec<Row<FlowKey, Traffic>>), FormatError> {
        self.rows(|source| Ok((source.number()? << 32, source.bounds(Self::traffic)?)))
    }

    pub fn mask(&mut self) -> Result<KeyMask, FormatError> {
        let length = self.up_to(self.0.len())?;
        let mask = String::from_utf8_lossy(self.bytes(length)?).parse();
        mask.map_err(|_| FormatError::Damaged("a list of fields is not valid"))
    }

    pub fn key(&mut self) -> Result<FlowKey, FormatError> {
        let present = self.up_to((1 << KEY_HALVES) - 1)?;
        let mut key = FlowKey::default();
        for at in (0..KEY_HALVES).filter(|at| present >> at & 1 != 0) {
            key.0[at / 2] |= u64::from(u32::from_le_bytes(self.array()?)) << (at % 2 * 32);
        }
        Ok(key)
    }
}
