//! The C ABI: pointer checks, the panic boundary and error codes. No logic lives here.
//!
//! # Safety
//!
//! Every function has the contract at the top of the header, which cbindgen.toml holds: a pointer
//! is null or valid for what its type and length say, and one thread at a time uses a handle. Each
//! `unsafe` block here relies on that and nothing else.
#![allow(unsafe_code)]

mod elastic;
mod events;
mod fastpath;
mod forward;
mod keys;
mod packets;
mod pointers;
mod qmax;
mod skipper;
mod status;
mod switch;
