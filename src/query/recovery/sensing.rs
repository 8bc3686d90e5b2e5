//! Recovery by compressive sensing, from "SketchVisor: Robust Network Measurement for Software Packet
//! Processing", section 5.
//!
//! With N the normal path's counters, x the table's flows, A the counters that each adds to, and Y
//! what all other flows add, the whole sketch is T = N + Ax + Y. The problem is
//!
//! ```text
//! minimise  α‖T‖∗ + β‖x‖₁ + ‖Y‖² / 2γ
//! ```
//!
//! with x within its bounds, Y ≥ 0, and both together weighing V. Nothing in it measures x, and both
//! norms grow with x, so its answer for each flow is the lower bound. And a large flow that the table
//! lacks is in Y, which spreads it over all counters. So here x has the flows that the normal path
//! names too, each held at what `blend` makes of it, and only Y is solved for.
//!
//! The alternating direction method takes turns at T, by shrinking singular values, and at Y, in
//! closed form.
//! A sketch has far more buckets than counters in each, so the singular values come from the small
//! Gram matrix, which is what makes it fast.

use nalgebra::{DMatrix, DMatrixView, DMatrixViewMut};

use super::{FastPart, Matrix};
use crate::sketch::linear::Segment;

const MAX_ROUNDS: usize = 10;
/// The QR method usually takes two or three.
const MAX_STEPS_PER_EIGENVALUE: usize = 30;
/// It stops when the constraint is off by less than this share of the mean counter.
const SETTLED: f32 = 0.01;

#[derive(Clone, Copy)]
struct MatrixShape {
    rows: usize,
    columns: usize,
}

struct Problem<'a> {
    normal: Vec<f32>,
    /// Of the part of `normal` that should have a low rank. It is stored column after column.
    shape: Option<MatrixShape>,
    cells: &'a [Vec<usize>],
    /// x.
    sizes: Vec<f32>,
    total: f32,
    /// How much of each unit of weight a counter gets on average. The pattern repeats.
    spread: Vec<f32>,
}

impl FastPart<'_> {
    /// Makes `matrix` T, given x as `sizes`. Where a sketch counts the counters in use, Y is lumped
    /// into flows.
    pub(super) fn sense(&self, sizes: &[u64], (counters, cells): &mut Matrix, counts_keys: bool) {
        if sizes.is_empty() {
            return;
        }
        let (Segment { rows, depth }, width) = (counters.layout.segments()[0], counters.width);
        // The unit is the mean that the fast path adds to a bucket.
        let unit = (self.total() as f64 / width as f64).max(1.0);
        let scaled = |weight: u64| (weight as f64 / unit) as f32;
        let mut spread = vec![0.0; depth];
        for &at in cells
            .iter()
            .flatten()
            .filter(|&&at| at < rows * width * depth)
        {
            spread[at % depth] += 1.0 / (cells.len() * rows * width) as f32;
        }
        let problem = Problem {
            normal: counters.values.iter().map(|&it| scaled(it)).collect(),
            shape: match (rows, depth) {
                (1, 1) => None,
                (_, 1) => Some((width, rows)),
                _ => Some((depth, rows * width)),
            }
            .map(|(rows, columns)| MatrixShape { rows, columns }),
            cells,
            sizes: sizes.iter().map(|&it| scaled(it)).collect(),
            total: scaled(self.total()),
            spread,
        };
        let noise = problem.solve(rows * width * depth);
        // Under a power law, flows from 1 to E weigh about ln E.
        let lump = if counts_keys {
            (self.unnamed_at_most() as f64).ln_1p().max(1.0)
        } else {
            1.0
        };
        let mut owed = vec![0.0; depth];
        for (at, (counter, noise)) in counters.values.iter_mut().zip(noise).enumerate() {
            let owed = &mut owed[at % depth];
            *owed += f64::from(noise) * unit;
            let lumps = (*owed / lump) as u64 as f64 * lump;
            *owed -= lumps;
            *counter = counter.saturating_add(lumps as u64);
        }
        for (cells, &size) in cells.iter().zip(sizes) {
            (cells.iter())
                .for_each(|&at| counters.values[at] = counters.values[at].saturating_add(size));
        }
    }
}

