//! The `ovs-sketch` program.

pub mod input;
