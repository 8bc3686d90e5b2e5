//! The daemon's work for as long as one switch runs.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::follower::Follower;
use super::{Log, SnapshotSink};
use crate::snapshot::Snapshot;
use crate::sys::now_ns;
use crate::transport::{Attachment, FromDaemon, FromSwitch, Link, Origin, Reader, VERSION};

/// The switch cannot wake the daemon without a system call, so the daemon naps, and longer while
/// nothing comes. A ring holds far more than the longest nap's worth of an idle switch's next burst.
const MIN_NAP: Duration = Duration::from_micros(500);
const MAX_NAP: Duration = Duration::from_millis(8);
/// With no ring, only the socket and signals matter.
const SLEEP: Duration = Duration::from_millis(500);
/// A turn that read fewer words than this has caught up.
const LITTLE: usize = 2048;
/// How long a switch gets to answer a goodbye.
const FAREWELL: Duration = Duration::from_secs(5);
const MAX_MESSAGE: usize = 2 << 30;

pub(super) struct Session<'a> {
    link: Link,
    keeper: &'a mut SnapshotSink,
    log: &'a mut Log,
    /// By their monitors' ids. `None` is one that cannot be followed.
    followers: BTreeMap<u64, Option<Follower>>,
    /// The ids of the monitors and rings that the switch still has.
    alive: Vec<u64>,
}

fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.to_string())
}

impl<'a> Session<'a> {
    /// Ends well only when it is `stopping`.
    pub fn run(
        stream: UnixStream,
        keeper: &'a mut SnapshotSink,
        log: &'a mut Log,
        stopping: &AtomicBool,
    ) -> io::Result<()> {
        let mut session = Self {
            link: Link::new(stream, MAX_MESSAGE)?,
            keeper,
            log,
            followers: BTreeMap::new(),
            alive: Vec::new(),
        };
        let outcome = session.serve(stopping);
        if outcome
            .as_ref()
            .is_err_and(|error| error.kind() != ErrorKind::InvalidData)
        {
            session.alive.clear();
            session.retire();
        }
        outcome
    }

    /// A switch that does not listen is found out by the next read, after all that it had sent.
    fn send(&self, message: &FromDaemon) {
        let _ = self.link.send(message, Attachment::None, || true);
    }

    fn serve(&mut self, stopping: &AtomicBool) -> io::Result<()> {
        self.send(&FromDaemon::Hello {
            version: VERSION,
            store: self.keeper.place.clone(),
            host: self.keeper.host.clone(),
        });
        let (mut nap, mut leaving) = (MIN_NAP, None);
        loop {
            while let Some((message, snapshot)) = self.link.receive()? {
                if matches!(message, FromSwitch::Done) {
                    return Ok(());
                }
                self.handle(message, &snapshot)?;
                self.say_goodbye(stopping, &mut leaving);
            }
            self.say_goodbye(stopping, &mut leaving);
            if leaving.is_some_and(|since| since.elapsed() > FAREWELL) {
                self.log
                    .say("warning: the switch did not hand over the running epoch".to_owned());
                return Ok(());
            }
            let read: usize = self
                .followers
                .values_mut()
                .flatten()
                .map(Follower::work)
                .sum();
            if read < LITTLE {
                nap = if read > 0 {
                    MIN_NAP
                } else {
                    MAX_NAP.min(2 * nap)
                };
                self.rest(if self.followers.is_empty() {
                    SLEEP
                } else {
                    nap
                });
            }
        }
    }

    fn say_goodbye(&self, stopping: &AtomicBool, leaving: &mut Option<Instant>) {
        if stopping.load(Relaxed) && leaving.is_none() {
            *leaving = Some(Instant::now());
            self.send(&FromDaemon::Goodbye);
        }
    }

    /// Until the switch says something or a signal comes, and at most this long.
    fn rest(&mut self, length: Duration) {
        if length == SLEEP {
            self.keeper.tidy();
        }
        let _ = poll(
            &mut [PollFd::new(&self.link, PollFlags::IN)],
            Timespec::try_from(length).ok().as_ref(),
        );
    }

    fn follower(&mut self, origin: &Origin, epoch: u64) -> Option<&mut Follower> {
        let start = || {
            let complain = |error| {
                self.log.say(format!(
                    "warning: cannot count for monitor {:?}: {error}",
                    origin.name
                ))
            };
            Follower::new(origin, epoch).map_err(complain).ok()
        };
        self.followers
            .entry(origin.id)
            .or_insert_with(start)
            .as_mut()
    }

    fn handle(&mut self, message: FromSwitch, bytes: &[u8]) -> io::Result<()> {
        match message {
            FromSwitch::Hello { version: VERSION } => {
                self.log
                    .say(format!("attached; storing in {}", self.keeper.place));
            }
            FromSwitch::Hello { version } => {
                return Err(invalid(format!(
                    "it speaks version {version}, and this daemon {VERSION}"
                )));
            }
            FromSwitch::Ring { id, origin, epoch } => {
                let file = self
                    .link
                    .take_file()
                    .ok_or_else(|| invalid("a ring came without its file"))?;
                let ring = Reader::open(file).map_err(invalid)?;
                self.follower(&origin, epoch)
                    .map(|it| it.rings.insert(id, ring));
                self.alive.extend([origin.id, id]);
            }
            FromSwitch::Epoch {
                serial,
                origin,
                epoch,
            } => {
                let snapshot = Snapshot::decode(bytes).map_err(invalid)?;
                self.store(&origin, epoch, snapshot);
                if self.keeper.is_up_to_date() {
                    self.send(&FromDaemon::Stored(serial));
                }
            }
            FromSwitch::Alive(alive) => {
                self.alive = alive;
                self.retire();
            }
            FromSwitch::Done => {}
        }
        Ok(())
    }

    fn store(&mut self, origin: &Origin, epoch: u64, snapshot: Snapshot) {
        let alive = self.alive.clone();
        let follower = snapshot
            .overflow
            .is_some()
            .then(|| self.follower(origin, epoch));
        let Some(follower) = follower.flatten() else {
            return self.keeper.put(snapshot);
        };
        let snapshots = follower.complete(epoch, snapshot);
        let damaged = follower
            .rings
            .values_mut()
            .map(Reader::was_damaged)
            .filter(|&it| it)
            .count();
        // A retired thread's ring may hold keys until its last epoch is counted.
        follower
            .rings
            .retain(|id, ring| alive.contains(id) || ring.next_epoch().is_some());
        snapshots.for_each(|it| self.keeper.put(it));
        if damaged > 0 {
            self.log.say(format!(
                "warning: a ring of monitor {:?} held garbage, which was skipped",
                origin.name
            ));
        }
    }

    /// Drops the monitors that are gone, and keeps what was counted for them.
    fn retire(&mut self) {
        self.followers.retain(|id, follower| {
            let stays = self.alive.contains(id);
            if let Some(last) = follower
                .as_mut()
                .filter(|_| !stays)
                .and_then(|it| it.salvage(now_ns()))
            {
                self.keeper.put(last);
            }
            stays
        });
    }
}
