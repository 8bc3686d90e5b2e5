//! Roll-ups: a store's epochs, merged into longer and longer steps.
//!
//! One time may be stored in several steps at once. Nothing counts twice, because each roll-up says
//! which snapshots are in it, and [`tiling`] gives a query pieces that share none. Nothing is lost,
//! because [`compactor`] deletes a piece only once it has read that every roll-up around it has all of
//! it. Each write is whole or absent, so that holds wherever a crash comes. An epoch that comes
//! late lies beside the roll-ups that lack it, and counts on its own until they have taken it in.

mod compactor;
mod cover;
mod facts;
mod folder;
mod listing;
mod nats;
mod roll_up;
mod steps;
mod thread;
pub(super) mod tiling;
mod trim;
mod writer;

pub(crate) use compactor::Compactor;
pub(crate) use facts::FactCache;
pub(super) use facts::{Inspector, Piece};
pub(crate) use folder::FolderHistory;
pub(crate) use nats::NatsHistory;
pub(crate) use steps::STEPS_NS;
pub(crate) use thread::CompactorThread;
pub(crate) use writer::HistoryWriter;
