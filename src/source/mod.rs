//! Anything that yields snapshots, and queries of such sources.

mod accumulator;
pub(crate) mod answer;
mod args;
mod count;
mod last_two;
mod live;
pub(crate) mod query_runner;
pub(crate) mod read;

pub(crate) use args::SourceArgs;
