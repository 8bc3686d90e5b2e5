//! Text in aligned columns.

use crate::sys::printable;

use std::fmt;

#[derive(Clone, Copy)]
pub(crate) enum Align {
    Left,
    Right,
}

pub(crate) struct Table {
    alignments: Vec<Align>,
    /// The headings come first.
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<'a>(columns: impl IntoIterator<Item = (&'a str, Align)>) -> Self {
        let column = |(heading, align): (&str, Align)| (heading.to_uppercase(), align);
        let (headings, alignments) = columns.into_iter().map(column).unzip();
        Self {
            alignments,
            rows: vec![headings],
        }
    }

    pub fn push(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows
            .push(cells.into_iter().map(|cell| printable(&cell)).collect());
    }

    /// With a first column that says the same in every row.
    pub fn beside(mut self, heading: &str, cell: &str) -> Self {
        self.alignments.insert(0, Align::Left);
        (self.rows.iter_mut()).for_each(|row| row.insert(0, printable(cell)));
        self.rows[0][0] = heading.to_uppercase();
        self
    }

    /// Adds the rows of a table with the same columns. A heading that differs says both.
    pub fn append(&mut self, mut other: Self) {
        for (ours, theirs) in self.rows[0].iter_mut().zip(other.rows.remove(0)) {
            if !ours.contains(&theirs) {
                *ours = format!("{ours} OR {theirs}");
            }
        }
        self.rows.append(&mut other.rows);
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        /// A longer cell sticks out, rather than widening every row.
        const MAX_WIDTH: usize = 64;
        let width = |column: usize| {
            let cells = self.rows.iter().filter_map(|row| row.get(column));
            cells
                .map(|cell| cell.chars().count().min(MAX_WIDTH))
                .max()
                .unwrap_or(0)
        };
        let widths: Vec<usize> = (0..self.alignments.len()).map(width).collect();
        for row in &self.rows {
            let padded = |((cell, align), &width): ((&String, &Align), &usize)| match align {
                Align::Left => format!("{cell:<width$}  "),
                Align::Right => format!("{cell:>width$}  "),
            };
            let line: String = row
                .iter()
                .zip(&self.alignments)
                .zip(&widths)
                .map(padded)
                .collect();
            writeln!(f, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
