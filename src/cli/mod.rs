//! The `ovs-sketch` program.
