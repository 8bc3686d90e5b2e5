//! FlowRadar answers: what are all the flows, and their exact sizes? It fails if there are too many.
//!
//! A new flow, as a Bloom filter tells, is XORed into four cells, and every packet is counted in
//! them. A cell with one flow gives it away, and taking it out of the others uncovers more.
//!
//! **Guarantee.** With 1.3 cells for each flow, all are found. Otherwise the result says so.
//!
//! **Cost.** Eight cache misses.
//!
//! From "FlowRadar: A Better NetFlow for Data Centers".

use super::hash::{SplitMix, private_seed};
use super::{Error, Estimate, Key, KeyHasher, Measures, Row, Traffic, prefault};

const HASHES: usize = 4;
/// The bytes of the filter for each cell. A flow that it mistakes for a known one spoils the counts.
const FILTER_BYTES: usize = 20;

type Words = [u64; 6];

#[derive(Clone, Copy, Default)]
struct Cell {
    keys: Words,
    flows: u32,
    /// The sum of its packets' [`FlowRadar::check`]s.
    checks: u32,
    traffic: Traffic,
}

impl Cell {
    fn toggle(&mut self, key: &Words) {
        (self.keys.iter_mut().zip(key)).for_each(|(sum, word)| *sum ^= word);
    }
}

pub(crate) struct FlowRadar {
    filter: Box<[u64]>,
    /// Each hash has its own part.
    cells: Box<[Cell]>,
    hasher: KeyHasher,
    private: KeyHasher,
}

pub(crate) struct Flowset {
    pub rows: Vec<Row<Words, Traffic>>,
    /// The most that a flow in no row weighs. Zero if decoding succeeded.
    pub unnamed_at_most: Traffic,
    pub total: Traffic,
}

/// For each hash, a cell and a bit of the filter.
#[inline(always)]
fn places(hash: u64, cells: usize, filter: usize) -> [(usize, usize); HASHES] {
    let (mut random, part) = (SplitMix(hash), cells / HASHES);
    std::array::from_fn(|at| {
        let bits = random.next();
        let among =
            |bits: u64, count: usize| (((bits & 0xffff_ffff) * count as u64) >> 32) as usize;
        (
            at * part + among(bits, part),
            among(bits >> 32, 64 * filter),
        )
    })
}

impl FlowRadar {
    pub const BYTES_FOR_A_CELL: usize = size_of::<Cell>() + FILTER_BYTES;

    pub fn new(memory: usize, seed: u64) -> Result<Self, Error> {
        super::check_memory(memory)?;
        let cells = memory / Self::BYTES_FOR_A_CELL / HASHES * HASHES;
        Ok(Self {
            filter: prefault::table(cells * FILTER_BYTES / 8, 0)?,
            cells: prefault::table(cells, Cell::default())?,
            hasher: KeyHasher::new(seed),
            private: KeyHasher::new(private_seed()),
        })
    }

    pub fn cells(&self) -> usize {
        self.cells.len()
    }

    /// Whoever knows the seed can give two flows the same cells, but not the same check.
    fn check(&self, key: &Words, weight: Traffic) -> u32 {
        (key.hash_with(&self.private) as u32).wrapping_mul(weight.packets as u32)
    }

    #[inline]
    pub fn insert(&mut self, key: &Words, weight: Traffic) {
        let places = places(
            key.hash_with(&self.hasher),
            self.cells.len(),
            self.filter.len(),
        );
        let (mut is_new, check) = (false, self.check(key, weight));
        for (_, bit) in places {
            is_new |= self.filter[bit / 64] >> (bit % 64) & 1 == 0;
            self.filter[bit / 64] |= 1 << (bit % 64);
        }
        for (at, _) in places {
            let cell = &mut self.cells[at];
            cell.traffic = cell.traffic.plus(weight);
            cell.checks = cell.checks.wrapping_add(check);
            if is_new {
                cell.flows += 1;
                cell.toggle(key);
            }
        }
    }

    /// Decodes the flows, and leaves the sketch empty. Cells do not merge where flows repeat.
    pub fn drain(&mut self) -> Flowset {
        let before: Vec<Traffic> = self.cells.iter().map(|cell| cell.traffic).collect();
        let mut lone: Vec<usize> = (0..before.len())
            .filter(|&at| self.cells[at].flows == 1)
            .collect();
        let (mut rows, mut spoilt) = (Vec::new(), false);
        while let Some(at) = lone.pop() {
            let Cell {
                keys: key,
                flows,
                checks,
                traffic,
            } = self.cells[at];
            if flows != 1 {
                continue;
            }
            spoilt |= checks != self.check(&key, traffic);
            let (hash, mut upper) = (key.hash_with(&self.hasher), before[at]);
            for (at, _) in places(hash, before.len(), self.filter.len()) {
                let cell = &mut self.cells[at];
                spoilt |= cell.traffic.least(traffic) != traffic;
                (cell.flows, cell.traffic) = (cell.flows - 1, cell.traffic.minus(traffic));
                cell.checks = cell.checks.wrapping_sub(checks);
                cell.toggle(&key);
                lone.extend((cell.flows == 1).then_some(at));
                upper = upper.least(before[at]);
            }
            let weight = Estimate {
                upper,
                ..Estimate::exact(traffic.least(upper))
            };
            rows.push(Row { key, hash, weight });
        }
        // A flow that the filter missed left its counts behind, and perhaps with other flows.
        spoilt |= self
            .cells
            .iter()
            .any(|cell| cell.flows == 0 && !cell.traffic.is_zero());
        let left = |at: usize| {
            if spoilt {
                before[at]
            } else {
                self.cells[at].traffic
            }
        };
        let unnamed_at_most = (0..before.len())
            .map(left)
            .fold(Traffic::default(), Traffic::most);
        for Row { weight, .. } in &mut rows {
            match spoilt {
                true => weight.lower = Traffic::default(),
                false => weight.upper = weight.estimate,
            }
        }
        rows.sort_unstable_by_key(|row| row.key);
        self.filter.fill(0);
        self.cells.fill(Cell::default());
        let first_part = before[..before.len() / HASHES].iter().copied();
        Flowset {
            rows,
            unnamed_at_most,
            total: first_part.fold(Traffic::default(), Traffic::plus),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn counted(flows: u64, forget_one: bool) -> Flowset {
        let mut sketch = FlowRadar::new(4000 * FlowRadar::BYTES_FOR_A_CELL, 1).unwrap();
        for flow in 0..flows {
            if forget_one && flow + 1 == flows {
                sketch.filter.fill(u64::MAX);
            }
            (0..=flow % 3).for_each(|_| sketch.insert(&[flow, 0, 0, 0, 7, 0], Traffic::frame(100)));
        }
        let found = sketch.drain();
        assert!(sketch.drain().rows.is_empty());
        let holds = |row: &Row<Words, Traffic>| {
            row.weight.map(|it| it.packets).contains(row.key[0] % 3 + 1)
        };
        assert!(found.rows.iter().all(holds));
        found
    }

    #[test]
    fn every_flow_is_exact_until_there_are_too_many() {
        let found = counted(2900, false);
        assert!(found.rows.len() == 2900 && found.unnamed_at_most.is_zero());
        assert!(
            found
                .rows
                .iter()
                .all(|row| row.weight.lower == row.weight.upper)
        );
        let found = counted(4000, false);
        assert!(found.rows.len() < 4000 && found.unnamed_at_most.packets >= 3);
    }

    #[test]
    fn a_flow_that_the_filter_misses_is_noticed() {
        assert!(counted(2000, true).unnamed_at_most.packets >= 3);
    }
}
