//! Anything that yields snapshots, and queries of such sources.

pub(crate) mod answer;
mod args;
pub(crate) mod asker;
mod count;
mod epochs;
mod gather;
mod live;
pub(crate) mod read;

pub(crate) use args::SourceArgs;
