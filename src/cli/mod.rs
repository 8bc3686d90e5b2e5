//! The `ovs-sketch` program.

pub mod capture;
pub mod input;
