//! The monitors of a running switch: their lock, their clock, and the thread that ends epochs.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Egress;
use super::counting::Hook;
use super::daemon_sender::{self, DaemonSender};
use super::epochs::{Reading, Window};
use super::forward::Forwarder;
use super::kernel::KernelDatapath;
use super::outbox::{Daemon, Outbox};
use super::ports::{PortLosses, Ports};
use super::registry::{MonitorRegistry, MonitorReport, SwitchReport};
use super::settings::Settings;
use super::thread::Thread;
use crate::monitor::{Directories, Inventory, Shard};
use crate::packet::record::Form;
use crate::packet::{Event, Frame, Frames, Point};
use crate::sys::{lock, now_ns, panic_message};
use crate::transport::SOCKET;

pub(crate) const KEY_PREFIX: &str = "sketch-";
/// The epoch thread always rests this long, so that others get the lock.
const MIN_REST: Duration = Duration::from_millis(1);
/// While a monitor runs, it looks this often whether the clock was stepped.
const MAX_REST: Duration = Duration::from_secs(1);
/// A daemon that takes longer to store an epoch is behind.
const MAX_WAIT: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Shared {
    /// Held while an epoch closes. Forwarding threads never take it.
    registry: Mutex<MonitorRegistry>,
    /// Apart from the registry, so that adding a port does not wait for an epoch to close.
    ports: Mutex<Ports>,
    /// What the registry took when it was last used.
    memory: AtomicUsize,
    stopping: AtomicBool,
}

impl Shared {
    /// Runs `work` under the lock, with the time in nanoseconds since 1970.
    fn with_registry<T>(&self, work: impl FnOnce(&mut MonitorRegistry, u64) -> T) -> T {
        let mut registry = lock(&self.registry);
        if let Some(names) = lock(&self.ports).changed_names() {
            registry.datapath.port_names = names;
        }
        let now_ns = now_ns();
        (registry.datapath.kernel.iter()).for_each(|kernel| kernel.catch_up(now_ns));
        let outcome = work(&mut registry, now_ns);
        self.memory.store(registry.memory(), Relaxed);
        outcome
    }

    fn end_epochs(&self) {
        while !self.stopping.load(Relaxed) {
            let next_edge_ns = self.with_registry(|registry, now_ns| {
                registry.tick(now_ns);
                let lengths = registry
                    .monitors()
                    .map(|monitor| monitor.options.epoch_ns());
                lengths
                    .map(|length| (now_ns + 1).next_multiple_of(length))
                    .min()
            });
            match next_edge_ns.map(|edge| Duration::from_nanos(edge.saturating_sub(now_ns()))) {
                Some(rest) if rest.is_zero() => thread::sleep(MIN_REST),
                Some(rest) => thread::park_timeout(rest.min(MAX_REST)),
                None => thread::park(),
            }
        }
    }
}

pub(crate) struct Switch {
    shared: Arc<Shared>,
    pub(super) outbox: Arc<Outbox>,
    forwarder: Arc<Forwarder>,
    /// Apart from the registry, as the ports are.
    directories: Arc<Mutex<Directories>>,
    /// Where a daemon finds the switch, and the thread that serves it. It starts with the other.
    daemon_sender: Mutex<(Option<PathBuf>, Option<JoinHandle<()>>)>,
    /// Started with the first monitor, by when DPDK has moved the caller off the PMDs' cores.
    epoch_thread: Mutex<Option<JoinHandle<()>>>,
    points: Arc<AtomicU32>,
    hardware_offload: AtomicBool,
    /// As last read from the database.
    settings: Mutex<Option<Settings>>,
}

impl Default for Switch {
    fn default() -> Self {
        let shared = Arc::<Shared>::default();
        let outbox = Arc::clone(&lock(&shared.registry).datapath.outbox);
        let forwarder = Arc::clone(&lock(&shared.registry).datapath.forwarder);
        let directories = Arc::clone(&lock(&shared.registry).datapath.directories);
        let points = Arc::clone(&lock(&shared.registry).datapath.points);
        Self {
            points,
            directories,
            shared,
            outbox,
            forwarder,
            daemon_sender: Mutex::default(),
            epoch_thread: Mutex::default(),
            hardware_offload: AtomicBool::default(),
            settings: Mutex::default(),
        }
    }
}

impl Switch {
    /// Lets a daemon attach through a socket in this directory, once there is a monitor.
    pub fn set_run_directory(&self, directory: PathBuf) {
        lock(&self.daemon_sender).0 = Some(directory);
    }

    pub fn daemon(&self) -> Daemon {
        self.outbox.daemon()
    }

    /// How far behind an attached daemon is, if that is worth telling.
    pub fn daemon_lag(&self) -> Option<Duration> {
        let is_attached = matches!(self.daemon(), Daemon::Attached(_));
        self.outbox
            .lag()
            .filter(|&lag| is_attached && lag > MAX_WAIT)
    }

