//! A private network namespace on this machine's own kernel, and a way to send frames in it.

use std::fs;
use std::io::{self, BufRead, BufReader, IoSlice, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::net::addr::{SocketAddrArg, SocketAddrLen, SocketAddrOpaque};
use rustix::net::{AddressFamily, MMsgHdr, SendAncillaryBuffer, SendFlags, SocketType, netdevice};
use rustix::thread::{
    CpuSet, LinkNameSpaceType, move_into_link_name_space, sched_getaffinity, sched_setaffinity,
};

use crate::daemon::Daemon;

const BATCH: usize = 256;

/// It goes when it is dropped. None of its interfaces sends anything of its own.
pub struct Namespace {
    shell: Child,
}

/// Sends frames out of one interface.
pub struct Sender(OwnedFd);

struct LinkAddress(libc::sockaddr_ll);

// SAFETY: the pointer and the length are those of a whole `sockaddr_ll`, which outlives the call.
#[allow(unsafe_code)]
unsafe impl SocketAddrArg for LinkAddress {
    unsafe fn with_sockaddr<R>(
        &self,
        f: impl FnOnce(*const SocketAddrOpaque, SocketAddrLen) -> R,
    ) -> R {
        f(
            (&raw const self.0).cast(),
            size_of_val(&self.0) as SocketAddrLen,
        )
    }
}

impl Namespace {
    /// `None`, after saying that the test is skipped, unless this is root. Only root may load eBPF.
    pub fn new() -> Option<Self> {
        if !rustix::process::geteuid().is_root() {
            // Unlike `eprintln!`, this is not captured, so it shows although the test passes.
            io::stderr()
                .write_all(b"skipped: eBPF on this machine's kernel needs root\n")
                .unwrap();
            return None;
        }
        let script = "echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6; echo; exec cat";
        let mut shell = Command::new("unshare")
            .args(["--net", "sh", "-c", script])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let ready = BufReader::new(shell.stdout.take().unwrap()).lines().next();
        ready.expect("unshare failed, and said why").unwrap();
        Some(Self { shell })
    }

    fn file(&self) -> String {
        format!("/proc/{}/ns/net", self.shell.id())
    }

    /// Runs a shell's commands there, and returns their output or, if one fails, their error.
    pub fn try_run(&self, commands: &str) -> Result<String, String> {
        let output = Command::new("nsenter")
            .args([&format!("--net={}", self.file()), "sh", "-ec"])
            .arg(format!("PATH=$PATH:/usr/sbin:/sbin; {commands}"))
            .output()
            .unwrap();
        match output.status.success() {
            true => Ok(String::from_utf8(output.stdout).unwrap()),
            false => Err(String::from_utf8(output.stderr).unwrap()),
        }
    }

    /// The same for commands that must succeed.
    #[track_caller]
    pub fn run(&self, commands: &str) -> String {
        self.try_run(commands).unwrap()
    }

    /// Makes an interface, whose other end is `NAME-far`.
    pub fn add_cable(&self, name: &str) {
        self.run(&format!(
            "ip link add {name} mtu 2000 type veth peer name {name}-far mtu 2000
             ip link set {name} up; ip link set {name}-far up"
        ));
    }

    /// Moves an interface to another namespace.
    pub fn hand_over(&self, name: &str, to: &Self) {
        self.run(&format!("ip link set {name} netns {}", to.shell.id()));
    }

    /// Starts a program there.
    pub fn start(&self, words: &[&str], log: &Path) -> Daemon {
        let enter = format!("--net={}", self.file());
        Daemon::start(None, &[&["nsenter", &enter], words].concat(), log)
    }

    /// Runs `work` in a thread that is in the namespace.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let file = fs::File::open(self.file()).unwrap();
        let work = || {
            move_into_link_name_space(file.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
            work()
        };
        std::thread::scope(|scope| scope.spawn(work).join().unwrap())
    }

    /// For the frames that the interface `name` of [`Self::add_cable`] is to receive.
    pub fn sender(&self, name: &str) -> Sender {
        self.inside(|| {
            let socket = rustix::net::socket(AddressFamily::PACKET, SocketType::RAW, None).unwrap();
            let index = netdevice::name_to_index(&socket, &format!("{name}-far")).unwrap();
            let address = LinkAddress(libc::sockaddr_ll {
                sll_family: libc::AF_PACKET as u16,
                sll_protocol: 0,
                sll_ifindex: index as i32,
                sll_hatype: 0,
                sll_pkttype: 0,
                sll_halen: 0,
                sll_addr: [0; 8],
            });
            rustix::net::bind(&socket, &address).unwrap();
            Sender(socket)
        })
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        // Waiting closes the shell's input, which ends it.
        self.shell.wait().unwrap();
    }
}

impl Sender {
    /// The kernel has forwarded the frames when this returns. One system call takes many, so that
    /// sending adds little to the time that forwarding takes.
    pub fn send(&self, frames: &[impl AsRef<[u8]>]) {
        for frames in frames.chunks(BATCH) {
            let parts = Vec::from_iter(frames.iter().map(|it| [IoSlice::new(it.as_ref())]));
            let mut controls =
                Vec::from_iter(frames.iter().map(|_| SendAncillaryBuffer::default()));
            let messages = parts.iter().zip(&mut controls);
            let mut messages =
                Vec::from_iter(messages.map(|(part, control)| MMsgHdr::new(part, control)));
            let sent = rustix::net::sendmmsg(&self.0, &mut messages, SendFlags::empty());
            assert_eq!(sent, Ok(frames.len()));
        }
    }
}

/// Runs `work` in a thread that stays on this core.
pub fn on_core<T: Send>(core: usize, work: impl FnOnce() -> T + Send) -> T {
    let work = || {
        let mut cores = CpuSet::new();
        cores.set(core);
        sched_setaffinity(None, &cores).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}

/// The first and the last core that we may use.
pub fn outer_cores() -> [usize; 2] {
    let allowed = sched_getaffinity(None).unwrap();
    let cores = Vec::from_iter((0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)));
    [cores[0], cores[cores.len() - 1]]
}
