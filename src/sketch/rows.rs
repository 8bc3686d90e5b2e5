//! The keys that a summary knows by name, in ascending order of key.

use std::cmp::Reverse;

use super::{Estimate, Key, Weight};

/// A key that is known by name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Row<K, W> {
    pub key: K,
    /// Finds the key's shared counters without the seed.
    pub hash: u64,
    /// `lower` is the weight that was counted under the key's name.
    pub weight: Estimate<W>,
}

pub(crate) fn find<K: Key, W: Weight>(rows: &[Row<K, W>], key: &K) -> Option<Estimate<W>> {
    let at = rows.binary_search_by(|row| row.key.cmp(key)).ok()?;
    Some(rows[at].weight)
}

/// The `n` rows with the largest estimates by `measure`, largest first.
pub(crate) fn top<K: Key, W: Weight>(
    rows: &[Row<K, W>],
    n: usize,
    measure: impl Fn(W) -> u64,
) -> Vec<(K, Estimate<W>)> {
    let mut rows: Vec<_> = rows.iter().map(|row| (row.key, row.weight)).collect();
    rows.sort_by_key(|row| Reverse(measure(row.1.estimate)));
    rows.truncate(n);
    rows
}

/// Adds `other` to `rows`. A key that one side does not name gets what that side may hold of its
/// hash.
pub(crate) fn merge<K: Key, W: Weight>(
    (rows, in_ours): (&mut Vec<Row<K, W>>, impl Fn(u64) -> Estimate<W>),
    (other, in_theirs): (&[Row<K, W>], impl Fn(u64) -> Estimate<W>),
) {
    let with = |row: &Row<K, W>, more| Row {
        weight: row.weight.plus(more),
        ..*row
    };
    // The rows merge in place, from the back, so that a long merge needs only one buffer.
    let (mut ours, mut theirs) = (rows.len(), other.len());
    let mut merged = ours + theirs;
    rows.extend_from_slice(other);
    loop {
        let (row, taken) = match (rows[..ours].last(), other[..theirs].last()) {
            (Some(a), Some(b)) if a.key == b.key => (with(a, b.weight), [1, 1]),
            (Some(a), b) if b.is_none_or(|b| a.key > b.key) => (with(a, in_theirs(a.hash)), [1, 0]),
            (_, Some(b)) => (with(b, in_ours(b.hash)), [0, 1]),
            (_, None) => break,
        };
        (ours, theirs, merged) = (ours - taken[0], theirs - taken[1], merged - 1);
        rows[merged] = row;
    }
    rows.drain(..merged);
}

/// How many of its `rows` a merge keeps, so that memory stays bounded and trimming is rare.
pub(crate) fn kept_after_merge(rows: usize, capacity: usize) -> usize {
    if rows > capacity * 3 / 2 {
        capacity * 5 / 4
    } else {
        rows
    }
}

/// Passes all but the `count` most important rows to `dropped`.
pub(crate) fn keep_largest<K: Key, W: Weight>(
    rows: &mut Vec<Row<K, W>>,
    count: usize,
    mut dropped: impl FnMut(&Row<K, W>),
) {
    if count >= rows.len() {
        return;
    }
    // Ties are spread over the whole list, or low addresses would be favoured.
    let rank =
        |at: usize, row: &Row<K, W>| (Reverse(row.weight.estimate.importance()), at.reverse_bits());
    let mut ranks: Vec<_> = (rows.iter().enumerate())
        .map(|(at, row)| rank(at, row))
        .collect();
    let first_to_go = *ranks.select_nth_unstable(count).1;
    let mut at = 0;
    rows.retain(|row| {
        let stays = rank(at, row) < first_to_go;
        if !stays {
            dropped(row);
        }
        at += 1;
        stays
    });
}
