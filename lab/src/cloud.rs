//! A real two-host OVN on the patched switch, started by `scripts/cloud-lab`.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::daemon::Daemon;
use crate::switch::ROOT;

/// It stops when dropped.
pub struct Cloud {
    lab: Child,
    folder: PathBuf,
    path: String,
}

impl Cloud {
    /// Starts it with the VMs that `scripts/cloud-lab --help` lists.
    pub fn start() -> Self {
        let mut lab = Command::new(format!("{ROOT}/scripts/cloud-lab"))
            .args(["sh", "-c", "echo \"$CLOUD\"; echo \"$PATH\"; exec sh"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(lab.stdout.take().unwrap()).lines();
        let mut line = || {
            lines
                .next()
                .expect("scripts/cloud-lab failed, and said why")
                .unwrap()
        };
        let (folder, path) = (line().into(), line());
        Self { lab, folder, path }
    }

    /// It has a folder for each host, and goes when the cloud does.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        command
            .env("CLOUD", &self.folder)
            .env("PATH", &self.path)
            .current_dir(&self.folder);
        command
    }

    /// Runs shell commands, with those of `scripts/cloud.sh`, and gives their output.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let script = format!("source \"$0\"; {script}");
        let output = (self.command("bash").args(["-euc", &script]))
            .arg(format!("{ROOT}/scripts/cloud.sh"))
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{script}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    /// The same for a command that takes `--json`.
    #[track_caller]
    pub fn json(&self, command: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{command} --json"))).unwrap()
    }

    /// Starts a daemon for a host, which stores in the folder `store`.
    pub fn daemon(&self, program: &str, host: &str, options: &[&str]) -> Daemon {
        let run_directory = format!("OVS_RUNDIR={}", self.folder.join(host).display());
        let store = self.folder.join("store");
        let words = [
            "env",
            &run_directory,
            program,
            "daemon",
            "--host",
            host,
            "--store",
            store.to_str().unwrap(),
        ];
        Daemon::start(
            None,
            &[&words, options].concat(),
            &self.folder.join(host).join("daemon.log"),
        )
    }
}

impl Drop for Cloud {
    fn drop(&mut self) {
        drop(self.lab.stdin.take());
        self.lab.wait().unwrap();
    }
}
