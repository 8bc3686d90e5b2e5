//! A real, patched OVS-DPDK in a network namespace of its own, started by `scripts/lab`.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::Workload;

pub(crate) const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// A running switch whose bridge forwards all IP to a sink. It stops when dropped.
pub struct Switch {
    lab: Child,
    scratch: PathBuf,
}

impl Switch {
    /// Starts the switch that `scripts/build-ovs` built.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Starts a tree under `target/` with its memory locked, as OVS's own start-up script does.
    pub fn start_locked(tree: &str) -> Self {
        let tree = format!("{ROOT}/target/{tree}");
        Self::start_with(&[("OVS_TREE", &tree), ("OVS_MLOCKALL", "1")])
    }

    /// Starts another switch, in another namespace. Each gets an end of a veth pair named `port`.
    pub fn start_peer(&self, port: &str) -> Self {
        let peer = Self::launch(&mut self.command(&format!("{ROOT}/scripts/lab")));
        self.ip(&format!(
            "link add {port} type veth peer name {port} netns {}",
            peer.lab.id()
        ));
        peer
    }

    /// Starts the switch with these variables in the environment of `scripts/lab`.
    pub fn start_with(settings: &[(&str, &str)]) -> Self {
        Self::launch(
            Command::new(Path::new(ROOT).join("scripts/lab")).envs(settings.iter().copied()),
        )
    }

