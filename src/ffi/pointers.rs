//! Turns a C caller's pointers into references.
//!
//! Each function checks for null, alignment and impossible lengths. The rest is the caller's
//! promise: the pointer is valid for that many items, and nobody else is using them.

use std::ffi::{CStr, c_char, c_int};
use std::mem::MaybeUninit;
use std::slice;

use super::status::{Failure, INVALID, NULL, boundary};

fn check<T>(pointer: *const T, count: usize) -> Result<(), Failure> {
    if pointer.is_null() {
        Err(NULL)
    } else if !pointer.is_aligned() || count > isize::MAX as usize / size_of::<T>().max(1) {
        Err(INVALID)
    } else {
        Ok(())
    }
}

pub(super) unsafe fn shared<'a, T>(pointer: *const T) -> Result<&'a T, Failure> {
    // SAFETY: checked, and promised by the caller.
    check(pointer, 1).map(|()| unsafe { &*pointer })
}

pub(super) unsafe fn exclusive<'a, T>(pointer: *mut T) -> Result<&'a mut T, Failure> {
    // SAFETY: checked, and promised by the caller.
    check(pointer, 1).map(|()| unsafe { &mut *pointer })
}

/// A place to write a result, which C need not have initialised.
pub(super) unsafe fn output<'a, T>(pointer: *mut T) -> Result<&'a mut MaybeUninit<T>, Failure> {
    // SAFETY: promised by the caller.
    unsafe { exclusive(pointer.cast()) }
}

/// An empty array may be null.
pub(super) unsafe fn array<'a, T>(pointer: *const T, count: usize) -> Result<&'a [T], Failure> {
    if count == 0 {
        return Ok(&[]);
    }
    // SAFETY: checked, and promised by the caller.
    check(pointer, count).map(|()| unsafe { slice::from_raw_parts(pointer, count) })
}

pub(super) unsafe fn outputs<'a, T>(
    pointer: *mut T,
    count: usize,
) -> Result<&'a mut [MaybeUninit<T>], Failure> {
    if count == 0 {
        return Ok(&mut []);
    }
    // SAFETY: checked, and promised by the caller.
    check(pointer, count).map(|()| unsafe { slice::from_raw_parts_mut(pointer.cast(), count) })
}

/// Bytes that are not UTF-8 become U+FFFD.
pub(super) unsafe fn text(pointer: *const c_char) -> Result<String, Failure> {
    check(pointer, 1)?;
    // SAFETY: checked, and the caller promises a terminated string.
    let text = unsafe { CStr::from_ptr(pointer) };
    Ok(text.to_string_lossy().into_owned())
}

pub(super) unsafe fn texts(
    pointers: *const *const c_char,
    count: usize,
) -> Result<Vec<String>, Failure> {
    // SAFETY: promised by the caller.
    unsafe {
        array(pointers, count)?
            .iter()
            .map(|&pointer| text(pointer))
            .collect()
    }
}

/// The body of a `_new` function.
pub(super) unsafe fn create<T>(
    handle: *mut *mut T,
    make: impl FnOnce() -> Result<T, Failure>,
) -> c_int {
    boundary(|| {
        // SAFETY: promised by the caller.
        unsafe { output(handle) }?.write(Box::into_raw(Box::new(make()?)));
        Ok(())
    })
}

/// The body of a `_free` function.
pub(super) unsafe fn destroy<T>(handle: *mut T) {
    boundary(|| {
        // SAFETY: checked, and the caller promises that it came from `create`.
        check(handle, 1).map(|()| drop(unsafe { Box::from_raw(handle) }))
    });
}

/// Writes as many `items` as fit in `capacity`, and their number.
pub(super) unsafe fn fill<T>(
    rows: *mut T,
    capacity: usize,
    count: *mut usize,
    items: impl ExactSizeIterator<Item = T>,
) -> Result<(), Failure> {
    // SAFETY: promised by the caller.
    let (rows, count) = unsafe { (outputs(rows, capacity)?, output(count)?) };
    count.write(items.len().min(capacity));
    for (row, item) in rows.iter_mut().zip(items) {
        row.write(item);
    }
    Ok(())
}
