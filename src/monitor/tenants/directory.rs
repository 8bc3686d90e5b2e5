//! Both databases as of one moment, and how a change reaches threads that may not lock or free.
//!
//! Each directory points to the next once there is one, and a shard follows those pointers before
//! each batch. The owner keeps a directory for as long as any shard has it, so no shard frees one.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, OnceLock};

use super::cloud::Cloud;
use super::guest::Network;
use super::inventory::{Inventory, TUNNEL_TYPES};
use super::local::Local;
use crate::monitor::options::Options;
use crate::packet::port_id;
use crate::snapshot::Pitfalls;
use crate::transport::Southbound;

/// With more old directories than this, idle shards should be swapped out to let go of them.
const MAX_KEPT: usize = 4;

#[derive(Default)]
pub(crate) struct Directory {
    pub(super) local: Arc<Local>,
    /// The one before, for the frames of a removed port that still wait to be counted.
    pub(super) earlier: Arc<Local>,
    pub(super) cloud: Option<Arc<Cloud>>,
    next: OnceLock<Arc<Self>>,
}

impl Directory {
    /// Moves on to the newest. It never waits, and frees nothing while the owner lives.
    #[inline]
    pub(super) fn follow(directory: &mut Arc<Self>) {
        while let Some(next) = directory.next.get() {
            *directory = Arc::clone(next);
        }
    }

    pub(super) fn network_name(&self, network: Network) -> Option<&Arc<str>> {
        let named = self
            .cloud
            .as_ref()
            .and_then(|it| it.network_names.get(&network));
        named.or_else(|| self.local.network_names.get(&network))
    }

    fn never_receives(&self, port: &str) -> bool {
        // The datapath has one port for all tunnels of a kind, and names it like `genev_sys_6081`.
        let backer = port.split_once("_sys").map(|(kind, _)| kind);
        let backer = backer.filter(|_| !self.local.tunnel_devices.contains(&port_id(port)));
        self.local.never_receiving.contains(port)
            || backer.is_some_and(|kind| kind == "genev" || TUNNEL_TYPES.contains(&kind))
    }

    /// What is wrong with a monitor's options on this switch, which has these `ports`.
    pub fn pitfalls(&self, options: &Options, ports: &BTreeMap<u32, String>) -> Pitfalls {
        let (idle, others) =
            (options.transit.iter().cloned()).partition(|port| self.never_receives(port));
        let (tenants, local) = (options.scope.tenants, &self.local);
        let mut pitfalls = Pitfalls {
            mixes_tenants: !tenants && local.has_guests_and_tunnels(),
            idle_transit: idle,
            unknown_transit: others,
            closed_tunnels: (local.closed_tunnels.iter().filter(|_| tenants).cloned()).collect(),
            ..Pitfalls::default()
        };
        (pitfalls.unknown_transit).retain(|port| !ports.contains_key(&port_id(port)));
        pitfalls
    }
}

/// The owner of a switch's directories.
#[derive(Default)]
pub(crate) struct Directories {
    newest: Arc<Directory>,
    /// Oldest first.
    kept: VecDeque<Arc<Directory>>,
}

/// The southbound database, indexed. That takes time, so it is done before the owner is locked.
pub(crate) struct IndexedSouthbound(Arc<Cloud>);

impl From<Southbound> for IndexedSouthbound {
    fn from(southbound: Southbound) -> Self {
        Self(Arc::new(Cloud::new(southbound)))
    }
}

impl Directories {
    pub fn newest(&self) -> Arc<Directory> {
        Arc::clone(&self.newest)
    }

    pub fn set_inventory(&mut self, inventory: &Inventory) {
        self.publish(Directory {
            local: Arc::new(Local::new(inventory)),
            earlier: Arc::clone(&self.newest.local),
            cloud: self.newest.cloud.clone(),
            next: OnceLock::new(),
        });
    }

    pub fn set_southbound(&mut self, southbound: Option<IndexedSouthbound>) {
        self.publish(Directory {
            local: Arc::clone(&self.newest.local),
            earlier: Arc::clone(&self.newest.earlier),
            cloud: southbound.map(|it| it.0),
            next: OnceLock::new(),
        });
    }

    fn publish(&mut self, directory: Directory) {
        let old = std::mem::replace(&mut self.newest, Arc::new(directory));
        old.next.get_or_init(|| self.newest());
        self.kept.push_back(old);
        self.tidy();
    }

    /// Frees those that no shard has. Returns whether too many remain.
    pub fn tidy(&mut self) -> bool {
        // No directory points to the oldest, so no shard can come to it any more.
        while self
            .kept
            .front()
            .is_some_and(|oldest| Arc::strong_count(oldest) == 1)
        {
            self.kept.pop_front();
        }
        self.kept.len() > MAX_KEPT
    }
}