    /// Ends the running epoch of one monitor or of all, so that an attached daemon stores it, and
    /// waits a little for that.
    pub fn hand_over(&self, monitor: Option<&str>) {
        if matches!(self.daemon(), Daemon::Attached(_)) {
            self.shared.with_registry(|registry, now_ns| {
                registry.close_epochs(|it| monitor.is_none_or(|name| name == it.name()), now_ns);
            });
            let start = Instant::now();
            while self
                .outbox
                .lag()
                .is_some_and(|lag| lag.max(start.elapsed()) < MAX_WAIT)
            {
                thread::sleep(MIN_REST);
            }
        }
    }

    fn start_daemon_sender(&self) -> Result<(), String> {
        let (Some(directory), handle @ None) = &mut *lock(&self.daemon_sender) else {
            return Ok(());
        };
        let path = directory.join(SOCKET);
        let started = daemon_sender::listen(&path)
            .and_then(|listener| self.spawn_daemon_sender(move |sender| sender.run(&listener)));
        *handle = Some(
            started
                .map_err(|error| format!("no daemon can attach: {}: {error}", path.display()))?,
        );
        Ok(())
    }

    /// For a daemon in this process: returns its end of the link.
    pub fn attach_own_daemon(&self) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        // However it ends, the daemon says why.
        let thread = self.spawn_daemon_sender(move |sender| _ = sender.serve(ours))?;
        lock(&self.daemon_sender).1 = Some(thread);
        Ok(theirs)
    }

    fn spawn_daemon_sender(
        &self,
        work: impl FnOnce(&DaemonSender<'_>) + Send + 'static,
    ) -> io::Result<JoinHandle<()>> {
        let (shared, outbox) = (Arc::clone(&self.shared), Arc::clone(&self.outbox));
        let directories = Arc::clone(&self.directories);
        daemon_sender::prepare(&outbox)?;
        let builder = thread::Builder::new().name("sketch_courier".to_owned());
        builder.spawn(move || {
            work(&DaemonSender {
                outbox: &outbox,
                directories: &directories,
                stopping: &shared.stopping,
                end_epochs: &|| {
                    shared.with_registry(|registry, now| registry.close_epochs(|_| true, now))
                },
            });
        })
    }

    /// Where the control socket of an attached daemon is.
    pub(super) fn run_directory(&self) -> Option<PathBuf> {
        lock(&self.daemon_sender).0.clone()
    }

    /// Says that the monitors count for the kernel datapath. Neither is ever freed afterwards.
    pub fn set_kernel(&self, kernel: Arc<dyn KernelDatapath>) {
        lock(&self.shared.registry).datapath.kernel = Some(kernel);
    }

    /// What the running monitors need of a packet.
    pub fn record_form(&self) -> Form {
        let registry = lock(&self.shared.registry);
        (registry.monitors()).fold(Form::default(), |all, it| {
            all.with(it.options.record_form())
        })
    }

    /// Applies the database's `other_config`. Returns what to log.
    pub fn configure(&self, other_config: &BTreeMap<String, String>) -> Vec<String> {
        let offload = other_config.get("hw-offload");
        let offload = offload.is_some_and(|value| value.eq_ignore_ascii_case("true"));
        // OVS keeps offloading until it restarts.
        self.hardware_offload.fetch_or(offload, Relaxed);

        let wanted: BTreeMap<&str, &str> = (other_config.iter())
            .filter_map(|(key, text)| Some((key.strip_prefix(KEY_PREFIX)?, text.as_str())))
            .collect();
        let (settings, mut messages) = self.read_settings(other_config);
        messages.extend(self.shared.with_registry(|registry, now| {
            registry.datapath.settings = settings;
            let refusals = registry.configure(&wanted, now);
            lock(&self.outbox.southbound).1 =
                registry.monitors().any(|it| it.options.scope.tenants);
            refusals
        }));
        if !wanted.is_empty()
            && let Err(error) = self.wake_epoch_thread()
        {
            messages.push(format!(
                "epochs end only when asked about: no thread: {error}"
            ));
        }
        if !wanted.is_empty()
            && let Err(cause) = self.start_daemon_sender()
        {
            self.outbox.set_daemon(Daemon::Impossible(cause.clone()));
            messages.push(cause);
        }
        self.outbox.wake_sender();
        messages
    }

    /// Returns the new refusals too.
    fn read_settings(&self, other_config: &BTreeMap<String, String>) -> (Settings, Vec<String>) {
        let mut last = lock(&self.settings);
        let settings = Settings::read(other_config, last.as_ref());
        let earlier = last.replace(settings.clone()).unwrap_or_default().refusals;
        let new = settings.refusals.iter().filter(|it| !earlier.contains(it));
        let new = new.cloned().collect();
        (settings, new)
    }

    fn wake_epoch_thread(&self) -> io::Result<()> {
        let mut handle = lock(&self.epoch_thread);
        match &*handle {
            Some(handle) => handle.thread().unpark(),
            None => {
                let shared = Arc::clone(&self.shared);
                let builder = thread::Builder::new().name("sketch_epochs".to_owned());
                *handle = Some(builder.spawn(move || shared.end_epochs())?);
            }
        }
        Ok(())
    }

    pub fn is_counting(&self) -> bool {
        lock(&self.shared.registry).monitors().next().is_some()
    }

    /// Says that the switch reports drops and upcalls.
    pub fn enable_events(&self) {
        lock(&self.shared.registry).datapath.has_events = true;
    }

    /// A bit for each point at which a monitor runs. It never waits for an epoch to close.
    pub fn points(&self) -> u32 {
        self.points.load(Relaxed)
    }

    /// The bytes of tables, rings and history. It never waits for an epoch to close.
    pub fn memory(&self) -> usize {
        self.shared.memory.load(Relaxed)
    }

    pub fn is_forwarding(&self) -> bool {
        (lock(&self.shared.registry).monitors()).any(|it| it.options.forward.is_some())
    }

    /// Sends forward mode's datagrams. Returns how long to rest, or `None` if there are no threads
    /// to send for. It never waits for an epoch to close.
    pub fn forward(&self, egress: &mut dyn Egress) -> Option<Duration> {
        self.forwarder.send(egress, &self.shared.ports, now_ns())
    }

    pub fn offloads_to_hardware(&self) -> bool {
        self.hardware_offload.load(Relaxed)
    }

    /// Returns what stands for the port in [`Lane::observe`].
    pub fn add_port(&self, name: &str) -> u32 {
        lock(&self.shared.ports).add(name)
    }

    pub fn set_ifindex(&self, port: u32, ifindex: u32) {
        lock(&self.shared.ports).set_ifindex(port, ifindex);
    }

    pub fn remove_port(&self, name: &str) {
        lock(&self.shared.ports).remove(name, now_ns());
    }

    pub fn set_port_losses(&self, losses: Vec<PortLosses>) {
        lock(&self.shared.ports).set_losses(losses);
    }

    pub(super) fn port_losses(&self) -> Vec<PortLosses> {
        lock(&self.shared.ports).losses().to_vec()
    }

    pub fn set_inventory(&self, inventory: Inventory) {
        lock(&self.directories).set_inventory(&inventory);
        lock(&self.outbox.southbound).0 = inventory.southbound;
        self.outbox.wake_sender();
    }

    pub fn add_lane(&self, thread: Thread) -> Lane {
        let (id, hook) =
            (self.shared).with_registry(|registry, now_ns| registry.add_lane(thread, now_ns));
        Lane {
            hook,
            id,
            shared: Arc::clone(&self.shared),
        }
    }

    pub(super) fn switch_report(&self) -> SwitchReport {
        lock(&self.shared.registry).switch_report()
    }

    pub fn report(&self) -> Vec<MonitorReport> {
        self.shared.with_registry(MonitorRegistry::report)
    }

    /// Runs `query` on a monitor's snapshots, outside the lock. A panic disables the monitor.
    pub fn query<T>(
        &self,
        monitor: Option<&str>,
        at: Option<Point>,
        window: Window,
        query: impl FnOnce(Reading) -> Result<T, String>,
    ) -> Result<T, String> {
        let (name, reading) = self.shared.with_registry(|registry, now_ns| {
            let name = registry.resolve(monitor, at)?;
            registry
                .read(&name, window, now_ns)
                .map(|reading| (name, reading))
        })?;
        let answer = || {
            super::faults::inject(&reading.options, "query");
            query(reading)
        };
        catch_unwind(AssertUnwindSafe(answer)).unwrap_or_else(|panic| {
            let cause = panic_message(&*panic);
            lock(&self.shared.registry).disable(&name, &cause);
            Err(cause)
        })
    }
}