impl Problem<'_> {
    /// Returns Y for the first `count` counters. Any beyond are of rare, long keys.
    fn solve(&self, count: usize) -> Vec<f32> {
        let normal = &self.normal[..count];
        let cells = |flow: usize| {
            self.cells[flow]
                .iter()
                .copied()
                .filter(move |&at| at < count)
        };
        let sizes = &self.sizes;
        let per_weight = self.spread.iter().sum::<f32>() * (count / self.spread.len()) as f32;
        let mass = (self.total - sizes.iter().sum::<f32>()).max(0.0) * per_weight;
        let gamma = 10.0 * mass / count as f32;
        let density = normal.iter().filter(|&&it| it > 0.0).count() as f32 / count as f32;

        // `known` is N + Ax, and `dual` the scaled multiplier of the constraint.
        let (mut known, mut noise) = (normal.to_vec(), vec![0.0; count]);
        (0..sizes.len()).for_each(|flow| cells(flow).for_each(|at| known[at] += sizes[flow]));
        self.fit_noise(&mut noise, mass);
        let (mut whole, mut dual, mut wanted) =
            (vec![0.0; count], vec![0.0; count], vec![0.0; count]);
        for _ in 0..MAX_ROUNDS {
            for (wanted, ((known, noise), dual)) in
                wanted.iter_mut().zip(known.iter().zip(&noise).zip(&dual))
            {
                *wanted = known + noise - dual;
            }
            match self.shape {
                Some(shape @ MatrixShape { rows, columns }) => {
                    let alpha = ((rows as f32).sqrt() + (columns as f32).sqrt()) * density.sqrt();
                    shrink_singular_values(&wanted, shape, alpha, &mut whole);
                }
                None => whole.copy_from_slice(&wanted),
            }
            for (noise, ((whole, dual), known)) in
                noise.iter_mut().zip(whole.iter().zip(&dual).zip(&known))
            {
                *noise = (whole + dual - known) * gamma / (1.0 + gamma);
            }
            self.fit_noise(&mut noise, mass);
            let mut off = 0.0;
            for (dual, ((whole, known), noise)) in
                dual.iter_mut().zip(whole.iter().zip(&known).zip(&noise))
            {
                *dual += whole - known - noise;
                off += f64::from((whole - known - noise).abs());
            }
            if off < f64::from(SETTLED) * count as f64 {
                break;
            }
        }
        noise
    }

    /// Moves `noise` to about the nearest that is nowhere negative and adds up to `mass`.
    fn fit_noise(&self, noise: &mut [f32], mass: f32) {
        let sum = |noise: &[f32]| {
            noise
                .chunks(self.spread.len().max(64))
                .map(|it| f64::from(it.iter().sum::<f32>()))
                .sum::<f64>() as f32
        };
        let shares = self.spread.iter().sum::<f32>() * (noise.len() / self.spread.len()) as f32;
        let lift = (mass - sum(noise)) / shares;
        for bucket in noise.chunks_mut(self.spread.len()) {
            (bucket.iter_mut().zip(&self.spread))
                .for_each(|(it, share)| *it = (*it + lift * share).max(0.0));
        }
        let scale = mass / sum(noise).max(f32::MIN_POSITIVE);
        noise.iter_mut().for_each(|it| *it *= scale.min(1.0));
    }
}

/// Writes to `out` the matrix whose singular values are `by` less, and at least 0.
fn shrink_singular_values(
    matrix: &[f32],
    MatrixShape { rows, columns }: MatrixShape,
    by: f32,
    out: &mut [f32],
) {
    let matrix = DMatrixView::from_slice(matrix, rows, columns);
    let mut shrunk = DMatrixViewMut::from_slice(out, rows, columns);
    let is_tall = rows > columns;
    let gram = match is_tall {
        true => matrix.transpose() * matrix,
        false => matrix * matrix.transpose(),
    };
    let max_steps = MAX_STEPS_PER_EIGENVALUE * gram.nrows();
    let Some(eigen) = gram.try_symmetric_eigen(f32::EPSILON, max_steps) else {
        return shrunk.copy_from(&matrix);
    };
    let kept = |square: f32| (1.0 - by / square.max(f32::MIN_POSITIVE).sqrt()).max(0.0);
    let vectors = &eigen.eigenvectors;
    let shrink =
        vectors * DMatrix::from_diagonal(&eigen.eigenvalues.map(kept)) * vectors.transpose();
    match is_tall {
        true => shrunk.gemm(1.0, &matrix, &shrink, 0.0),
        false => shrunk.gemm(1.0, &shrink, &matrix, 0.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn singular_values_shrink_in_a_matrix_of_either_shape() {
        // Orthogonal rows of length 10 and 1.
        let wide = [6.0, 0.0, 8.0, 0.0, 0.0, 1.0];
        let tall = [6.0, 8.0, 0.0, 0.0, 0.0, 1.0];
        for (matrix, rows, columns) in [(wide, 2, 3), (tall, 3, 2)] {
            let mut out = [f32::NAN; 6];
            shrink_singular_values(&matrix, MatrixShape { rows, columns }, 2.0, &mut out);
            let expected = matrix.map(|it| if it > 1.0 { 0.8 * it } else { 0.0 });
            assert!(
                out.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-4),
                "{out:?}"
            );
        }
    }

    #[test]
    fn the_solution_is_nowhere_negative_and_keeps_to_the_total() {
        let cells: Vec<Vec<usize>> = (0..10)
            .map(|flow| vec![4 * flow, 4 * flow + 1 + flow % 3])
            .collect();
        let problem = Problem {
            normal: (0..200).map(|at| (at % 7) as f32).collect(),
            shape: Some(MatrixShape {
                rows: 4,
                columns: 50,
            }),
            cells: &cells,
            sizes: (0..10).map(|flow| flow as f32 + 1.0).collect(),
            total: 100.0,
            spread: vec![0.02, 0.02 / 3.0, 0.02 / 3.0, 0.02 / 3.0],
        };
        let noise = problem.solve(200);
        assert!(noise.iter().all(|&it| it >= 0.0));
        let weight = problem.sizes.iter().sum::<f32>() + noise.iter().sum::<f32>() / 2.0;
        assert!((weight - 100.0).abs() < 0.01, "{weight}");
    }
}
