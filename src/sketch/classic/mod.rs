//! The classic weighted sketches, which all name their largest keys in the same kind of list.
//!
//! A key in the list is counted exactly from then on. The sketches differ in what they make of
//! its weight before that, and of keys that are not in the list.

mod count_min;
mod count_sketch;
mod grid;
mod listing;
mod names;
mod space_saving;
#[cfg(test)]
mod tests;
mod univmon;

pub use count_min::CountMin;
pub use count_sketch::CountSketch;
pub(crate) use grid::{Grid, Shape};
pub(crate) use listing::Listing;
use names::Names;
pub use space_saving::SpaceSaving;
pub use univmon::UnivMon;
pub(crate) use univmon::{LEVELS as UNIVMON_LEVELS, Levels};

use super::{Error, WeightedSketch, require};

/// A sketch whose contents are listings.
pub(crate) trait Listed<K>: WeightedSketch<K> {
    /// A copy of the contents. The first is of all keys, and any others are of deeper levels.
    fn listings(&self) -> Vec<Listing<K>>;

    /// Forgets all keys, and keeps the memory.
    fn clear(&mut self);

    /// The bytes that the tables take.
    fn memory(&self) -> usize;
}

/// How many columns of `column_size` bytes fit in `memory`, beside a `list` of so many bytes.
fn width_beside(memory: usize, list: usize, column_size: usize) -> Result<usize, Error> {
    let width = memory.saturating_sub(list) / column_size;
    require(
        width > 0,
        "names",
        "few enough to leave memory for counters",
    )?;
    Ok(width)
}
