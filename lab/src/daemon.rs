//! The daemon, the VNF and others that run until they are stopped, and their stores.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use serde_json::Value;

use crate::Switch;
use crate::switch::{has_ended, memory_of, signal, wait_until};

/// A running daemon. It is killed when dropped, and a failing test then prints the end of its log.
pub struct Daemon {
    process: Child,
    log: PathBuf,
}

/// The program, and the directory of a store.
pub struct Store {
    /// The `ovs-sketch` to run.
    pub program: &'static str,
    /// Where the snapshots are.
    pub path: PathBuf,
}

impl Store {
    /// One that goes when the switch does.
    pub fn beside(switch: &Switch, program: &'static str) -> Self {
        let path = switch.run_directory().join("the store");
        Self { program, path }
    }

    /// Starts a daemon that writes here, and waits until it has attached.
    pub fn attach(&self, switch: &Switch, options: &str) -> Daemon {
        wait_until(|| switch.json("sketch/show")["store"].is_null());
        let daemon = self.start(switch, &[], options);
        wait_until(|| switch.json("sketch/show")["store"].is_string());
        daemon
    }

    /// Starts a daemon through the command `wrapper`, if there is one.
    pub fn start(&self, switch: &Switch, wrapper: &[&str], options: &str) -> Daemon {
        let log = switch.run_directory().join("daemon.log");
        let process = Command::new("setpriv")
            .args(["--pdeathsig", "KILL"])
            .args(wrapper)
            .args([self.program, "daemon", "--store"])
            .arg(&self.path)
            .args(options.split_whitespace())
            .env("OVS_RUNDIR", switch.run_directory())
            .stderr(
                File::options()
                    .create(true)
                    .append(true)
                    .open(&log)
                    .unwrap(),
            )
            .spawn();
        Daemon {
            process: process.unwrap(),
            log,
        }
    }

    /// Starts a VNF that writes here, in the switch's namespace if one is given. Returns it once
    /// it listens, and where.
    pub fn vnf(&self, switch: Option<&Switch>, options: &str) -> (Daemon, String) {
        let mut words = vec![self.program, "vnf", "--store", self.path.to_str().unwrap()];
        words.extend(options.split_whitespace());
        let vnf = Daemon::start(switch, &words, &self.path.with_extension("log"));
        let place = vnf.wait_for("listening on ");
        (vnf, place)
    }

    /// The JSON answer to a query and its options, or the error.
    pub fn ask(&self, words: &str) -> Result<Value, String> {
        let mut command = Command::new(self.program);
        let output = command
            .args(words.split_whitespace())
            .arg(&self.path)
            .arg("--json")
            .output()
            .unwrap();
        serde_json::from_slice(&output.stdout)
            .map_err(|_| String::from_utf8_lossy(&output.stderr).into())
    }

    /// The bytes of its epochs and roll-ups, while a daemon may be deleting them.
    pub fn size(&self) -> u64 {
        let folders = [self.path.clone(), self.path.join("rollups")];
        let files = folders.into_iter().flat_map(fs::read_dir).flatten();
        files
            .filter_map(|it| Some(it.ok()?.metadata().ok()?.len()))
            .sum()
    }

    /// The snapshots' files, oldest first.
    pub fn files(&self) -> Vec<PathBuf> {
        let files = fs::read_dir(&self.path)
            .into_iter()
            .flatten()
            .map(|it| it.unwrap().path());
        let mut files: Vec<_> = files.filter(|it| it.extension().is_some()).collect();
        files.sort();
        files
    }
}

impl Daemon {
    /// Starts any program, in the switch's namespace if one is given. All its output goes to `log`.
    pub fn start(switch: Option<&Switch>, words: &[&str], log: &Path) -> Self {
        let mut command =
            switch.map_or_else(|| Command::new("setpriv"), |it| it.command("setpriv"));
        let output = File::create(log).unwrap();
        command.args(["--pdeathsig", "KILL"]).args(words);
        let process = command
            .stdout(output.try_clone().unwrap())
            .stderr(output)
            .spawn();
        Self {
            process: process.unwrap(),
            log: log.to_owned(),
        }
    }

    /// Waits until it has logged these words, and returns the rest of their line.
    pub fn wait_for(&self, words: &str) -> String {
        let rest = || {
            Some(
                self.log()
                    .split_once(words)?
                    .1
                    .split_once('\n')?
                    .0
                    .to_owned(),
            )
        };
        wait_until(|| {
            assert!(
                !has_ended(&self.proc()) || rest().is_some(),
                "{}",
                self.log()
            );
            rest().is_some()
        });
        rest().unwrap()
    }

    /// Sends a signal, such as `STOP` or `CONT`.
    pub fn signal(&self, name: &str) {
        signal(name, &self.process.id().to_string());
    }

    /// Waits for it to end by itself.
    pub fn wait(&mut self) -> ExitStatus {
        wait_until(|| self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap()
    }

    /// Stops it in good order.
    pub fn stop(mut self) {
        self.signal("TERM");
        assert!(self.wait().success(), "{}", self.log());
    }

    /// What it has said, and earlier daemons of its switch.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// The bytes of memory that it has resident.
    pub fn resident_memory(&self) -> u64 {
        memory_of(self.process.id(), "VmRSS:")
    }

    /// The most that it has had.
    pub fn peak_memory(&self) -> u64 {
        memory_of(self.process.id(), "VmHWM:")
    }

    /// The seconds for which all its threads have run.
    pub fn cpu_seconds(&self) -> f64 {
        let stat = fs::read_to_string(self.proc().join("stat")).unwrap();
        let fields = stat.rsplit_once(") ").unwrap().1.split(' ');
        fields
            .skip(11)
            .take(2)
            .map(|it| it.parse::<f64>().unwrap() / 100.0)
            .sum()
    }

    /// Its folder in `/proc`.
    pub fn proc(&self) -> PathBuf {
        Path::new("/proc").join(self.process.id().to_string())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
        if std::thread::panicking() {
            // The log goes with its folder, and may be all that tells why the test failed.
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            let lines = Vec::from_iter(log.lines());
            let last = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("{} ends with:\n{last}", self.log.display());
        }
    }
}
