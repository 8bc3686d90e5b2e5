//! Tables whose pages are mapped before the first update.

use std::hint::black_box;

use super::Error;

/// A table of `len` copies of `value`, all written, so that using it causes no page fault.
pub(super) fn table<T: Copy>(len: usize, value: T) -> Result<Box<[T]>, Error> {
    let mut table = Vec::new();
    table
        .try_reserve_exact(len)
        .map_err(|_| Error::OutOfMemory)?;
    // The optimiser may turn an allocation that it sees filled with zeros into a lazy one.
    black_box(&mut table).resize(len, value);
    Ok(table.into_boxed_slice())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_impossible_size_is_an_error() {
        assert_eq!(table(usize::MAX / 16, 0u64), Err(Error::OutOfMemory));
        assert_eq!(table(usize::MAX, 0u64), Err(Error::OutOfMemory));
    }
}
