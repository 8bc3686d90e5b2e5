//! Why a question has no answer.

use crate::snapshot::Mismatch;

#[derive(Debug, thiserror::Error)]
pub(crate) enum QueryError {
    /// The question is wrong, or asks for more than the monitor's key and filter keep. No sketch
    /// would answer it.
    #[error("{0}")]
    BadQuestion(String),
    /// None of the snapshot's sketches holds the answer. The text names the options that would.
    #[error("{0}")]
    NoSuitableSketch(String),
    /// The sketch of this name cannot be decoded without the monitor's secret seed.
    #[error("{0} needs the monitor's --seed")]
    NeedsSeed(&'static str),
    /// The two snapshots of a comparison were not counted alike.
    #[error(transparent)]
    Mismatch(#[from] Mismatch),
}

impl QueryError {
    pub(super) fn bad_question(text: impl Into<String>) -> Self {
        Self::BadQuestion(text.into())
    }

    pub(super) fn no_suitable_sketch(text: impl Into<String>) -> Self {
        Self::NoSuitableSketch(text.into())
    }
}

impl From<QueryError> for String {
    fn from(error: QueryError) -> Self {
        error.to_string()
    }
}
