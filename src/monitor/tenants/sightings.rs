//! The senders and receivers that one shard has seen, in fixed memory, until it is emptied.

use std::net::IpAddr;
use std::sync::Arc;

use super::directory::Directory;
use super::guest::{Guest, Network, id_hasher, id_of};
use super::verdict::{Origin, Receiver, Sender, Verdict};
use crate::packet::{Field, Fields, Names, Parsed, Site, Slot, receiver};
use crate::sketch::{KeyHasher, Traffic};
use crate::snapshot::{Arrivals, GuestNames, Party, Tenants};

const MAX_PARTIES: usize = 16_384;
/// Once there are this many, a sender is known only by its origin, which keeps totals right.
const MAX_NAMED: usize = MAX_PARTIES - 4096;
/// A power of two, and never over half full.
const INDEX: usize = 2 * MAX_PARTIES;

struct Sighting {
    hash: u64,
    guest: Option<Arc<Guest>>,
    /// These two are as first seen, in case they are deleted before the shard is emptied.
    twin: Option<Arc<Guest>>,
    network_name: Option<Arc<str>>,
    network: Network,
    origin: Origin,
    site: Option<Site>,
    sent: Arrivals,
}

#[derive(Default)]
struct List {
    /// One more than a place in `seen`, or 0.
    index: Vec<u16>,
    seen: Vec<Sighting>,
}

pub(in crate::monitor) struct Sightings {
    /// Absent while the shard is a spare, so that it keeps no old directory alive.
    directory: Option<Arc<Directory>>,
    list: List,
    hasher: KeyHasher,
    /// The places of the last frame's sender and receiver.
    last: [Option<usize>; 2],
    untraced_packets: u64,
    unnamed_packets: u64,
    /// Whether any frame came while the directory had no southbound database.
    lacked_cloud: bool,
}

/// The frames that count.
pub(in crate::monitor) struct TenantFrame {
    pub traffic: Traffic,
    pub is_opened: bool,
}

impl List {
    /// The party's place, if it has one or there is room below `limit`.
    #[inline(always)]
    fn place(
        &mut self,
        party: Sender<'_>,
        limit: usize,
        directory: &Directory,
        hasher: &KeyHasher,
    ) -> Option<usize> {
        let origin = match party.origin {
            Origin::Here => 0,
            Origin::Host(IpAddr::V4(address)) => address.to_ipv6_mapped().to_bits(),
            Origin::Host(IpAddr::V6(address)) => address.to_bits(),
        };
        let identity = party.guest.map_or(0, |guest| guest.identity);
        let mut hash = hasher.words(&[
            identity,
            party.network.0,
            (origin >> 64) as u64,
            origin as u64,
        ]);
        if let Some(site) = party.site {
            let ports = u64::from(site.out_port) << 32 | u64::from(site.port);
            hash = hasher.words(&[hash, ports, site.reason.0.into()]);
        }
        let mut at = (hash >> 32) as usize % INDEX;
        while let Some(place) = usize::from(self.index[at]).checked_sub(1) {
            if self.seen[place].hash == hash {
                return Some(place);
            }
            at = (at + 1) % INDEX;
        }
        (self.seen.len() < limit).then(|| self.add(party, (hash, at), directory))
    }

    /// `at` is a free place in the index.
    #[cold]
    fn add(&mut self, party: Sender<'_>, (hash, at): (u64, usize), directory: &Directory) -> usize {
        self.seen.push(Sighting {
            hash,
            guest: party.guest.cloned(),
            twin: party
                .guest
                .and_then(|guest| directory.cloud.as_ref()?.twin_of(guest))
                .cloned(),
            network_name: directory.network_name(party.network).cloned(),
            network: party.network,
            origin: party.origin,
            site: party.site,
            sent: Arrivals::default(),
        });
        self.index[at] = self.seen.len() as u16;
        self.seen.len() - 1
    }
}

impl Sightings {
    pub const BYTES: usize = 2 * INDEX + MAX_PARTIES * size_of::<Sighting>();

