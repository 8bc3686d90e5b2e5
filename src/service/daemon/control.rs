//! The daemon's control socket, which `ovs-appctl -t ovs-sketch` finds by its pid file.

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, chown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FlockOperation, Mode, OFlags, fcntl_lock};
use serde::Deserialize;
use serde_json::{Value, json};

use super::commands::Commands;
use crate::store::directory::is_same_file;
use crate::sys::{Log, process};
use crate::transport::unixctl::{DAEMON, pid_file, socket_of};

const MAX_CLIENTS: usize = 32;
const MAX_REQUEST: u64 = 1 << 20;
const MAX_SILENCE: Duration = Duration::from_secs(60);
/// It looks this often whether the run directory has been replaced, or the daemon stops.
const CHECK_INTERVAL: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 100_000_000,
};

/// Answers until it is dropped.
pub(super) struct ControlServer {
    stopping: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

struct Socket {
    listener: UnixListener,
    /// OVS believes a pid file only while that process has it locked.
    pid_file: File,
    paths: [PathBuf; 2],
}

#[derive(Deserialize)]
struct Request {
    #[serde(default)]
    id: Value,
    method: String,
    params: Vec<String>,
}

/// Gives a socket to the owner of its directory, who may have put a link in its place by now.
fn share(socket: &Path, owner: &Metadata) -> io::Result<()> {
    let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let opened = File::from(rustix::fs::open(socket, flags, Mode::empty())?);
    let found = opened.metadata()?;
    if !found.file_type().is_socket() || found.nlink() != 1 {
        return Err(io::Error::other("something else has taken its place"));
    }
    let path = format!("/proc/self/fd/{}", opened.as_raw_fd());
    fs::set_permissions(&path, Permissions::from_mode(0o660))?;
    // A daemon that may not give the socket away is in the switch's group, or is its user.
    let _ = chown(&path, Some(owner.uid()), Some(owner.gid()))
        .or_else(|_| chown(&path, None, Some(owner.gid())));
    Ok(())
}

impl Socket {
    /// The switch's user and group can connect, so that the switch can ask too.
    fn open(directory: &Path) -> io::Result<Self> {
        let (pid, owner) = (std::process::id().to_string(), fs::metadata(directory)?);
        let paths = [
            pid_file(directory, DAEMON),
            socket_of(directory, DAEMON, &pid),
        ];
        // A daemon that was killed leaves both. If they cannot go, the next steps say so.
        let earlier = fs::read_to_string(&paths[0])
            .ok()
            .and_then(|it| it.trim().parse::<u32>().ok());
        let earlier = earlier.map(|pid| socket_of(directory, DAEMON, &pid.to_string()));
        earlier
            .iter()
            .chain(&paths)
            .for_each(|path| _ = fs::remove_file(path));
        let listener = UnixListener::bind(&paths[1])?;
        listener.set_nonblocking(true)?;
        share(&paths[1], &owner)?;
        let mut pid_file = File::create_new(&paths[0])?;
        fcntl_lock(&pid_file, FlockOperation::NonBlockingLockExclusive)?;
        writeln!(pid_file, "{pid}")?;
        Ok(Self {
            listener,
            pid_file,
            paths,
        })
    }

    fn is_in_place(&self) -> bool {
        is_same_file(&self.pid_file, &self.paths[0])
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.is_in_place() {
            self.paths.iter().for_each(|path| _ = fs::remove_file(path));
        }
    }
}

impl ControlServer {
    pub fn start(directory: &Path, commands: Commands) -> Result<Self, String> {
        let (directory, stopping) = (directory.to_owned(), Arc::<AtomicBool>::default());
        let (commands, is_stopping) = (Arc::new(commands), Arc::clone(&stopping));
        let mut socket = Socket::open(&directory).ok();
        let work = move || {
            let mut log = Log::default();
            while !is_stopping.load(Relaxed) {
                if !socket.as_ref().is_some_and(Socket::is_in_place) {
                    let complain = |error: io::Error| {
                        if error.kind() != io::ErrorKind::NotFound {
                            let place = directory.display();
                            log.say(format!("warning: no control socket in {place}: {error}"));
                        }
                    };
                    socket = Socket::open(&directory).map_err(complain).ok();
                }
                let listener = socket.as_ref().map(|it| &it.listener);
                let mut waiting = listener.map(|it| PollFd::new(it, PollFlags::IN));
                let _ = poll(waiting.as_mut_slice(), Some(&CHECK_INTERVAL));
                if let Some(Ok((stream, _))) = listener.map(UnixListener::accept)
                    && Arc::strong_count(&commands) <= MAX_CLIENTS
                {
                    let commands = Arc::clone(&commands);
                    // A client that gets no answer says so itself.
                    let _ = process::spawn("control_client", move || serve(&stream, &commands));
                }
            }
        };
        Ok(Self {
            stopping,
            thread: Some(process::spawn("control", work)?),
        })
    }
}

impl Drop for ControlServer {
    fn drop(&mut self) {
        self.stopping.store(true, Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn serve(mut stream: &UnixStream, commands: &Commands) -> io::Result<()> {
    stream.set_read_timeout(Some(MAX_SILENCE))?;
    stream.set_write_timeout(Some(MAX_SILENCE))?;
    let (mut reader, mut wants_json) = (BufReader::new(stream), false);
    loop {
        let mut input = serde_json::Deserializer::from_reader((&mut reader).take(MAX_REQUEST));
        let Request { id, method, params } = Request::deserialize(&mut input)?;
        let outcome = match &*method {
            // `ovs-appctl --format json` sends this first.
            "set-options" => {
                wants_json = params.last().is_some_and(|format| format == "json");
                Ok(Value::from(""))
            }
            _ if wants_json => commands.run_as_json(&method, params),
            _ => commands.run(&method, params).map(Value::from),
        };
        let reply = match outcome {
            Ok(result) => json!({"id": id, "result": result, "error": null}),
            Err(error) => {
                json!({"id": id, "result": null, "error": error.trim_end().to_owned() + "\n"})
            }
        };
        stream.write_all(reply.to_string().as_bytes())?;
    }
}
