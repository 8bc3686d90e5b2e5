//! `--tenants`: whose a frame is, from where it came in and from the switch's and OVN's databases.
//!
//! Nothing that a guest puts in a frame decides its sender. A key has an id for the sender and one
//! for the receiver, and each snapshot says what its ids stand for.

mod cloud;
mod directory;
mod guest;
mod inventory;
mod local;
mod sightings;
mod verdict;

pub(crate) use directory::{Directories, Directory};
pub(crate) use inventory::{Interface, Inventory, TUNNEL_DEVICE};
pub(super) use sightings::{Sightings, TenantFrame};
