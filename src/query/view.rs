//! How a question sees a monitor's keys: which of them match, and under which key of its own.

use std::collections::{BTreeMap, BTreeSet};

use ahash::{HashMap, HashSet};

use super::error::QueryError;
use super::named_key::NamedKey;
use super::tenant_names::TenantNames;
use crate::monitor::Selection;
use crate::packet::{Field, Fields, Filter, FlowKey, KeyMask, Layout, Site, Slot};
use crate::sketch::Measures;
use crate::snapshot::{Header, Scope, Snapshot};

pub(super) struct View {
    pub key: KeyMask,
    /// The monitor's filter and the query's together.
    pub filter: Filter,
    /// Whether each of the monitor's keys is a key of the question, and is left as it is.
    pub has_monitors_key: bool,
    /// Whether the sketches have frames that the question has no key for, and frames that two
    /// hosts counted.
    pub leaves_out_other_frames: bool,
    pub leaves_out_repeats: bool,
    pub names: TenantNames,
    monitors_filter: Filter,
    /// The part of `filter` that is still to be tested.
    rest: Filter,
    stored: Layout,
    /// Whether a sender's id stands for the site of a drop or an upcall too.
    has_sites: bool,
    /// Of the question's keys.
    layout: Layout,
    /// For senders and for receivers: the one id that stands for all that the key shows alike.
    same: [HashMap<u32, u32>; 2],
    ports: BTreeMap<u32, String>,
}

const SLOTS_OF_IDS: [Slot; 2] = [Slot::Sender, Slot::Receiver];

pub(super) fn both_filters(scope: &Scope, selection: &Selection) -> Result<Filter, QueryError> {
    let both = scope
        .filter
        .and(&selection.filter.clone().unwrap_or_default());
    both.map_err(|error| {
        QueryError::bad_question(format!(
            "{error}, as the monitor counts only --filter {}",
            scope.filter
        ))
    })
}

/// The key and filter of a question, if a monitor of this scope has kept the fields for them.
pub(super) fn narrow(
    scope: &Scope,
    selection: &Selection,
) -> Result<(KeyMask, Filter), QueryError> {
    let (filter, kept) = (both_filters(scope, selection)?, scope.key);
    let key = scope.keeping_apart(selection.key.unwrap_or(match filter.excludes_ip() {
        true => KeyMask::of_all(kept.fields().filter(|field| !field.is_of_ip())),
        false => kept,
    }));
    // A sender's id stands for other fields in a tenant's monitor than in one of drops.
    let is_lacking = |&field: &Field| {
        (key.has(field) || filter.uses(field)) && scope.option_for(field).is_some()
    };
    let lost = (Field::NAMED.into_iter().find(is_lacking))
        .or_else(|| filter.lost_field(&key, &scope.filter, &scope.unpacked(scope.stored_key())));
    let Some(field) = lost else {
        filter
            .check_beside(&key)
            .map_err(QueryError::bad_question)?;
        return Ok((key, filter));
    };
    let name = field.name();
    let remedy = match field {
        Field::Version => "src or dst in its --key".to_owned(),
        Field::Vni if scope.tenants => "network in place of vni".to_owned(),
        Field::Vni if !scope.inner => "--inner".to_owned(),
        _ if kept.has(field) => format!("a longer prefix of {name} in its --key"),
        _ => format!("{name} in its --key"),
    };
    let remedy = (scope.option_for(field)).map_or(remedy, |it| format!("a monitor with {it}"));
    let hint = filter
        .hint_on_port()
        .map_or(String::new(), |hint| format!("; {hint}"));
    Err(QueryError::bad_question(format!(
        "the monitor keeps only {kept}; this question needs {remedy}{hint}"
    )))
}

impl View {
    /// One view for snapshots of one scope, whose keys can then be compared.
    pub fn new(
        first: &Snapshot,
        second: Option<&Snapshot>,
        selection: &Selection,
    ) -> Result<Self, QueryError> {
        let merged = second.map(|second| {
            let mut header = first.header.clone();
            header.merge(&second.header);
            header
        });
        let (header, scope) = (
            merged.as_ref().unwrap_or(&first.header),
            &first.header.scope,
        );
        let (key, filter) = narrow(scope, selection)?;
        let mut view = Self::of_keys(header, scope.stored_key(), key, filter)?;
        let snapshots = [Some(first), second].into_iter().flatten();
        view.has_monitors_key = match scope.has_senders() {
            true => view.keeps_apart(scope, snapshots),
            false => key == scope.key,
        };
        if view.has_monitors_key {
            view.layout = view.stored;
        }
        Ok(view)
    }

