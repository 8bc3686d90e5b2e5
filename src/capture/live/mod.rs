//! A live interface, through a packet socket.

mod ring;
mod socket;

pub(crate) use ring::Received;
pub(crate) use socket::{Interface, Wanted};
