//! Which hosts an answer covers, and what each of them saw.

use std::collections::BTreeMap;
use std::fmt::{self, Formatter};

use crate::query::answer::{Answer, Findings, HostAnswer};
use crate::query::table::Table;
use crate::sys::printable;

/// A longer list of hosts is cut short.
const MAX_NAMES: usize = 8;

fn list<'a>(names: impl ExactSizeIterator<Item = &'a String>) -> String {
    let more = names.len().saturating_sub(MAX_NAMES);
    let shown = Vec::from_iter(names.take(MAX_NAMES).map(|it| printable(it))).join(", ");
    match more {
        0 => shown,
        _ => format!("{shown} and {more} more"),
    }
}

impl Answer {
    pub(super) fn write_hosts(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if self.hosts.len() > 1 || !self.missing_hosts.is_empty() {
            writeln!(f, "Hosts: {}", list(self.hosts.iter()))?;
        }
        let mut by_cause = BTreeMap::<_, Vec<_>>::new();
        for (host, cause) in &self.missing_hosts {
            by_cause.entry(cause).or_default().push(host);
        }
        let more = by_cause.values().skip(MAX_NAMES).map(Vec::len).sum();
        for (cause, hosts) in by_cause.into_iter().take(MAX_NAMES) {
            writeln!(
                f,
                "Missing: {} ({})",
                list(hosts.into_iter()),
                printable(cause)
            )?;
        }
        match more {
            0usize => Ok(()),
            _ => writeln!(f, "Missing: {more} more, which --json lists"),
        }
    }

    /// Flows go in one table, without the hosts that cannot have seen them.
    pub(super) fn write_per_host(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (mut table, mut notes) = (None::<Table>, BTreeMap::<_, Vec<_>>::new());
        for HostAnswer { host, answer } in &self.per_host {
            let Findings::Flows { by, rows, .. } = &answer.body.findings else {
                write!(f, "\nOn {}, {answer}", printable(host))?;
                continue;
            };
            if rows.iter().any(|row| row.size.upper > 0) {
                let part = answer.flow_table(*by, rows, None).beside("host", host);
                match &mut table {
                    Some(table) => table.append(part),
                    None => table = Some(part),
                }
                (answer.body.notes.iter()).for_each(|it| notes.entry(it).or_default().push(host));
            }
        }
        table.iter().try_for_each(|table| write!(f, "\n{table}"))?;
        notes.retain(|note, _| !self.body.notes.contains(note));
        for (note, hosts) in notes {
            writeln!(
                f,
                "Note on {}: {}.",
                list(hosts.into_iter()),
                printable(note)
            )?;
        }
        Ok(())
    }
}