impl Drop for Switch {
    fn drop(&mut self) {
        self.shared.stopping.store(true, Relaxed);
        self.outbox.wake_sender();
        let threads = [
            lock(&self.epoch_thread).take(),
            lock(&self.daemon_sender).1.take(),
        ];
        for handle in threads.into_iter().flatten() {
            handle.thread().unpark();
            // A panic there has been printed, and there is nobody else to tell.
            let _ = handle.join();
        }
    }
}

/// One forwarding thread's way into all monitors. What it counted stays when it is dropped.
pub(crate) struct Lane {
    hook: Hook,
    id: u64,
    shared: Arc<Shared>,
}

impl Lane {
    /// Counts Ethernet frames. It never locks, allocates or makes a system call.
    #[inline]
    pub fn observe(&mut self, frames: &[impl Frame], port: u32) {
        self.observe_frames(frames, port);
    }

    #[inline(always)]
    pub fn observe_frames(&mut self, frames: impl Frames, port: u32) {
        self.hook.observe(frames, port);
    }

    /// The same for frames that were dropped, or that missed the flow table.
    #[inline(always)]
    pub fn observe_event(&mut self, frames: impl Frames, event: &Event) {
        self.hook.observe_event(frames, event);
    }

    /// Lets `count` add to each monitor's shard.
    pub fn each_shard(&mut self, count: impl Fn(&mut Shard)) {
        (self.hook.slots).visit_only(u32::MAX, |live| live.count_with(&count));
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.shared
            .with_registry(|registry, now_ns| registry.remove_lane(self.id, now_ns));
    }
}
