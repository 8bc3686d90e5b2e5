//! Samples by hash over a sliding window: a ring of blocks, each with a sample of its own.
//!
//! The paper bounds the error that a slack window adds to heavy hitters. Here a sampled packet keeps
//! its time, so the oldest block is cut at the window's very edge, and there is no such error.
//!
//! From "q-MAX: A Unified Scheme for Improving Network Measurement Throughput", section 4.3.4.

use super::{Design, Hashed, Sample};
use crate::sketch::qmax::ring::{Ring, advance, block_length};
use crate::sketch::{Error, Estimate, Key, QMax};

struct Blocks<K> {
    /// Each item has the time at which its block first saw it.
    ring: Ring<Hashed<QMax<(K, u64)>>>,
    length: u64,
    now: u64,
    empty: Sample<K>,
}

impl<K: Key> Blocks<K> {
    fn new(q: usize, length: u64, slack: f64, seed: u64) -> Result<Self, Error> {
        let ring = Ring::new(length, block_length(length, slack)?, || {
            Hashed::new(q, seed)
        })?;
        let empty = Sample::new([].into_iter(), q * ring.len(), 0, Design::Uniform(seed));
        Ok(Self {
            ring,
            length,
            now: 0,
            empty,
        })
    }

    #[inline]
    fn add(&mut self, time: u64, identity: &impl Key, key: K) -> Result<(), Error> {
        advance(&mut self.now, time)?;
        self.ring
            .at(time, Hashed::clear)
            .add(identity, 1.0, (key, time));
        Ok(())
    }

    /// Where the window that ends at `time` starts.
    fn start(&self, time: u64) -> Result<u64, Error> {
        advance(&mut self.now.clone(), time)?;
        Ok(time.saturating_sub(self.length - 1))
    }

    fn since(&self, start: u64) -> Result<Sample<K>, Error> {
        let mut all = self.empty.clone();
        let numbers = start / self.ring.length..=self.now / self.ring.length;
        for block in numbers.filter_map(|number| self.ring.get(number * self.ring.length)) {
            let mut sample = block.sample(Design::Uniform, 0, |(key, time)| {
                (key, u64::from(time >= start))
            });
            sample.draws.retain(|draw| draw.weight > 0);
            all.merge(&sample)?;
        }
        Ok(all)
    }
}

/// Counts the distinct keys of a slack window, as [`DistinctCount`](super::DistinctCount) does.
///
/// ```
/// use ovs_sketch::sketch::DistinctWindow;
///
/// let mut sources = DistinctWindow::new(500, 100, 0.1, 0)?;
/// for second in 0..1000 {
///     sources.add_at(second, &(second / 2))?;
/// }
/// assert_eq!(sources.estimate_at(999)?.estimate, 50);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct DistinctWindow(Blocks<()>);

impl DistinctWindow {
    /// A window of `length` units of time, which may be short by a share `slack` of that. For a
    /// window of packets, give each packet's number as its time.
    ///
    /// # Errors
    ///
    /// As [`DistinctCount::new`](super::DistinctCount::new), and unless `length` is at least 1 and
    /// `slack` from 0.001 to 1.
    pub fn new(q: usize, length: u64, slack: f64, seed: u64) -> Result<Self, Error> {
        Blocks::new(q, length, slack, seed).map(Self)
    }

    /// Sees a key.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] if time goes backwards.
    #[inline]
    pub fn add_at(&mut self, time: u64, key: &impl Key) -> Result<(), Error> {
        self.0.add(time, key, ())
    }

    /// The number of distinct keys in the window that ends at `time`, with a 99% interval.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] if `time` is earlier than the last key's.
    pub fn estimate_at(&self, time: u64) -> Result<Estimate, Error> {
        let start = self.0.start(time)?.next_multiple_of(self.0.ring.length);
        Ok(self.0.since(start)?.sum(|()| true))
    }
}

/// [`NetworkWide`](super::NetworkWide) heavy hitters over an exact window of time.
///
/// ```
/// use ovs_sketch::sketch::NetworkWideWindow;
///
/// let mut point = NetworkWideWindow::new(500, 100, 4, 0)?;
/// for packet in 0..1010u64 {
///     point.add_at(packet, &packet, packet / 1000)?;
/// }
/// let sizes: Vec<_> = point.sample_at(1009)?.top(2).iter().map(|it| it.1.estimate).collect();
/// assert_eq!(sizes, [90, 10]);
/// # Ok::<(), ovs_sketch::sketch::Error>(())
/// ```
pub struct NetworkWideWindow<K>(Blocks<K>);

impl<K: Key> NetworkWideWindow<K> {
    /// A window of `length` units of time, cut into about `blocks` that each keep `q` packets.
    ///
    /// # Errors
    ///
    /// As [`NetworkWide::new`](super::NetworkWide::new), and unless `length` is at least 1 and
    /// `blocks` from 1 to 1,000.
    pub fn new(q: usize, length: u64, blocks: u32, seed: u64) -> Result<Self, Error> {
        crate::sketch::require((1..=1000).contains(&blocks), "blocks", "from 1 to 1000")?;
        Blocks::new(q, length, f64::from(blocks).recip(), seed).map(Self)
    }

    /// Sees a packet of `flow`. `identity` tells it from all other packets, at every point.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] if time goes backwards.
    #[inline]
    pub fn add_at(&mut self, time: u64, identity: &impl Key, flow: K) -> Result<(), Error> {
        self.0.add(time, identity, flow)
    }

    /// The sample of the window that ends at `time`, in which each packet weighs 1.
    ///
    /// # Errors
    ///
    /// [`Error::Parameter`] if `time` is earlier than the last packet's.
    pub fn sample_at(&self, time: u64) -> Result<Sample<K>, Error> {
        self.0.since(self.0.start(time)?)
    }
}