    fn launch(lab: &mut Command) -> Self {
        let mut lab = lab
            .args(["sh", "-c", "echo \"$OVS_RUNDIR\"; exec sh"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let line = BufReader::new(lab.stdout.take().unwrap()).lines().next();
        let scratch = line
            .expect("scripts/lab failed, and said why")
            .unwrap()
            .into();
        let switch = Self { lab, scratch };
        switch.add_rules();
        switch
    }

    fn add_rules(&self) {
        self.add_flow("ip,nw_dst=0.0.0.0/1,actions=output:sink");
        self.add_flow("ip,nw_dst=128.0.0.0/1,actions=dec_ttl,output:sink");
    }

    /// Its `OVS_RUNDIR`.
    pub fn run_directory(&self) -> &Path {
        &self.scratch
    }

    /// A command that runs in its network namespace.
    pub fn command(&self, program: &str) -> Command {
        let (mut command, pid) = (Command::new("nsenter"), self.lab.id().to_string());
        let users = |pid: &str| fs::read_link(format!("/proc/{pid}/ns/user")).unwrap();
        if users(&pid) != users("self") {
            command.args(["--user", "--preserve-credentials"]);
        }
        command.args(["--net", "--target", &pid, program]);
        command
    }

    /// Adds a port that is an interface of the namespace, and sends nothing of its own.
    pub fn add_tap(&self, port: &str, address: Option<&str>) {
        self.vsctl(&format!(
            "add-port br0 {port} -- set Interface {port} type=internal"
        ));
        self.ip(&format!("link set {port} addrgenmode none"));
        self.ip(&format!("link set {port} up"));
        if let Some(address) = address {
            self.ip(&format!("address add {address} dev {port}"));
        }
    }

    /// Runs `ip` with these words, in its namespace.
    pub fn ip(&self, words: &str) {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap());
        assert!(
            self.command("ip")
                .env("PATH", path)
                .args(split(words))
                .status()
                .unwrap()
                .success()
        );
    }

    /// Adds a port that takes every frame and discards it.
    pub fn add_sink(&self, port: &str) {
        self.vsctl(&format!(
            "add-port br0 {port} -- set Interface {port} type=dpdk options:dpdk-devargs=net_null_{port},no-rx=1"
        ));
    }

    /// Turns OVS's own sFlow on, towards a port of the namespace's loopback.
    pub fn start_sflow(&self, one_in: u64) {
        self.vsctl(&format!(
            "-- --id=@s create sFlow agent=lo target=\"127.0.0.1:6343\" sampling={one_in} \
             -- set Bridge br0 sflow=@s"
        ));
    }

    /// Kills ovs-vswitchd outright. The database stays.
    pub fn crash(&self) {
        let process = PathBuf::from(format!("/proc/{}", self.pid()));
        self.signal("KILL");
        // Its last thread holds the locks until all its memory is freed.
        wait_until(|| {
            fs::read_dir(process.join("task")).map_or(true, |threads| threads.count() <= 1)
                && has_ended(&process)
        });
    }

    /// Starts ovs-vswitchd again after a crash.
    pub fn restart(&self) {
        let command = "setpriv --pdeathsig KILL ovs-vswitchd --disable-system --enable-dummy \
                       --pidfile --log-file </dev/null >/dev/null 2>&1 &";
        writeln!(self.lab.stdin.as_ref().unwrap(), "{command}").unwrap();
        wait_until(|| self.run("ovs-ofctl", &["show", "br0"]).is_ok());
        self.add_rules();
    }

    /// The files of its rings.
    pub fn rings(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap();
        let is_ring = |file: &PathBuf| {
            fs::read_link(file).is_ok_and(|it| it.to_string_lossy().contains("ovs-sketch-ring"))
        };
        files.map(|it| it.unwrap().path()).filter(is_ring).collect()
    }

    fn run(&self, tool: &str, args: &[&str]) -> Result<String, String> {
        let output = Command::new(Path::new(ROOT).join("target/ovs/utilities").join(tool))
            .env("OVS_RUNDIR", &self.scratch)
            .arg("--timeout=60")
            .args(args)
            .output()
            .unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() {
            Ok(text(output.stdout))
        } else {
            Err(text(output.stderr))
        }
    }

    /// Runs `ovs-vsctl` with these words.
    pub fn vsctl(&self, words: &str) -> String {
        self.run("ovs-vsctl", &split(words)).unwrap()
    }

    /// Runs `ovs-appctl` with these words, and gives its output or its error.
    pub fn appctl(&self, words: &str) -> Result<String, String> {
        self.run("ovs-appctl", &split(words))
    }

    /// Runs an `ovs-appctl` command with `--json`.
    pub fn json(&self, words: &str) -> Value {
        serde_json::from_str(&self.appctl(&format!("{words} --json")).unwrap()).unwrap()
    }

    /// Adds an OpenFlow rule.
    pub fn add_flow(&self, rule: &str) {
        self.run("ovs-ofctl", &["add-flow", "br0", rule]).unwrap();
    }

    /// Runs `ovs-ofctl` with these words, in OpenFlow 1.3.
    pub fn ofctl(&self, words: &str) -> String {
        let words = format!("-O OpenFlow13 {words}");
        self.run("ovs-ofctl", &split(&words)).unwrap()
    }

    /// One of OVS's coverage counters. A PMD adds to it about once a second.
    pub fn coverage(&self, name: &str) -> u64 {
        number_after(
            &self
                .appctl(&format!("coverage/read-counter {name}"))
                .unwrap(),
            "",
        )
    }

    /// Sets a monitor's options in the database.
    pub fn set_monitor(&self, name: &str, options: &str) {
        let setting = format!("other_config:sketch-{name}={options}");
        self.run("ovs-vsctl", &["set", "Open_vSwitch", ".", &setting])
            .unwrap();
    }

    /// Sets one of the `ovs-sketch-` keys, or removes it.
    pub fn set_setting(&self, name: &str, value: Option<&str>) {
        self.vsctl(&match value {
            Some(value) => format!("set Open_vSwitch . other_config:ovs-sketch-{name}={value}"),
            None => format!("remove Open_vSwitch . other_config ovs-sketch-{name}"),
        });
    }

    /// The ids of its threads that have this name.
    pub fn threads(&self, name: &str) -> Vec<u32> {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap();
        let id = |task: fs::DirEntry| {
            let is_named = fs::read_to_string(task.path().join("comm")).ok()?.trim() == name;
            task.file_name().to_str()?.parse().ok().filter(|_| is_named)
        };
        tasks.flatten().filter_map(id).collect()
    }

    /// The processor time that its threads of this name have used, in seconds.
    pub fn cpu_seconds(&self, name: &str) -> f64 {
        let read =
            |id| fs::read_to_string(format!("/proc/{}/task/{id}/schedstat", self.pid())).ok();
        let all = self.threads(name).into_iter().filter_map(read);
        all.map(|stat| number_after(&stat, "") as f64 / 1e9).sum()
    }

    /// Removes a monitor from the database.
    pub fn remove_monitor(&self, name: &str) {
        self.vsctl(&format!("remove Open_vSwitch . other_config sketch-{name}"));
    }

    /// A monitor's part of `sketch/show`.
    pub fn status(&self, name: &str) -> Value {
        self.json(&format!("sketch/show --monitor {name}"))["monitors"][0].take()
    }

    /// Adds a DPDK port that receives a capture's stored bytes, once or for ever.
    pub fn replay(&self, port: &str, capture: &Path, for_ever: bool) {
        let (capture, for_ever) = (capture.display(), u8::from(for_ever));
        self.vsctl(&format!(
            "add-port br0 {port} -- set Interface {port} type=dpdk \
             options:dpdk-devargs=net_pcap_{port},rx_pcap={capture},infinite_rx={for_ever}"
        ));
        assert_eq!(
            self.vsctl(&format!("get Interface {port} error")).trim(),
            "[]"
        );
    }

    /// Loops a workload on the port `source`.
    pub fn replay_for_ever(&self, workload: &Workload) {
        let capture = self.scratch.join("source.pcap");
        workload.write(&capture, usize::MAX);
        self.replay("source", &capture, true);
    }

    /// A port's receive counters: packets and bytes.
    pub fn received(&self, port: &str) -> (u64, u64) {
        let ports = self.run("ovs-ofctl", &["dump-ports", "br0", port]).unwrap();
        let (_, receive) = ports.split_once("rx ").unwrap();
        (
            number_after(receive, "pkts="),
            number_after(receive, "bytes="),
        )
    }

    /// Takes a DPDK port down.
    pub fn stop_receiving(&self, port: &str) {
        self.appctl(&format!("netdev-dpdk/set-admin-state {port} down"))
            .unwrap();
    }

    /// Stops a port's traffic, and returns the packets and bytes that it received in all.
    pub fn final_counters(&self, port: &str) -> [u64; 2] {
        self.stop_receiving(port);
        let mut counters = (0, 0);
        wait_until(|| std::mem::replace(&mut counters, self.received(port)) == counters);
        counters.into()
    }

    /// The packets that a port has sent.
    pub fn sent(&self, port: &str) -> u64 {
        number_after(
            &self.run("ovs-ofctl", &["dump-ports", "br0", port]).unwrap(),
            "tx pkts=",
        )
    }

    /// What ovs-vswitchd has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.scratch.join("ovs-vswitchd.log")).unwrap()
    }

