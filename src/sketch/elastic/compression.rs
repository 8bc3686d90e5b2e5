//! The two ways to make a light part narrower.

use crate::sketch::Weight;
use crate::sketch::vector::Path;

/// How two neighbouring light counters become one. Either way, upper bounds stay certain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Compression {
    /// Their sum, as if the sketch had been narrower from the start.
    #[default]
    Sum,
    /// The larger. Bounds are tighter, but the counters no longer tell how sizes are distributed.
    Max,
}

impl Compression {
    pub(super) fn halve<W: Weight>(self, counters: &[W]) -> Vec<W> {
        self.halve_on(Path::fastest(), counters)
    }

    fn halve_on<W: Weight>(self, path: Path, counters: &[W]) -> Vec<W> {
        path.run(
            #[inline(always)]
            || self.join_pairs(counters),
        )
    }

    /// Plain loops between separate buffers, which the compiler turns into vector instructions.
    #[inline(always)]
    fn join_pairs<W: Weight>(self, counters: &[W]) -> Vec<W> {
        let (pairs, _) = counters.as_chunks();
        let mut halved = vec![W::default(); pairs.len()];
        let each = halved.iter_mut().zip(pairs);
        match self {
            Self::Sum => each.for_each(|(one, &[a, b])| *one = a.plus(b)),
            Self::Max => each.for_each(|(one, &[a, b])| *one = a.most(b)),
        }
        halved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_path_saturates_and_compares_without_sign() {
        let counters = [1, 2, u64::MAX, 5, 1 << 63, 1 << 63, 7, 0].repeat(33);
        for path in [Path::Portable, Path::fastest()] {
            let sums = Compression::Sum.halve_on(path, &counters);
            assert_eq!(sums, [3, u64::MAX, u64::MAX, 7].repeat(33));
            let maxima = Compression::Max.halve_on(path, &counters);
            assert_eq!(maxima, [2, u64::MAX, 1 << 63, 7].repeat(33));
        }
    }
}
