//! The VMs, networks and projects behind the ids in a tenant's keys.
//!
//! Several ids may stand for one VM: it may have several ports, and each host that it sends to has
//! an id for it. Two VMs or networks may have one name, and are then shown with their ids.

use std::collections::BTreeSet;

use ahash::HashMap;

use crate::packet::{Field, Fields, Names, Site, Slot};
use crate::snapshot::{GuestNames, Party, Tenants};

/// A VM, a network or a project.
#[derive(Default)]
struct Subject {
    /// What tells it from others of its name.
    id: String,
    /// What tells it from all others, whatever it is called.
    identity: String,
    shown: String,
    /// All that a filter may call it.
    names: BTreeSet<String>,
}

/// A party's VM, network and project, as places in the list of subjects.
#[derive(Clone, Copy, Default)]
struct Places {
    vm: Option<usize>,
    network: Option<usize>,
    project: Option<usize>,
    /// Whether another of the hosts counted its frames first.
    is_repeated: bool,
    /// Whether the id is only an address of a party.
    is_alias: bool,
    site: Option<Site>,
}

#[derive(Default)]
pub(crate) struct TenantNames {
    subjects: Vec<Subject>,
    by_identity: HashMap<(Field, String), usize>,
    parties: HashMap<u32, Places>,
}

impl TenantNames {
    pub fn new(tenants: &Tenants) -> Self {
        let mut names = Self::default();
        // One host may know what another does not.
        let (mut ports, mut networks) = (HashMap::<_, GuestNames>::default(), HashMap::default());
        for party in tenants.parties.values() {
            if let Some(port) = &party.guest.logical_port {
                ports.entry(port).or_default().fill_in(&party.guest);
            }
            networks.extend(party.network.as_ref().zip(party.network_name.as_ref()));
        }
        let mut aliases = HashMap::<u32, Option<Places>>::default();
        for (&id, party) in &tenants.parties {
            let mut party = party.clone();
            let known = party
                .guest
                .logical_port
                .as_ref()
                .and_then(|port| ports.get(port));
            if let Some(known) =
                known.filter(|it| party.guest.uuid.is_none() || it.uuid == party.guest.uuid)
            {
                party.guest.fill_in(known);
            }
            let network_name = party.network.as_ref().and_then(|id| networks.get(id));
            party.network_name = party.network_name.or(network_name.map(|it| (*it).clone()));
            let places = Places {
                is_repeated: party
                    .origin
                    .as_ref()
                    .is_some_and(|it| tenants.origins.contains(it)),
                site: party.site,
                ..names.add(&party)
            };
            names.parties.insert(id, places);
            for alias in party.aliases {
                // An address that two VMs had in turn names neither.
                (aliases.entry(alias).or_insert(Some(places))).take_if(|it| it.vm != places.vm);
            }
        }
        for (alias, places) in aliases {
            names.parties.entry(alias).or_insert(Places {
                is_alias: true,
                site: None,
                ..places.unwrap_or_default()
            });
        }
        names.tell_namesakes_apart();
        names
    }

    fn add(
        &mut self,
        Party {
            guest,
            network,
            network_name,
            ..
        }: &Party,
    ) -> Places {
        let port = guest.logical_port.as_ref().or(guest.port.as_ref());
        let vm = guest.uuid.as_ref().or(port).map(|id| {
            let identity = format!("{id} {}", guest.host.as_deref().unwrap_or_default());
            self.subject(
                (Field::Vm, identity),
                guest.host.as_ref().unwrap_or(id),
                guest.all(),
            )
        });
        let network = network.as_ref().map(|id| {
            let identity = format!("{id} {}", network_name.as_deref().unwrap_or_default());
            self.subject(
                (Field::Network, identity),
                id,
                network_name.iter().chain([id]).map(String::as_str),
            )
        });
        let project = (guest.project.as_ref()).map(|name| {
            self.subject(
                (Field::Project, name.clone()),
                name,
                [name.as_str()].into_iter(),
            )
        });
        Places {
            vm,
            network,
            project,
            ..Places::default()
        }
    }

