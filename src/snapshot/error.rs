//! Why a snapshot cannot be read or merged.

use std::io;

/// Why bytes cannot be read as a snapshot.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FormatError {
    #[error("not a snapshot")]
    NotASnapshot,
    #[error("the snapshot has {0}, which needs a newer ovs-sketch")]
    TooNew(String),
    #[error("the snapshot is cut short")]
    CutShort,
    #[error("the snapshot is damaged: {0}")]
    Damaged(&'static str),
    #[error("the snapshot's header is not valid: {0}")]
    Header(#[from] serde_json::Error),
    #[error(transparent)]
    Read(#[from] io::Error),
}

/// Why two snapshots cannot merge.
#[derive(Debug, thiserror::Error)]
#[error("cannot merge: {0}")]
pub(crate) struct Mismatch(pub String);

impl From<Mismatch> for String {
    fn from(mismatch: Mismatch) -> Self {
        mismatch.to_string()
    }
}

/// Why a snapshot cannot be added to a sum over time.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AddError {
    /// It differs from the snapshots that were added before it.
    #[error(transparent)]
    Mismatch(#[from] Mismatch),
    /// The sum needs something that the snapshot lacks.
    #[error("{0}")]
    Unsuitable(String),
}

impl From<String> for AddError {
    fn from(cause: String) -> Self {
        Self::Unsuitable(cause)
    }
}

impl From<AddError> for String {
    fn from(error: AddError) -> Self {
        error.to_string()
    }
}
