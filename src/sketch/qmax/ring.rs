//! The newest blocks of a stream, each with a sketch of its own.

use crate::sketch::{Error, require};

/// The length of a block, for a window that may be short by a share `slack` of its `length`.
pub(crate) fn block_length(length: u64, slack: f64) -> Result<u64, Error> {
    require(length > 0, "the window", "at least 1")?;
    require((0.001..=1.0).contains(&slack), "slack", "from 0.001 to 1")?;
    Ok(((length as f64 * slack) as u64).clamp(1, length))
}

/// Moves a clock on to `time`.
pub(crate) fn advance(clock: &mut u64, time: u64) -> Result<(), Error> {
    require(time >= *clock, "time", "no earlier than the last item's")?;
    *clock = time;
    Ok(())
}

/// A block is cleared when its place is next needed, so a leap in time costs nothing.
pub(crate) struct Ring<S> {
    /// Each with its number: its start, divided by `length`.
    blocks: Vec<(u64, S)>,
    pub length: u64,
}

impl<S> Ring<S> {
    /// Enough blocks of `length` for all that a `window` touches.
    pub fn new(
        window: u64,
        length: u64,
        new: impl Fn() -> Result<S, Error>,
    ) -> Result<Self, Error> {
        let blocks = (0..=window.div_ceil(length)).map(|number| Ok((number, new()?)));
        let blocks = blocks.collect::<Result<_, Error>>()?;
        Ok(Self { blocks, length })
    }

    /// The block of `time`, which `clear` empties first if it is new.
    #[inline]
    pub fn at(&mut self, time: u64, clear: impl FnOnce(&mut S)) -> &mut S {
        let (number, count) = (time / self.length, self.blocks.len() as u64);
        let (held, block) = &mut self.blocks[(number % count) as usize];
        if std::mem::replace(held, number) != number {
            clear(block);
        }
        block
    }

    /// The block of `time`, unless it had no items or has been given up.
    pub fn get(&self, time: u64) -> Option<&S> {
        let number = time / self.length;
        let (held, block) = &self.blocks[(number % self.blocks.len() as u64) as usize];
        (*held == number).then_some(block)
    }

    pub fn len(&self) -> usize {
        self.blocks.len()
    }
}
