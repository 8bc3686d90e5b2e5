//! Messages on standard error.

use std::io::{self, Write};

/// Says things on standard error, but not the same twice in a row.
#[derive(Default)]
pub(crate) struct Log(String);

impl Log {
    pub fn say(&mut self, message: String) {
        if message != self.0 {
            // If standard error is closed there is nobody to tell.
            let _ = writeln!(io::stderr(), "ovs-sketch: {}", printable(&message));
            self.0 = message;
        }
    }
}

/// Prints a message of a kind such as "error" or "warning".
pub(crate) fn complain(kind: &str, message: &str) {
    // If standard error is closed there is nobody to tell.
    let _ = writeln!(io::stderr(), "ovs-sketch: {kind}: {}", printable(message));
}

/// Users' text with its control characters escaped, so that it cannot drive a terminal.
pub(crate) fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for c in text.chars() {
        match c.is_control() {
            true => printable.extend(c.escape_default()),
            false => printable.push(c),
        }
    }
    printable
}
