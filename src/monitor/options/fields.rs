//! The fields that a monitor keeps, and what it needs of a frame for them.

use super::{MonitorArgs, Options, Selection};
use crate::packet::record::Form;
use crate::packet::{Field, KeyMask, Layout, Point, Site};
use crate::snapshot::kinds::{Input, Kind};

/// For packets that are counted outside a switch.
pub(crate) fn check_needs_no_switch(tenants: bool, at: Option<Point>) -> Result<(), String> {
    match at.unwrap_or_default() {
        _ if tenants => Err("--tenants is for a switch's monitors, which know its guests and tunnels; for a capture or sFlow, use --inner".to_owned()),
        Point::Receive => Ok(()),
        at => Err(format!(
            "only a switch knows its {0}s, by a monitor with --at {0}; a capture or sFlow does not",
            at.name()
        )),
    }
}

/// The sketches whose keys a query can tell apart, whichever fields those have.
const TAKE_ANY_KEY: [&str; 6] = ["elastic", "priority", "aroma", "nwhh", "bottomk", "dbm"];
/// The sketches that take a key to pieces, and know only the fields with a fixed place.
const SPELL_KEYS_OUT: [&str; 7] = [
    "deltoid",
    "reversible",
    "twolevel",
    "fm",
    "kmin",
    "linearcounting",
    "mrac",
];

pub(super) fn default_key(selection: &Selection, args: &MonitorArgs) -> KeyMask {
    let tenants = KeyMask::of_all(Field::OF_TENANTS.into_iter().filter(|_| args.tenants));
    let site: &[Field] = match args.at.unwrap_or_default() {
        Point::Receive => &[],
        Point::Drop => &Site::FIELDS,
        Point::Upcall => &[Field::Port],
    };
    tenants
        .union(&KeyMask::of_all(site.iter().copied()))
        .union(
            &match selection.filter.as_ref().is_some_and(|it| it.excludes_ip()) {
                true => KeyMask::of_all([Field::EthSrc, Field::EthDst, Field::EthType]),
                false => KeyMask::default_for(args.inner),
            },
        )
}

impl Options {
    /// Those of the stored key and of `--distinct`.
    pub fn stored_fields(&self) -> KeyMask {
        self.scope
            .stored_key()
            .union(&self.distinct.unwrap_or_default())
    }

    fn uses(&self, field: Field) -> bool {
        self.stored_fields().has(field) || self.scope.filter.uses(field)
    }

    fn particular_sketch(&self) -> Option<&'static Kind> {
        (self.sketches.iter().copied()).find(|kind| !TAKE_ANY_KEY.contains(&kind.name))
    }

    /// Whether frames that are not IP are counted, under the fields that they have.
    pub fn keys_all_frames(&self) -> bool {
        let key = self.scope.stored_key();
        // Such a frame has no identity, so it would spoil a sample that counts each packet once.
        let spoils_a_sample =
            self.has_input(Input::EveryPacket) && key.needs_ip() && !self.scope.tenants;
        let has_a_field = key.fields().any(|field| !field.is_of_ip());
        !self.stored_fields().needs_ip()
            || (has_a_field && self.particular_sketch().is_none() && !spoils_a_sample)
    }

    pub(super) fn check_fields(&self) -> Result<(), String> {
        let (scope, fields) = (&self.scope, self.stored_fields());
        let named = scope.key.union(&self.distinct.unwrap_or_default());
        for field in Field::NAMED {
            let is_used = named.has(field) || scope.filter.uses(field);
            if let Some(option) = scope.option_for(field).filter(|_| is_used) {
                return Err(format!(
                    "the field {} needs {option}, in a switch's monitor",
                    field.name()
                ));
            }
        }
        if !scope.inner && self.uses(Field::Vni) {
            return Err(match scope.tenants {
                true => "with --tenants, the field network takes the place of vni",
                false => "the field vni needs --inner",
            }
            .to_owned());
        }
        scope.filter.check_beside(&scope.key)?;
        Layout::of(fields)?;
        if let Some(kind) = self.particular_sketch().filter(|_| scope.has_senders()) {
            let option = match scope.tenants {
                true => "--tenants".to_owned(),
                false => format!("--at {}", scope.at.name()),
            };
            return Err(format!(
                "{option} works with --sketch {}, and not with {}",
                TAKE_ANY_KEY.join(", "),
                kind.name
            ));
        }
        let spelling = self
            .sketches
            .iter()
            .find(|kind| SPELL_KEYS_OUT.contains(&kind.name));
        if let Some((kind, field)) = spelling.zip(fields.fields().find(|it| it.slot().is_some())) {
            return Err(format!(
                "--sketch {} cannot keep the field {}",
                kind.name,
                field.name()
            ));
        }
        if scope.tenants && self.budget.is_some() {
            return Err("--tenants reads every packet, so it cannot keep to a --budget".to_owned());
        }
        Ok(())
    }

    /// What the monitor needs of a packet's record. In forward mode it takes frames, and no records.
    pub fn record_form(&self) -> Form {
        if self.forward.is_some() {
            return Form::default();
        }
        let (inner, tenants) = (self.scope.inner, self.scope.tenants);
        let needs_details = [Field::EthSrc, Field::TcpFlags, Field::Dscp]
            .into_iter()
            .any(|it| self.uses(it));
        // The same packet may be dropped, or miss, several times. Each time counts, so none has an id.
        let is_received = self.scope.at.is_receive();
        let needs = [
            (Form::EVENT, !is_received),
            (Form::OUTER, !inner),
            (Form::INNER, inner),
            (Form::IDS, is_received && self.has_input(Input::EveryPacket)),
            (Form::VLAN, tenants || self.uses(Field::Vlan)),
            (Form::TIME, self.has_input(Input::Times)),
            (Form::TENANTS, tenants),
            (
                Form::DETAILS,
                needs_details || (!tenants && self.uses(Field::EthDst)),
            ),
        ];
        let needed = needs.into_iter().filter(|&(_, is_needed)| is_needed);
        needed.fold(Form::default(), |all, (form, _)| all.with(form))
    }
}
