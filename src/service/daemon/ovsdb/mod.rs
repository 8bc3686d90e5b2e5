//! Reads OVSDB databases, as RFC 7047 specifies. Nothing here writes to one.

mod connection;
mod tls;

use std::collections::BTreeMap;
use std::io;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use self::connection::Connection;
pub(crate) use self::connection::check_remotes;
use crate::transport::SouthboundAccess;

/// Each table that is wanted, with its columns.
pub(super) type Columns = [(&'static str, &'static [&'static str])];

/// A subscription to some tables.
pub(super) struct Subscription {
    connection: Connection,
}

/// Rows that were added, changed or removed.
pub(super) struct Updates(pub String);

impl Subscription {
    /// Returns the rows that there are now too. A column that the database lacks is left out.
    pub fn start(
        remote: &str,
        access: &SouthboundAccess,
        database: &str,
        columns: &Columns,
    ) -> io::Result<(Self, Updates)> {
        let mut connection = Connection::open(remote, access)?;
        let schema: Value =
            serde_json::from_str(&connection.call("get_schema", &json!([database]))?)?;
        let request = |&(table, columns): &(&str, &[&str])| {
            let known = (columns.iter())
                .filter(|&&column| schema["tables"][table]["columns"][column].is_object());
            (table.to_owned(), json!({"columns": Vec::from_iter(known)}))
        };
        let requests = Map::from_iter(columns.iter().map(request));
        let contents = connection.call("monitor", &json!([database, null, requests]))?;
        Ok((Self { connection }, Updates(contents)))
    }

    /// Waits for the next message, which may be about something else.
    pub fn next(&mut self) -> io::Result<Option<Updates>> {
        let update =
            (self.connection.receive()?).filter(|it| it.method.as_deref() == Some("update"));
        let Some(params) = update.and_then(|it| it.params) else {
            return Ok(None);
        };
        let (IgnoredAny, updates): (_, &RawValue) = serde_json::from_str(params.get())?;
        Ok(Some(Updates(updates.get().to_owned())))
    }
}

impl Updates {
    /// Passes on each row's table, UUID and new contents. Rows stay text until their turn, since
    /// all at once would take much memory.
    pub fn each(
        &self,
        mut each: impl FnMut(&str, String, Option<Value>),
    ) -> serde_json::Result<()> {
        #[derive(Deserialize)]
        struct Change {
            new: Option<Value>,
        }

        let tables: BTreeMap<String, BTreeMap<String, &RawValue>> = serde_json::from_str(&self.0)?;
        for (table, rows) in tables {
            for (uuid, change) in rows {
                let Change { new } = serde_json::from_str(change.get())?;
                each(&table, uuid, new);
            }
        }
        Ok(())
    }
}

/// Adds, replaces or removes a row.
pub(super) fn put<T>(table: &mut BTreeMap<String, T>, uuid: String, row: Option<T>) {
    match row {
        Some(row) => table.insert(uuid, row),
        None => table.remove(&uuid),
    };
}

/// The strings or UUIDs of a column, which may be a set of them.
pub(super) fn texts(column: &Value) -> impl Iterator<Item = &str> {
    let items = match column[1].as_array().filter(|_| column[0] == "set") {
        Some(items) => items.as_slice(),
        None => std::slice::from_ref(column),
    };
    items
        .iter()
        .filter_map(|item| item.as_str().or(item[1].as_str()))
}

pub(super) fn text(column: &Value) -> String {
    texts(column).next().unwrap_or_default().to_owned()
}

/// The keys and values of a map of strings.
pub(super) fn pairs(column: &Value) -> impl Iterator<Item = (&str, &str)> {
    let pairs = column[1].as_array().into_iter().flatten();
    pairs.filter_map(|pair| pair[0].as_str().zip(pair[1].as_str()))
}

/// The first of these keys that has a value in a map.
pub(super) fn entry(column: &Value, keys: &[&str]) -> Option<String> {
    let value = |&key: &&str| pairs(column).find(|pair| pair.0 == key && !pair.1.is_empty());
    keys.iter().find_map(value).map(|pair| pair.1.to_owned())
}
