//! The thread that sends a switch's outbox to its daemon, and the only one that ever waits for it.

use std::fs::{self, Permissions};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::event::{EventfdFlags, PollFd, PollFlags, eventfd, poll};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use super::outbox::{Daemon, DaemonStore, Outbox};
use crate::monitor::Directories;
use crate::sys::lock;
use crate::transport::{Attachment, FromDaemon, FromSwitch, Link, Southbound, VERSION};

/// A daemon says nothing longer than a path.
const MAX_MESSAGE: usize = 32 << 10;
/// After each daemon, so that one which fails at once cannot keep the thread busy.
const REST: Duration = Duration::from_millis(20);

/// Readies the outbox for a sender's thread.
pub(super) fn prepare(outbox: &Outbox) -> io::Result<()> {
    let wake_event = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
    outbox.wake_event.get_or_init(|| wake_event);
    outbox.set_daemon(Daemon::Absent);
    Ok(())
}

/// Only the switch's user and group can connect.
pub(super) fn listen(path: &Path) -> io::Result<UnixListener> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    // An earlier switch leaves its socket. If that cannot go, binding says so.
    let _ = fs::remove_file(path);
    net::bind(&socket, &SocketAddrUnix::new(path)?)?;
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    net::listen(&socket, 4)?;
    Ok(socket.into())
}

pub(super) struct DaemonSender<'a> {
    pub outbox: &'a Outbox,
    pub directories: &'a Mutex<Directories>,
    pub stopping: &'a AtomicBool,
    /// Ends every monitor's running epoch early.
    pub end_epochs: &'a dyn Fn(),
}

impl DaemonSender<'_> {
    /// Serves one daemon at a time.
    pub fn run(&self, listener: &UnixListener) {
        while self.wait_for(listener.as_fd()) {
            match listener.accept() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => continue,
                // However it ends, the daemon is gone, and says why for itself.
                accepted => drop(accepted.and_then(|it| self.serve(it.0))),
            }
            self.outbox.set_daemon(Daemon::Absent);
            // OVN reuses its keys, so names that nobody keeps up to date would become wrong.
            lock(self.directories).set_southbound(None);
            std::thread::sleep(REST);
        }
    }

    /// Sleeps until `socket` or the outbox has news. Returns whether to go on.
    fn wait_for(&self, socket: BorrowedFd<'_>) -> bool {
        if let Some(wake_event) = self
            .outbox
            .wake_event
            .get()
            .filter(|_| !self.stopping.load(Relaxed))
        {
            // Waking for nothing does no harm.
            let _ = poll(
                &mut [socket, wake_event.as_fd()]
                    .map(|it| PollFd::from_borrowed_fd(it, PollFlags::IN)),
                None,
            );
            let _ = rustix::io::read(wake_event, &mut [0; 8]);
        }
        !self.stopping.load(Relaxed)
    }

    pub fn serve(&self, stream: UnixStream) -> io::Result<()> {
        let mut link = Link::new(stream, MAX_MESSAGE)?;
        let send = |link: &Link, message: FromSwitch, attachment: Attachment<'_>| {
            link.send(&message, attachment, || self.stopping.load(Relaxed))
        };
        send(
            &link,
            FromSwitch::Hello { version: VERSION },
            Attachment::None,
        )?;
        let (mut greeted, mut leaving, mut sent, mut alive) = (false, false, 0, Vec::new());
        let (mut can_read, mut asked) = (false, None);
        loop {
            while let Some((message, _)) = link.receive()? {
                match message {
                    FromDaemon::Hello {
                        version: VERSION,
                        store: place,
                        host,
                        reads_southbound,
                    } => {
                        can_read = reads_southbound;
                        let store = DaemonStore { place, host };
                        self.outbox.set_daemon(Daemon::Attached(store));
                        greeted = true;
                    }
                    FromDaemon::Hello { .. } => return Ok(()),
                    FromDaemon::Southbound => {
                        let file = link.take_file().ok_or(io::ErrorKind::InvalidData)?;
                        let indexed = Southbound::from_file(file.into())?.into();
                        lock(self.directories)
                            .set_southbound(Some(indexed).filter(|_| asked.is_some()));
                    }
                    FromDaemon::Stored(serial) => self.outbox.forget_up_to(serial.min(sent)),
                    FromDaemon::Goodbye if leaving => {}
                    FromDaemon::Goodbye => {
                        self.outbox.set_daemon(Daemon::Absent);
                        (self.end_epochs)();
                        leaving = true;
                    }
                }
            }
            if greeted {
                let (access, is_needed) = lock(&self.outbox.southbound).clone();
                let wanted = (can_read && is_needed).then_some(access);
                if std::mem::replace(&mut asked, wanted) != asked {
                    if asked.is_none() {
                        lock(self.directories).set_southbound(None);
                    }
                    send(
                        &link,
                        FromSwitch::Southbound(asked.clone()),
                        Attachment::None,
                    )?;
                }
                let pending = self.outbox.pending(sent);
                let new: Vec<_> = pending
                    .rings
                    .iter()
                    .filter(|it| !alive.contains(&it.id))
                    .collect();
                for offer in new {
                    let (id, origin, epoch) = (offer.id, offer.origin.clone(), offer.epoch);
                    send(
                        &link,
                        FromSwitch::Ring { id, origin, epoch },
                        Attachment::File(offer.ring.writer.file()),
                    )?;
                }
                // One at a time, so that the daemon's replies are read in between.
                if let Some(ended) = pending.ended.first() {
                    let (serial, origin, epoch) =
                        (ended.serial, ended.source.origin.clone(), ended.epoch);
                    if let Some(snapshot) = ended.snapshot.upgrade() {
                        send(
                            &link,
                            FromSwitch::Epoch {
                                serial,
                                origin,
                                epoch,
                            },
                            Attachment::Snapshot(&snapshot),
                        )?;
                    }
                    alive.extend(
                        pending
                            .alive
                            .iter()
                            .filter(|it| !alive.contains(it))
                            .collect::<Vec<_>>(),
                    );
                    sent = serial;
                    continue;
                }
                if std::mem::replace(&mut alive, pending.alive) != alive {
                    send(&link, FromSwitch::Alive(alive.clone()), Attachment::None)?;
                }
                if leaving {
                    greeted = false;
                    send(&link, FromSwitch::Done, Attachment::None)?;
                }
            }
            if !self.wait_for(link.as_fd()) {
                return Ok(());
            }
        }
    }
}