    /// `names` start with the one to show. A VM whose ports have several is shown by the least.
    fn subject<'a>(
        &mut self,
        identity: (Field, String),
        id: &str,
        names: impl Iterator<Item = &'a str>,
    ) -> usize {
        // A network's name may be learned later than its VNI.
        let lasting = if identity.0 == Field::Network {
            id.to_owned()
        } else {
            identity.1.clone()
        };
        let place = *self
            .by_identity
            .entry(identity)
            .or_insert(self.subjects.len());
        self.subjects
            .resize_with(self.by_identity.len(), Subject::default);
        let (subject, mut names) = (&mut self.subjects[place], names.peekable());
        let first = names.peek().copied().unwrap_or(id);
        if subject.names.is_empty()
            || subject.shown == id
            || (first != id && *first < *subject.shown)
        {
            (subject.id, subject.shown) = (id.to_owned(), first.to_owned());
        }
        subject.identity = lasting;
        subject.names.extend(names.map(str::to_owned));
        place
    }

    fn tell_namesakes_apart(&mut self) {
        let mut namesakes = HashMap::<_, Vec<usize>>::default();
        for ((kind, _), &place) in &self.by_identity {
            namesakes
                .entry((kind, self.subjects[place].shown.clone()))
                .or_default()
                .push(place);
        }
        for place in namesakes
            .into_values()
            .filter(|all| all.len() > 1)
            .flatten()
        {
            let subject = &mut self.subjects[place];
            // An answer about another time may know only one of them, and must take this name too.
            subject.shown = format!("{} ({})", subject.shown, subject.id);
        }
    }

    /// A number that is the same for two ids just if they have the same value in `field`.
    pub fn place(&self, id: u32, field: Field) -> Option<usize> {
        let places = self.parties.get(&id)?;
        match field {
            Field::Reason => Some(places.site?.reason.0.into()),
            Field::Port => Some(places.site?.port as usize),
            Field::OutPort => Some(places.site?.out_port as usize),
            Field::Network => places.network,
            Field::Project => places.project,
            _ => places.vm,
        }
    }

    fn subject_in(&self, fields: &Fields, field: Field) -> Option<&Subject> {
        Some(&self.subjects[self.place(fields.get(field) as u32, field)?])
    }

    pub fn id_and_name(&self, fields: &Fields, field: Field) -> Option<(&str, &str)> {
        let subject = self.subject_in(fields, field)?;
        Some((&subject.identity, &subject.shown))
    }

    /// The site that the sender of a drop or an upcall stands for.
    pub fn site_of(&self, fields: &Fields) -> Option<Site> {
        self.parties.get(&(fields.slot(Slot::Sender) as u32))?.site
    }

    pub fn is_repeated(&self, id: u32) -> bool {
        self.parties.get(&id).is_some_and(|it| it.is_repeated)
    }

    pub fn is_party(&self, id: u32) -> bool {
        self.parties.get(&id).is_some_and(|it| !it.is_alias)
    }

    pub fn ids(&self) -> impl Iterator<Item = u32> {
        self.parties.keys().copied()
    }

    /// How many VMs, networks or projects go by `name`.
    pub fn count_named(&self, field: Field, name: &str) -> usize {
        let places = BTreeSet::from_iter(self.ids().filter_map(|id| self.place(id, field)));
        places
            .into_iter()
            .filter(|&at| self.subjects[at].is_called(name))
            .count()
    }
}

impl Subject {
    fn is_called(&self, name: &str) -> bool {
        let with_id = name
            .strip_suffix(')')
            .and_then(|it| it.strip_suffix(&self.id)?.strip_suffix(" ("));
        self.names.contains(name) || with_id.is_some_and(|name| self.names.contains(name))
    }
}

impl Names for TenantNames {
    fn is_named(&self, fields: &Fields, field: Field, name: Option<&str>) -> bool {
        match (self.subject_in(fields, field), name) {
            (Some(subject), Some(name)) => subject.is_called(name),
            (subject, name) => subject.is_none() && name.is_none(),
        }
    }
}
