//! Counts what interfaces receive, through the tc programs in `bpf/`. docs/kernel.md explains how.

mod attachment;
mod batch;
mod facts;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod memory;
pub(crate) mod netlink;
mod program;
mod reader;
mod record;

pub(crate) use attachment::{Attachment, POLICING_TIME};
pub(crate) use facts::Fact;
pub(crate) use program::{Hook, Programs};
pub(crate) use reader::{Needs, Reader, TunnelCounts};
pub(crate) use record::{Port, TunnelKind};
