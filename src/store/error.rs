//! Why a store cannot be read.

use std::io;

use crate::snapshot::FormatError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the store has no snapshots yet")]
    Empty,
    /// A file or a message cannot be read. The rest of the store may still be readable.
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Format(#[from] FormatError),
    /// The server cannot be reached, or has failed a request.
    #[error("{0}")]
    Server(String),
    /// Some snapshots will never merge, however often that is tried.
    #[error("{0}")]
    Unmergeable(String),
    /// A URL is not valid.
    #[error("{0}")]
    Address(String),
    /// The query must choose one of these monitors. Their names are in quotes.
    #[error("choose with --monitor: {}", .0.join(", "))]
    SeveralMonitors(Vec<String>),
    #[error("every host is left out, {host:?} because {cause}")]
    AllHostsLeftOut { host: String, cause: String },
}
