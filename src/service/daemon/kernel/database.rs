//! A copy of what is needed of the switch's own database. ovs-vswitchd.conf.db(5) describes it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde_json::Value;

use crate::monitor::Interface;
use crate::service::daemon::ovsdb::{Columns, Updates, entry, pairs, put, text, texts};
use crate::transport::SouthboundAccess;

pub(super) const DATABASE: &str = "Open_vSwitch";
pub(super) const COLUMNS: &Columns = &[
    (DATABASE, &["other_config", "external_ids"]),
    ("SSL", &["private_key", "certificate", "ca_cert"]),
    ("Bridge", &["name", "datapath_type", "ports"]),
    (
        "Port",
        &["interfaces", "tag", "other_config", "bond_active_slave"],
    ),
    (
        "Interface",
        &[
            "name",
            "type",
            "options",
            "external_ids",
            "ofport",
            "mac_in_use",
            "lacp_current",
            "ingress_policing_rate",
            "ingress_policing_kpkts_rate",
        ],
    ),
];

/// Rows by table and UUID.
#[derive(Default)]
pub(super) struct Database(BTreeMap<String, BTreeMap<String, Value>>);

/// An interface of a kernel-datapath bridge.
pub(super) struct Member {
    pub interface: Interface,
    /// Whether the switch has opened it.
    pub is_open: bool,
    /// Whether it is in a bond without LACP, and another member takes the floods.
    pub is_standby: bool,
    pub is_policed: bool,
}

fn map(column: &Value) -> BTreeMap<String, String> {
    pairs(column)
        .map(|(key, value)| (key.to_owned(), value.to_owned()))
        .collect()
}

impl Database {
    pub fn apply(&mut self, updates: &Updates) -> serde_json::Result<()> {
        updates.each(|table, uuid, row| put(self.0.entry(table.to_owned()).or_default(), uuid, row))
    }

    fn rows(&self, table: &str) -> impl Iterator<Item = &Value> {
        self.0.get(table).into_iter().flat_map(BTreeMap::values)
    }

    /// The column of a table that has at most one row.
    fn only(&self, table: &str, column: &str) -> &Value {
        self.rows(table)
            .next()
            .map_or(&Value::Null, |row| &row[column])
    }

    fn named_in<'a>(
        &'a self,
        column: &'a Value,
        table: &'a str,
    ) -> impl Iterator<Item = &'a Value> {
        texts(column).filter_map(move |uuid| self.0.get(table)?.get(uuid))
    }

    pub fn other_config(&self) -> BTreeMap<String, String> {
        map(self.only(DATABASE, "other_config"))
    }

    pub fn southbound(&self) -> SouthboundAccess {
        let file = |column| texts(self.only("SSL", column)).next().map(PathBuf::from);
        SouthboundAccess {
            remote: entry(self.only(DATABASE, "external_ids"), &["ovn-remote"]),
            private_key: file("private_key"),
            certificate: file("certificate"),
            ca_cert: file("ca_cert"),
        }
    }

    fn bridges(&self, of_the_kernel: bool) -> impl Iterator<Item = &Value> {
        let is_of_the_kernel =
            |bridge: &Value| matches!(&*text(&bridge["datapath_type"]), "" | "system");
        self.rows("Bridge")
            .filter(move |it| is_of_the_kernel(it) == of_the_kernel)
    }

    /// The names of the bridges that another datapath has.
    pub fn other_bridges(&self) -> Vec<String> {
        self.bridges(false)
            .map(|bridge| text(&bridge["name"]))
            .collect()
    }

    pub fn members(&self) -> Vec<Member> {
        let mut members = Vec::new();
        for bridge in self.bridges(true) {
            for port in self.named_in(&bridge["ports"], "Port") {
                let rows = || self.named_in(&port["interfaces"], "Interface");
                let active = text(&port["bond_active_slave"]);
                let is_active = |row: &Value| text(&row["mac_in_use"]) == active;
                let has_standbys =
                    rows().count() > 1 && !active.is_empty() && rows().any(is_active);
                members.extend(rows().map(|row| {
                    Member {
                        is_open: row["ofport"].as_i64().is_some_and(|number| number > 0),
                        is_standby: has_standbys && !is_active(row) && row["lacp_current"] != true,
                        is_policed: ["ingress_policing_rate", "ingress_policing_kpkts_rate"]
                            .into_iter()
                            .any(|column| row[column].as_u64().is_some_and(|rate| rate > 0)),
                        interface: Interface {
                            name: text(&row["name"]),
                            kind: text(&row["type"]),
                            bridge: text(&bridge["name"]),
                            external_ids: map(&row["external_ids"]),
                            options: map(&row["options"]),
                            tag: port["tag"].as_u64().map(|tag| tag as u16),
                            port_config: map(&port["other_config"]),
                            ..Interface::default()
                        },
                    }
                }));
            }
        }
        members
    }
}