    /// The bytes of memory that ovs-vswitchd has resident.
    pub fn resident_memory(&self) -> u64 {
        memory_of(self.pid(), "VmRSS:")
    }

    /// Lets ovs-vswitchd have only this many bytes of addresses more than it has now.
    pub fn cap_memory(&self, more: u64) {
        let cap = format!("--as={}", memory_of(self.pid(), "VmSize:") + more);
        let mut prlimit = Command::new("prlimit");
        prlimit.args(["--pid", &self.pid(), &cap]);
        assert!(prlimit.status().unwrap().success());
    }

    /// Sends ovs-vswitchd a signal, such as `STOP` or `CONT`.
    pub fn signal(&self, name: &str) {
        signal(name, &self.pid());
    }

    fn pid(&self) -> String {
        let pid = fs::read_to_string(self.scratch.join("ovs-vswitchd.pid")).unwrap();
        pid.trim().to_owned()
    }
}

impl Drop for Switch {
    fn drop(&mut self) {
        // Waiting closes the script's input, which ends it.
        self.lab.wait().unwrap();
    }
}

/// Whether the process with this folder in `/proc` is gone, or only waits for its parent.
pub(crate) fn has_ended(process: &Path) -> bool {
    fs::read_to_string(process.join("stat")).map_or(true, |it| it.contains(") Z "))
}

pub(crate) fn signal(name: &str, pid: &str) {
    let kill = ["-c", "kill -s \"$0\" \"$1\"", name, pid];
    assert!(Command::new("sh").args(kill).status().unwrap().success());
}

fn split(words: &str) -> Vec<&str> {
    words.split_whitespace().collect()
}

/// The whole number that follows the first `label` in `text`.
pub fn number_after(text: &str, label: &str) -> u64 {
    let (_, rest) = text
        .split_once(label)
        .unwrap_or_else(|| panic!("no {label:?} in {text}"));
    let digits = rest
        .trim_start()
        .split(|c: char| !c.is_ascii_digit())
        .next();
    digits.unwrap().parse().unwrap()
}

/// Waits for something that the switch does in its own time.
#[track_caller]
pub fn wait_until(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(90);
    while !condition() {
        assert!(Instant::now() < deadline, "it did not happen in 90 seconds");
        sleep(Duration::from_millis(20));
    }
}

/// One of the sizes in a process's status, in bytes.
pub(crate) fn memory_of(pid: impl std::fmt::Display, label: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    1024 * number_after(&status, label)
}
