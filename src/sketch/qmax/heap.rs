//! A ranking that knows its least value exactly, in log q steps for each update.

use super::{Item, Ranking};
use crate::sketch::{Error, prefault};

const FREE: u32 = u32::MAX;

/// A [`Ranking`] of exactly q slots, and one to spare.
#[doc(hidden)]
pub struct Heap {
    /// Least value first.
    items: Box<[Item<u32>]>,
    /// Each slot's place in `items`.
    places: Box<[u32]>,
    len: usize,
}

impl Heap {
    pub(crate) const BYTES_FOR_EACH: usize = size_of::<Item<u32>>() + size_of::<u32>();

    /// `q` may be 0.
    pub fn new(q: usize) -> Result<Self, Error> {
        Ok(Self {
            items: prefault::table(q, Item::default())?,
            places: prefault::table(q + 1, FREE)?,
            len: 0,
        })
    }

    fn rise(&mut self, mut place: usize, item: Item<u32>) {
        while place > 0 && self.items[(place - 1) / 2].value > item.value {
            self.put(place, self.items[(place - 1) / 2]);
            place = (place - 1) / 2;
        }
        self.put(place, item);
    }

    #[inline]
    fn sink(&mut self, mut place: usize, item: Item<u32>) {
        while 2 * place + 1 < self.len {
            let (left, right) = (2 * place + 1, (2 * place + 2).min(self.len - 1));
            let child = left + usize::from(self.items[right].value < self.items[left].value);
            if self.items[child].value >= item.value {
                break;
            }
            self.put(place, self.items[child]);
            place = child;
        }
        self.put(place, item);
    }

    #[inline]
    fn put(&mut self, place: usize, item: Item<u32>) {
        self.items[place] = item;
        self.places[item.id as usize] = place as u32;
    }
}

impl Ranking for Heap {
    fn slots(&self) -> usize {
        self.places.len()
    }

    #[inline]
    fn threshold(&self) -> f64 {
        match self.items.first() {
            Some(least) if self.len == self.items.len() => least.value,
            Some(_) => f64::NEG_INFINITY,
            None => f64::INFINITY,
        }
    }

    #[inline]
    fn value(&self, slot: usize) -> f64 {
        (self.items.get(self.places[slot] as usize)).map_or(f64::NAN, |item| item.value)
    }

    #[inline]
    fn set(&mut self, slot: usize, value: f64, mut freed: impl FnMut(usize)) {
        let item = Item {
            id: slot as u32,
            value,
        };
        if self.places[slot] != FREE {
            self.sink(self.places[slot] as usize, item);
        } else if self.len < self.items.len() {
            self.len += 1;
            self.rise(self.len - 1, item);
        } else if value < self.threshold() {
            freed(slot);
        } else {
            let least = self.items[0].id as usize;
            self.places[least] = FREE;
            self.sink(0, item);
            freed(least);
        }
    }

    fn clear(&mut self) {
        self.places.fill(FREE);
        self.len = 0;
    }
}
