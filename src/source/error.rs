//! Why a source's snapshots cannot be read or used.

use std::io;

use crate::snapshot::{AddError, FormatError, Mismatch};
use crate::store::StoreError;

/// The error of a deadline that has passed.
pub(super) const TOO_SLOW: &str =
    "this takes too long; ask about less time, or record a capture first";

#[derive(Debug, thiserror::Error)]
pub(crate) enum SourceError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Format(#[from] FormatError),
    /// A snapshot cannot be merged with those before it.
    #[error(transparent)]
    Mismatch(#[from] Mismatch),
    /// The store's server cannot be reached, or has failed a request.
    #[error("{0}")]
    Outage(String),
    /// An error that is only shown.
    #[error("{0}")]
    Message(String),
}

impl SourceError {
    pub fn several_monitors(first: &str, second: &str) -> Self {
        format!("choose with --monitor: there are {first:?} and {second:?}").into()
    }
}

impl From<String> for SourceError {
    fn from(message: String) -> Self {
        Self::Message(message)
    }
}

impl From<&str> for SourceError {
    fn from(message: &str) -> Self {
        Self::Message(message.to_owned())
    }
}

impl From<AddError> for SourceError {
    fn from(error: AddError) -> Self {
        match error {
            AddError::Mismatch(mismatch) => Self::Mismatch(mismatch),
            AddError::Unsuitable(cause) => Self::Message(cause),
        }
    }
}

impl From<StoreError> for SourceError {
    fn from(error: StoreError) -> Self {
        match error {
            StoreError::Io(error) => Self::Io(error),
            StoreError::Format(error) => Self::Format(error),
            StoreError::Server(cause) => Self::Outage(cause),
            error => Self::Message(error.to_string()),
        }
    }
}

impl SourceError {
    /// The same error, with the name of its source in front.
    pub(super) fn in_source(self, name: &str) -> Self {
        match self {
            Self::Outage(cause) => Self::Outage(format!("{name}: {cause}")),
            error => Self::Message(format!("{name}: {error}")),
        }
    }
}

impl From<SourceError> for String {
    fn from(error: SourceError) -> Self {
        error.to_string()
    }
}
