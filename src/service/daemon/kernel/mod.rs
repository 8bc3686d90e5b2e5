//! `daemon --kernel`: runs the database's monitors here, on what the kernel datapath's ports receive.
//!
//! The monitors are those that a patched switch would have, and reach the store the same way.

mod database;
mod doubts;
mod feed;
mod plan;
mod ports;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use self::database::{COLUMNS, DATABASE, Database};
use self::feed::Feed;
use self::plan::Plan;
use self::ports::{Ports, RETRY_DELAY};
use super::ovsdb::{Subscription, Updates};
use crate::capture::kernel::netlink::Netlink;
use crate::capture::kernel::{Needs, Programs};
use crate::monitor::{Inventory, Options};
use crate::packet::record::Form;
use crate::switch::{KEY_PREFIX, Switch, Thread};
use crate::sys::process::spawn;
use crate::sys::{Log, lock};
use crate::transport::SouthboundAccess;

const RECONNECT_INTERVAL: Duration = Duration::from_millis(200);
/// After following a change it rests this many times as long as that took, and at most this long.
const REST_FACTOR: u32 = 4;
const MAX_REST: Duration = Duration::from_millis(500);
/// By then the kernel has finished any record that it was writing.
const RECORD_TIME: Duration = Duration::from_millis(1);

enum Event {
    /// The whole database.
    Connected(Updates),
    Changed(Updates),
    Disconnected(io::Error),
    /// An interface, an address, a route or a filter has changed.
    Network,
    Stop,
}

/// The programs stay attached until it is stopped.
pub(super) struct Kernel {
    pub switch: Arc<Switch>,
    events: Sender<Event>,
    follower: JoinHandle<Result<(), String>>,
    counter: JoinHandle<()>,
}

struct Follower {
    switch: Arc<Switch>,
    feed: Arc<Feed>,
    ports: Ports,
    netlink: Netlink,
    database: Database,
    /// Why the database is out of reach. The ports and monitors stay as they were.
    outage: Option<String>,
    other_config: BTreeMap<String, String>,
    inventory: Inventory,
    log: Log,
}

/// Sets the flag when it is dropped, also by a panic.
struct StopOnExit(Arc<AtomicBool>);

impl Drop for StopOnExit {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn follow_database(socket: &Path, events: &Sender<Event>) {
    let remote = format!("unix:{}", socket.display());
    let follow = || -> io::Result<()> {
        let access = SouthboundAccess::default();
        let (mut subscription, all) = Subscription::start(&remote, &access, DATABASE, COLUMNS)?;
        let mut event = Some(Event::Connected(all));
        while event.is_none_or(|event| events.send(event).is_ok()) {
            event = subscription.next()?.map(Event::Changed);
        }
        Ok(())
    };
    while let Err(error) = follow() {
        let error = io::Error::new(error.kind(), format!("{}: {error}", socket.display()));
        if events.send(Event::Disconnected(error)).is_err() {
            return;
        }
        thread::sleep(RECONNECT_INTERVAL);
    }
}

impl Kernel {
    /// If one of its threads fails, it sets `stopping`, and [`Self::stop`] gives the cause.
    pub fn start(directory: &Path, stopping: &Arc<AtomicBool>) -> Result<Self, String> {
        let (programs, reader) = Programs::load()?;
        let switch = Arc::new(Switch::default());
        let feed = Arc::new(Feed::new(reader, switch.add_lane(Thread::Main)));
        switch.set_kernel(Arc::clone(&feed) as _);
        let no_netlink = |error| format!("cannot follow the interfaces: {error}");
        let mut changes = Netlink::listen().map_err(no_netlink)?;
        let follower = Follower {
            switch: Arc::clone(&switch),
            feed: Arc::clone(&feed),
            ports: Ports::new(programs, Arc::clone(&switch), Arc::clone(&feed)),
            netlink: Netlink::open().map_err(no_netlink)?,
            database: Database::default(),
            outage: None,
            other_config: BTreeMap::new(),
            inventory: Inventory::default(),
            log: Log::default(),
        };
        let (events, inbox) = mpsc::channel();
        let (socket, sender) = (directory.join("db.sock"), events.clone());
        spawn("ovsdb", move || follow_database(&socket, &sender))?;
        let sender = events.clone();
        spawn("netlink", move || {
            while changes.wait_for_change().is_ok() && sender.send(Event::Network).is_ok() {}
        })?;
        let guard = StopOnExit(Arc::clone(stopping));
        let counter = spawn("sketch_count", move || {
            while !guard.0.load(Relaxed) {
                thread::sleep(feed.count());
            }
        })?;
        let guard = StopOnExit(Arc::clone(stopping));
        let follower = spawn("ports", move || {
            let _guard = guard;
            follower.run(&inbox)
        })?;
        Ok(Self {
            switch,
            events,
            follower,
            counter,
        })
    }