    /// A view of keys that have the fields `stored`.
    pub fn of_keys(
        header: &Header,
        stored: KeyMask,
        key: KeyMask,
        filter: Filter,
    ) -> Result<Self, QueryError> {
        let names = TenantNames::new(&header.tenants);
        let has_sites = !header.scope.at.is_receive();
        let slot_of = |field: Field| match has_sites && Site::FIELDS.contains(&field) {
            true => Some(Slot::Sender),
            false => field.slot(),
        };
        let same = SLOTS_OF_IDS.map(|slot| {
            let fields = Vec::from_iter(key.fields().filter(|&field| slot_of(field) == Some(slot)));
            let values = |id| Vec::from_iter(fields.iter().map(|&field| names.place(id, field)));
            let mut least = HashMap::from_iter([(vec![None; fields.len()], 0)]);
            let ids = BTreeSet::from_iter(names.ids().filter(|&id| !names.is_repeated(id)));
            ids.into_iter()
                .map(|id| (id, *least.entry(values(id)).or_insert(id)))
                .collect()
        });
        Ok(Self {
            key,
            has_monitors_key: false,
            leaves_out_other_frames: key.needs_ip()
                && !filter.needs_ip()
                && !header.counts.not_ip.is_zero(),
            leaves_out_repeats: !header.tenants.repeated.is_zero(),
            names,
            monitors_filter: header.scope.filter.clone(),
            rest: filter.after(&header.scope.filter),
            filter,
            stored: Layout::of(stored).map_err(QueryError::bad_question)?,
            has_sites,
            layout: Layout::of(header.scope.packed(key)).map_err(QueryError::bad_question)?,
            same,
            ports: header.ports.clone(),
        })
    }

    /// Whether stored keys that have senders all look different under the question's key.
    fn keeps_apart<'a>(
        &self,
        scope: &Scope,
        snapshots: impl Iterator<Item = &'a Snapshot>,
    ) -> bool {
        let with_network = Scope {
            key: self.key,
            ..scope.clone()
        }
        .stored_key();
        if !self.layout.mask.has_slot(Slot::Sender) || !with_network.has_keys_of(&self.stored.mask)
        {
            return false;
        }
        let (mut groups, mut senders) = (HashMap::default(), HashSet::default());
        let keys = snapshots
            .flat_map(|it| &it.sketches)
            .flat_map(|it| it.contents.keys());
        let mut grouped = keys.filter_map(|key| Some((self.group(key)?, key)));
        let mut named = self.same[0]
            .iter()
            .filter(|&(id, _)| self.names.is_party(*id));
        named.all(|(_, same)| senders.insert(same))
            && grouped.all(|(group, key)| *groups.entry(group).or_insert(key) == key)
    }

    /// Whether all that the sketches have matches.
    pub fn takes_all(&self) -> bool {
        self.filter == self.monitors_filter
            && !self.leaves_out_other_frames
            && !self.leaves_out_repeats
    }

    /// Whether the question's key or filter reads this field of the stored keys.
    pub fn needs(&self, field: Field) -> bool {
        self.key.has(field) || self.rest.uses(field)
    }

    /// The one stored key that can match, if there is only one.
    pub fn only_key(&self) -> Option<FlowKey> {
        self.rest.only_key(&self.stored.mask)
    }

    /// A stored key's fields, with what the monitor's filter fixed put back, if they match.
    pub fn matched(&self, stored: FlowKey) -> Option<Fields> {
        let mut fields = self.stored.unpack(stored);
        if self.has_sites
            && let Some(site) = self.names.site_of(&fields)
        {
            site.add_to(&mut fields);
        }
        fields.key = self.monitors_filter.restore(fields.key);
        let is_repeated =
            self.leaves_out_repeats && self.names.is_repeated(fields.slot(Slot::Sender) as u32);
        let has_a_key = fields.key.is_ip() || !self.key.needs_ip();
        (has_a_key && !is_repeated && self.rest.matches(&fields, &self.names)).then_some(fields)
    }

    /// The question's key for a stored one, if that matches.
    pub fn group(&self, stored: FlowKey) -> Option<FlowKey> {
        let mut fields = self.matched(stored)?;
        if self.has_monitors_key {
            return Some(stored);
        }
        for (slot, same) in SLOTS_OF_IDS.into_iter().zip(&self.same) {
            let id = same.get(&(fields.slot(slot) as u32));
            fields = fields.with(slot, id.copied().unwrap_or(0).into());
        }
        Some(self.layout.pack(&fields))
    }

    /// The fields of one of the question's keys.
    pub fn fields(&self, key: FlowKey) -> Fields {
        let mut fields = self.layout.unpack(key);
        if let Some(site) = self.names.site_of(&fields) {
            // The key's sender may stand for others too, which came in by other ports.
            let port = if self.key.has(Field::Port) {
                site.port
            } else {
                0
            };
            Site { port, ..site }.add_to(&mut fields);
        }
        fields
    }

    pub fn name(&self, key: &FlowKey) -> NamedKey {
        NamedKey::new(&self.fields(*key), &self.key, &self.ports, &self.names)
    }
}
