//! Anything that yields snapshots, and queries of such sources.
//!
//! [`kinds`] has a file for each kind of source, and [`read::read_all`] reads any mix of them.

mod accumulator;
pub(crate) mod answer;
mod args;
mod cache;
mod capture_notes;
mod capture_time;
mod count;
mod coverage;
mod downstream;
mod duplicates;
mod error;
pub(crate) mod file;
mod kinds;
mod last_two;
pub(crate) mod query_runner;
pub(crate) mod read;
mod snapshot_reader;

pub(crate) use self::error::SourceError;
pub(crate) use self::kinds::is_store;
pub(crate) use args::SourceArgs;
