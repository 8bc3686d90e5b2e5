//! Error codes, and the boundary that no panic crosses.

use std::ffi::{c_char, c_int};
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::sketch::Error;

/// Success.
pub const OVS_SKETCH_OK: c_int = 0;
/// A pointer is null.
pub const OVS_SKETCH_ERROR_NULL: c_int = 1;
/// A size or parameter is out of range, a value is NaN, or a pointer is misaligned.
pub const OVS_SKETCH_ERROR_INVALID: c_int = 2;
/// The tables could not be allocated.
pub const OVS_SKETCH_ERROR_MEMORY: c_int = 3;
/// A bug in the library.  Free the handle, and use it for nothing else.
pub const OVS_SKETCH_ERROR_INTERNAL: c_int = 4;
/// A command failed, and its reply says why.
pub const OVS_SKETCH_ERROR_COMMAND: c_int = 5;

pub(super) struct Failure(c_int);

pub(super) const NULL: Failure = Failure(OVS_SKETCH_ERROR_NULL);
pub(super) const INVALID: Failure = Failure(OVS_SKETCH_ERROR_INVALID);
pub(super) const COMMAND: Failure = Failure(OVS_SKETCH_ERROR_COMMAND);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::OutOfMemory => Self(OVS_SKETCH_ERROR_MEMORY),
            _ => INVALID,
        }
    }
}

/// Runs the body of an exported function, and turns its outcome or its panic into a code.
#[inline(always)]
pub(super) fn boundary(body: impl FnOnce() -> Result<(), Failure>) -> c_int {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(Ok(())) => OVS_SKETCH_OK,
        Ok(Err(Failure(code))) => code,
        Err(_) => OVS_SKETCH_ERROR_INTERNAL,
    }
}

/// Describes a return code.  The string is static.
#[unsafe(no_mangle)]
pub extern "C" fn ovs_sketch_strerror(code: c_int) -> *const c_char {
    let text = match code {
        OVS_SKETCH_OK => c"success",
        OVS_SKETCH_ERROR_NULL => c"a pointer is null",
        OVS_SKETCH_ERROR_INVALID => c"a size, parameter or value is not valid",
        OVS_SKETCH_ERROR_MEMORY => c"out of memory",
        OVS_SKETCH_ERROR_INTERNAL => c"internal error",
        OVS_SKETCH_ERROR_COMMAND => c"the command failed",
        _ => c"unknown error",
    };
    text.as_ptr()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_code() {
        assert_eq!(boundary(|| panic!("on purpose")), OVS_SKETCH_ERROR_INTERNAL);
    }
}