    pub fn new() -> Self {
        Self {
            directory: None,
            list: List {
                index: vec![0; INDEX],
                seen: Vec::with_capacity(MAX_PARTIES),
            },
            hasher: id_hasher(),
            last: [None; 2],
            untraced_packets: 0,
            unnamed_packets: 0,
            lacked_cloud: false,
        }
    }

    pub fn consult(&mut self, directory: Arc<Directory>) {
        self.directory = Some(directory);
    }

    /// Gives a frame the ids of its sender and receiver. It never locks, allocates or frees.
    #[inline(always)]
    pub fn see(&mut self, parsed: &mut Parsed, traffic: Traffic, port: u32) -> TenantFrame {
        self.see_as(
            parsed,
            traffic,
            #[inline(always)]
            |directory, parsed| directory.judge(parsed, port),
        )
    }

    /// The same for a tenant's drop or upcall. Returns whether the frame inside the tunnel counts.
    pub fn see_event(&mut self, parsed: &mut Parsed, site: Site) -> bool {
        let frame = self.see_as(parsed, Traffic::frame(0), |directory, parsed| {
            let mut verdict = directory.judge(parsed, site.port);
            // No other host has counted this, wherever the frame came from.
            (verdict.sender.origin, verdict.is_untraced) = (Origin::Here, false);
            verdict.sender.site = Some(site);
            verdict
        });
        frame.is_opened
    }

    /// Gives a drop or an upcall the id of its site, in a monitor that knows no tenants.
    pub fn see_site(&mut self, fields: &mut Fields, site: Site) {
        let sender = Sender {
            site: Some(site),
            ..Sender::default()
        };
        let place = (self.directory.as_deref())
            .and_then(|directory| (self.list).place(sender, MAX_PARTIES, directory, &self.hasher));
        let id = place.map_or(0, |at| id_of(self.list.seen[at].hash));
        fields.set(Slot::Sender, id.into());
    }

    #[inline(always)]
    fn see_as(
        &mut self,
        parsed: &mut Parsed,
        mut traffic: Traffic,
        judge: impl for<'a> FnOnce(&'a Directory, &Parsed) -> Verdict<'a>,
    ) -> TenantFrame {
        self.directory.iter_mut().for_each(Directory::follow);
        let Some(directory) = self.directory.as_deref() else {
            return TenantFrame {
                traffic,
                is_opened: false,
            };
        };
        let (verdict, list, hasher) = (judge(directory, parsed), &mut self.list, &self.hasher);
        let carried = parsed.carried.as_ref().filter(|_| verdict.is_opened);
        let overhead = carried.map_or(0, |it| u64::from(it.overhead) * traffic.packets);
        traffic.bytes = traffic.bytes.saturating_sub(overhead);
        let fields = parsed.keyed(verdict.is_opened);

        let named = list.place(verdict.sender, MAX_NAMED, directory, hasher);
        let nameless = Sender {
            origin: verdict.sender.origin,
            site: verdict.sender.site,
            ..Sender::default()
        };
        let sender = named.or_else(|| list.place(nameless, MAX_PARTIES, directory, hasher));
        if let Some(sender) = sender {
            let total = traffic;
            let not_ip = total.times((!fields.key.is_ip()).into());
            list.seen[sender].sent.add(Arrivals { total, not_ip });
        }
        let (mut place, mut is_named) = (None, named.is_some());
        let receiver = match verdict.receiver {
            Receiver::Nobody => receiver::NONE,
            Receiver::Broadcast => receiver::BROADCAST,
            Receiver::Multicast => receiver::MULTICAST,
            Receiver::Address(mac) => verdict.sender.network.alias(mac, hasher),
            Receiver::Guest(guest) => {
                let party = Sender {
                    guest: Some(guest),
                    network: directory.network_of(guest),
                    ..Sender::default()
                };
                place = list.place(party, MAX_NAMED, directory, hasher);
                is_named &= place.is_some();
                place.map_or(receiver::NONE, |at| id_of(list.seen[at].hash))
            }
        };
        self.last = [sender, place];
        self.lacked_cloud |= directory.cloud.is_none();
        self.unnamed_packets += u64::from(!is_named) * traffic.packets;
        self.untraced_packets += u64::from(verdict.is_untraced) * traffic.packets;
        let sender = sender.map_or(0, |at| id_of(list.seen[at].hash));
        fields.set(Slot::Sender, sender.into());
        fields.set(Slot::Receiver, receiver.into());
        TenantFrame {
            traffic,
            is_opened: verdict.is_opened,
        }
    }

    /// Says what the ids stand for, by the newest names, and forgets them.
    pub fn drain(&mut self) -> Tenants {
        let Some(mut directory) = self.directory.take() else {
            return Tenants::default();
        };
        Directory::follow(&mut directory);
        let only_local_names = std::mem::take(&mut self.lacked_cloud);
        let mut tenants = Tenants {
            origins: directory
                .local
                .addresses
                .iter()
                .map(IpAddr::to_string)
                .collect(),
            untraced_packets: std::mem::take(&mut self.untraced_packets),
            unnamed_packets: std::mem::take(&mut self.unnamed_packets),
            only_local_names,
            lacks_southbound: only_local_names && directory.local.runs_ovn,
            ..Tenants::default()
        };
        self.list.index.fill(0);
        for sighting in self.list.seen.drain(..) {
            let party = sighting.describe(&directory, &self.hasher);
            if let Some(origin) = &party.origin {
                (tenants.arrivals.entry(origin.clone()).or_default()).add(sighting.sent);
            }
            tenants.add_party(id_of(sighting.hash), &party, false);
        }
        tenants
    }
}

