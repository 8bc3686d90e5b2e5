//! A VM with Debian's kernel datapath and unpatched OVS. `vm/kernel-init` describes its shell.

use std::fs;
use std::path::Path;

use serde_json::Value;
use tempfile::TempDir;

use crate::switch::{number_after, wait_until};
use crate::vm::Vm;

/// A running guest.
pub struct KernelHost {
    vm: Vm,
    _scratch: TempDir,
}

impl KernelHost {
    /// Boots it with the files that `write` puts into the folder that it is given.
    pub fn boot(write: impl FnOnce(&Path)) -> Self {
        let scratch = TempDir::new().unwrap();
        let data = scratch.path().join("data");
        fs::create_dir(&data).unwrap();
        write(&data);
        Self {
            vm: Vm::boot_host(&data, &scratch.path().join("console")),
            _scratch: scratch,
        }
    }

    /// Runs commands, and returns their output or, if the last one fails, their error.
    pub fn try_run(&mut self, commands: &str) -> Result<String, String> {
        let commands = Vec::from_iter(commands.lines().map(str::trim)).join(" ");
        let text = self.vm.run(&format!("{{ {commands}; }} >/tmp/output 2>&1; status=$?; cat /tmp/output; echo \"status $status\""));
        let (output, status) = text.rsplit_once("status ").unwrap();
        match status.trim() {
            "0" => Ok(output.to_owned()),
            _ => Err(output.to_owned()),
        }
    }

    /// The same for commands that must succeed.
    #[track_caller]
    pub fn run(&mut self, commands: &str) -> String {
        match self.try_run(commands) {
            Ok(output) => output,
            Err(error) => panic!(
                "{commands}: {error}{:?}",
                self.try_run("cat /tmp/daemon.log")
            ),
        }
    }

    /// Starts the daemon, whose process id is then `$daemon`, and waits until it answers.
    pub fn start_daemon(&mut self) {
        self.run("ovs-sketch daemon --kernel --store /store 2>>/tmp/daemon.log & daemon=$!");
        wait_until(|| self.try_run("ovs-appctl -t ovs-sketch version").is_ok());
    }

    /// The JSON answer to a `sketch/` command.
    #[track_caller]
    pub fn json(&mut self, words: &str) -> Value {
        let text = self.run(&format!("ovs-appctl -t ovs-sketch sketch/{words} --json"));
        serde_json::from_str(&text).unwrap()
    }

    /// Sets a monitor's options, and waits until the daemon has taken or refused them.
    pub fn set_monitor(&mut self, name: &str, options: &str) {
        self.run(&format!(
            "ovs-vsctl set Open_vSwitch . other_config:sketch-{name}='\"{options}\"'"
        ));
        let show = format!("ovs-appctl -t ovs-sketch sketch/show --monitor {name}");
        wait_until(|| self.try_run(&show).is_ok());
    }

    /// Waits until exactly these ports are counted.
    #[track_caller]
    pub fn await_ports(&mut self, names: &str) {
        let mut wanted = Vec::from_iter(names.split_whitespace());
        wanted.sort_unstable();
        let mut last = Value::Null;
        wait_until(|| {
            let kernel = self.json("show")["kernel"].take();
            let mut causes = kernel["uncounted_ports"].as_object().unwrap().values();
            assert!(
                causes.all(|it| it.as_str().unwrap().contains("qdisc is being replaced")),
                "{kernel}"
            );
            if kernel["ports"] != std::mem::replace(&mut last, kernel["ports"].clone()) {
                println!("{last}");
            }
            kernel["ports"] == Value::from(&wanted[..])
        });
    }

    /// A port's receive counters, as OVS gives them: packets and bytes.
    pub fn received(&mut self, bridge: &str, port: &str) -> [u64; 2] {
        let ports = self.run(&format!("ovs-ofctl dump-ports {bridge} {port}"));
        let (_, receive) = ports.split_once("rx ").unwrap();
        ["pkts=", "bytes="].map(|label| number_after(receive, label))
    }
}