    pub fn stop(self) -> Result<(), String> {
        let _ = self.events.send(Event::Stop);
        // The follower's end stops the counter too.
        (self.follower.join()).unwrap_or_else(|_| Err("following the switch failed".to_owned()))?;
        (self.counter.join()).map_err(|_| "counting failed".to_owned())
    }
}

impl Follower {
    fn run(mut self, inbox: &Receiver<Event>) -> Result<(), String> {
        let mut wait = RETRY_DELAY;
        loop {
            for event in inbox.recv_timeout(wait).into_iter().chain(inbox.try_iter()) {
                match event {
                    Event::Connected(all) => {
                        (self.database, self.outage) = (Database::default(), None);
                        self.apply(&all)?;
                        self.log.say("following the switch's database".to_owned());
                    }
                    Event::Changed(updates) => self.apply(&updates)?,
                    Event::Disconnected(error) if error.kind() == ErrorKind::PermissionDenied => {
                        return Err(format!("{error}; run as the switch's user or group"));
                    }
                    Event::Disconnected(error) => {
                        let outage = format!("waiting for the switch's database: {error}");
                        self.log.say(outage.clone());
                        self.outage = Some(outage);
                    }
                    Event::Network => {}
                    Event::Stop => return Ok(()),
                }
            }
            let start = Instant::now();
            let outcome = self.follow();
            wait = outcome
                .as_ref()
                .map_or(RECONNECT_INTERVAL, |it| it.unwrap_or(RETRY_DELAY));
            self.report(outcome.err());
            thread::sleep(MAX_REST.min(start.elapsed() * REST_FACTOR));
        }
    }

    fn apply(&mut self, updates: &Updates) -> Result<(), String> {
        (self.database.apply(updates)).map_err(|error| format!("cannot read the database: {error}"))
    }

    /// With no monitor, no packet meets a program. A new monitor finds them all attached.
    fn follow(&mut self) -> Result<Option<Duration>, String> {
        let other_config = self.database.other_config();
        let mut plan = Plan::default();
        if other_config.keys().any(|key| key.starts_with(KEY_PREFIX)) {
            let links = (self.netlink.links())
                .map_err(|error| format!("cannot list the interfaces: {error}"))?;
            plan = Plan::new(self.database.members(), &links, |to| self.netlink.route(to));
        }
        let inventory = Inventory {
            interfaces: std::mem::take(&mut plan.interfaces),
            southbound: self.database.southbound(),
        };
        if inventory != self.inventory {
            self.switch.set_inventory(inventory.clone());
            self.inventory = inventory;
        }
        let again = self.ports.follow(&plan, &mut self.netlink)?;
        if other_config != self.other_config {
            self.configure(&other_config);
            self.other_config = other_config;
        }
        Ok(again)
    }

    /// No monitor may be given a record that has less than it needs.
    fn configure(&mut self, other_config: &BTreeMap<String, String>) {
        let set_form = |form| {
            self.feed
                .with_reader(|reader| reader.set_needs(Needs::of(form)))
        };
        let wanted = other_config
            .iter()
            .filter(|(key, _)| key.starts_with(KEY_PREFIX));
        let forms = wanted.filter_map(|(_, text)| Some(Options::parse(text).ok()?.record_form()));
        set_form(forms.fold(self.switch.record_form(), Form::with));
        thread::sleep(RECORD_TIME);
        for message in self.switch.configure(other_config) {
            self.log.say(format!("warning: {message}"));
        }
        set_form(self.switch.record_form());
    }

    fn report(&mut self, failure: Option<String>) {
        (failure.iter()).for_each(|cause| self.log.say(format!("warning: {cause}")));
        let elsewhere = self.database.other_bridges().into_iter().map(|bridge| {
            format!("the bridge {bridge:?} is not counted, since it is not in the kernel datapath")
        });
        let warnings = failure
            .into_iter()
            .chain(self.outage.clone())
            .chain(elsewhere);
        lock(&self.feed.status).warnings = warnings.collect();
    }
}

/// The fuzzer's way from the switch's database to its inventory.
#[cfg(any(test, fuzzing))]
pub(super) fn inventory_after(updates: &Updates) -> Inventory {
    let mut database = Database::default();
    let _ = database.apply(updates);
    Inventory {
        interfaces: Plan::new(database.members(), &[], |_| None).interfaces,
        southbound: database.southbound(),
    }
}