impl Sighting {
    fn describe(&self, directory: &Directory, hasher: &KeyHasher) -> Party {
        let newest = self
            .guest
            .as_ref()
            .and_then(|guest| directory.cloud.as_ref()?.twin_of(guest));
        // The port may have gone to another VM since.
        let newest = newest.filter(|newest| {
            self.twin
                .as_ref()
                .is_none_or(|it| it.identity == newest.identity)
        });
        let twin = newest.or(self.twin.as_ref());
        let mut names = GuestNames::default();
        // A name that the operator has given the interface goes first.
        let local = self
            .guest
            .as_ref()
            .filter(|guest| guest.names.port.is_some());
        if let Some(first) = local.or(twin).or(self.guest.as_ref()) {
            names.clone_from(&first.names);
        }
        twin.iter().for_each(|twin| names.fill_in(&twin.names));
        let network_name = directory
            .network_name(self.network)
            .or(self.network_name.as_ref());
        let macs = local.into_iter().flat_map(|guest| &guest.macs);
        Party {
            guest: names,
            network: self.network.text(),
            network_name: network_name.map(|name| name.to_string()),
            origin: match self.origin {
                Origin::Here => None,
                Origin::Host(address) => Some(address.to_string()),
            },
            aliases: macs.map(|&mac| self.network.alias(mac, hasher)).collect(),
            site: self.site,
        }
    }
}

/// For a monitor's own filter, which is about the frame that was seen last.
impl Names for Sightings {
    fn is_named(&self, _: &Fields, field: Field, name: Option<&str>) -> bool {
        let party = self.last[usize::from(field == Field::ToVm)].map(|at| &self.list.seen[at]);
        let (Some(party), Some(directory)) = (party, &self.directory) else {
            return name.is_none();
        };
        let twin = party
            .guest
            .as_ref()
            .and_then(|guest| directory.cloud.as_ref()?.twin_of(guest));
        let mut guests = party.guest.iter().chain(twin).map(|guest| &guest.names);
        match (field, name) {
            (Field::Network, None) => party.network == Network::default(),
            (Field::Network, Some(name)) => {
                party.network.is_called(name)
                    || directory
                        .network_name(party.network)
                        .is_some_and(|it| **it == *name)
            }
            (Field::Project, _) => guests.find_map(|it| it.project.as_deref()) == name,
            (_, None) => party.guest.is_none(),
            _ => guests
                .flat_map(GuestNames::all)
                .any(|known| Some(known) == name),
        }
    }
}
