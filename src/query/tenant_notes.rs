//! What an answer of a monitor with `--tenants` says besides its rows, so that they do not mislead.

use std::collections::BTreeSet;

use super::tenant_names::TenantNames;
use super::units;
use crate::packet::{Field, Filter, KeyMask};
use crate::snapshot::{Header, Measure};

/// `key` has the fields that the rows show.
pub(super) fn notes(header: &Header, key: &KeyMask, filter: &Filter) -> Vec<String> {
    let (tenants, names) = (&header.tenants, TenantNames::new(&header.tenants));
    let packets = |count| units::amount(count, Measure::Packets);
    let has_many_hosts = header.runs.overlap();
    let mut notes = Vec::new();
    for (field, name) in filter.after(&header.scope.filter).names() {
        notes.extend(match (names.count_named(field, name), field.name()) {
            (0, field) => Some(format!(
                "no {field} called {name:?} had traffic in this time"
            )),
            (1, _) => None,
            (count, field) => Some(format!(
                "{field}={name:?} matches {count} of that name; their ids tell them apart"
            )),
        });
    }
    let networks =
        BTreeSet::from_iter(names.ids().filter_map(|id| names.place(id, Field::Network)));
    let is_used = |field| key.has(field) || filter.uses(field);
    if networks.len() > 1
        && (is_used(Field::Src) || is_used(Field::Dst))
        && !Field::OF_TENANTS.into_iter().any(is_used)
    {
        notes.push(
            "this adds up equal addresses of all networks; --filter network=NAME keeps to one"
                .to_owned(),
        );
    }
    if tenants.lacks_southbound {
        notes.push(
            "no daemon read OVN's southbound database for some of this time, so names, projects and \
             the VMs of other hosts may be missing".to_owned(),
        );
    }
    if tenants.only_local_names && has_many_hosts && is_used(Field::ToVm) {
        notes.push(
            "a routed packet counts on its sender's host, which may not know the receiver; \
             the receiver's host alone gives all that it was sent"
                .to_owned(),
        );
    }
    if has_many_hosts && tenants.untraced_packets > 0 {
        notes.push(format!(
            "{} reached VMs outside any tunnel; those that came from a VM on another of these hosts \
             count there too, and here with no vm",
            packets(tenants.untraced_packets)
        ));
    }
    if tenants.unnamed_packets > 0 {
        notes.push(format!(
            "{} have no vm or to_vm, because one thread saw too many in an epoch; a shorter --epoch avoids that",
            packets(tenants.unnamed_packets)
        ));
    }
    for party in tenants
        .shared_ids
        .iter()
        .filter_map(|id| tenants.parties.get(id))
    {
        notes.push(format!(
            "{:?} has the same id as another sender or receiver by chance, and their traffic is added up",
            party.guest.all().next().or(party.origin.as_deref()).unwrap_or_default()
        ));
    }
    notes
}
