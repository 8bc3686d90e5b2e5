//! Dynamic bucket merge as in its paper: for each new tick, the cheapest pair of neighbours is joined.

use std::collections::BinaryHeap;

use lab::HeapItem;

use super::rivals::SkipList;

/// The costs of joining each bucket to the next.
pub trait Costs: Default {
    fn replace(&mut self, bucket: u32, before: f64, after: f64, current: &[f64]);

    fn take_least(&mut self, current: &[f64]) -> u32;
}

/// An entry that is out of date stays until it comes up, or until there are too many.
impl Costs for BinaryHeap<HeapItem<u32>> {
    fn replace(&mut self, id: u32, _: f64, value: f64, current: &[f64]) {
        if self.len() > 2 * current.len() {
            self.retain(|item| current[item.id as usize] == item.value);
        }
        self.extend((!value.is_nan()).then_some(HeapItem { id, value }));
    }

    fn take_least(&mut self, current: &[f64]) -> u32 {
        let mut least = std::iter::from_fn(|| self.pop());
        least
            .find(|item| current[item.id as usize] == item.value)
            .unwrap()
            .id
    }
}

impl Costs for SkipList<u32> {
    fn replace(&mut self, bucket: u32, before: f64, after: f64, _: &[f64]) {
        if !before.is_nan() {
            self.take_fast(&(before.to_bits(), bucket));
        }
        if !after.is_nan() {
            self.insert((after.to_bits(), bucket));
        }
    }

    fn take_least(&mut self, _: &[f64]) -> u32 {
        self.pop_first().unwrap().1
    }
}

#[derive(Clone, Copy)]
struct Bucket {
    ticks: f64,
    sum: f64,
    least: u64,
    most: u64,
    previous: Option<u32>,
    next: Option<u32>,
}

pub struct BucketMerge<C> {
    q: usize,
    buckets: Vec<Bucket>,
    /// NaN for a bucket that has no next.
    current: Vec<f64>,
    costs: C,
    last: Option<u32>,
    free: Option<u32>,
}

impl<C: Costs> BucketMerge<C> {
    pub fn new(q: usize) -> Self {
        Self {
            q,
            buckets: Vec::with_capacity(q + 1),
            current: vec![f64::NAN; q + 1],
            costs: C::default(),
            last: None,
            free: None,
        }
    }

    pub fn add_tick(&mut self, weight: u64) {
        let bucket = Bucket {
            ticks: 1.0,
            sum: weight as f64,
            least: weight,
            most: weight,
            previous: self.last,
            next: None,
        };
        let place = self.free.unwrap_or(self.buckets.len() as u32);
        match self.free {
            Some(free) => self.buckets[free as usize] = bucket,
            None => self.buckets.push(bucket),
        }
        if let Some(previous) = self.last.replace(place) {
            self.buckets[previous as usize].next = Some(place);
            self.reprice(previous);
        }
        if self.buckets.len() > self.q {
            let cheapest = self.costs.take_least(&self.current);
            self.current[cheapest as usize] = f64::NAN;
            self.join_next(cheapest);
        }
    }

    /// The sum of all ticks, and their least and most.
    pub fn totals(&self) -> (f64, u64, u64) {
        let all = std::iter::successors(self.last, |&at| self.buckets[at as usize].previous);
        all.map(|at| self.buckets[at as usize])
            .fold((0.0, u64::MAX, 0), |(sum, least, most), it| {
                (sum + it.sum, least.min(it.least), most.max(it.most))
            })
    }

    fn join_next(&mut self, place: u32) {
        let gone = self.buckets[place as usize].next.unwrap();
        let other = self.buckets[gone as usize];
        let bucket = &mut self.buckets[place as usize];
        (bucket.ticks, bucket.sum) = (bucket.ticks + other.ticks, bucket.sum + other.sum);
        (bucket.least, bucket.most) = (bucket.least.min(other.least), bucket.most.max(other.most));
        bucket.next = other.next;
        let previous = bucket.previous;
        match other.next {
            Some(next) => self.buckets[next as usize].previous = Some(place),
            None => self.last = Some(place),
        }
        (self.buckets[gone as usize].next, self.free) = (None, Some(gone));
        [gone, place]
            .into_iter()
            .chain(previous)
            .for_each(|at| self.reprice(at));
    }

    fn reprice(&mut self, place: u32) {
        let bucket = self.buckets[place as usize];
        let cost = bucket.next.map_or(f64::NAN, |next| {
            let next = self.buckets[next as usize];
            let squares = |sum: f64, ticks: f64| sum * sum / ticks;
            (squares(bucket.sum, bucket.ticks) + squares(next.sum, next.ticks)
                - squares(bucket.sum + next.sum, bucket.ticks + next.ticks))
            .abs()
        });
        let before = std::mem::replace(&mut self.current[place as usize], cost);
        self.costs.replace(place, before, cost, &self.current);
    }
}
