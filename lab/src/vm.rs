//! The VMs that `scripts/build-vm` built.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use crate::Switch;
use crate::switch::{ROOT, signal, wait_until};

/// A running guest. It is killed when dropped.
pub struct Vm {
    qemu: Child,
    console: PathBuf,
}

impl Vm {
    /// Boots the measurement VM on a new vhost-user port, and waits until its VNF listens.
    pub fn boot(switch: &Switch, port: &str) -> Self {
        let [socket, console] = ["vm.sock", "vm.log"].map(|it| switch.run_directory().join(it));
        let qemu = (switch.command("setpriv"))
            .args(["--pdeathsig", "KILL", &format!("{ROOT}/scripts/vm")])
            .arg(&socket)
            .stdin(Stdio::piped())
            .stdout(File::create(&console).unwrap())
            .spawn();
        switch.vsctl(&format!(
            "add-port br0 {port} -- set Interface {port} type=dpdkvhostuserclient options:vhost-server-path={}",
            socket.display()
        ));
        let mut vm = Self {
            qemu: qemu.unwrap(),
            console,
        };
        vm.wait_for(0, "listening on");
        vm
    }

    /// Boots a host with the kernel datapath, which has a copy of `data`.
    pub fn boot_host(data: &Path, console: &Path) -> Self {
        let qemu = Command::new("setpriv")
            .args(["--pdeathsig", "KILL", &format!("{ROOT}/scripts/kernel-vm")])
            .arg(data)
            .stdin(Stdio::piped())
            .stdout(File::create(console).unwrap())
            .spawn();
        let mut vm = Self {
            qemu: qemu.unwrap(),
            console: console.to_owned(),
        };
        vm.wait_for(0, "the switch is running\n");
        vm
    }

    /// Runs a command in the guest's shell, and returns all that it printed.
    pub fn run(&mut self, command: &str) -> String {
        let start = fs::read(&self.console).unwrap().len();
        writeln!(
            self.qemu.stdin.as_ref().unwrap(),
            "{command}; echo finished"
        )
        .unwrap();
        self.wait_for(start, "finished\n")
    }

    /// Sends QEMU a signal, such as `STOP` or `CONT`.
    pub fn signal(&self, name: &str) {
        signal(name, &self.qemu.id().to_string());
    }

    fn wait_for(&mut self, start: usize, end: &str) -> String {
        let mut text = String::new();
        wait_until(|| {
            text = String::from_utf8_lossy(&fs::read(&self.console).unwrap()[start..]).into();
            assert!(
                self.qemu.try_wait().unwrap().is_none(),
                "the guest has ended: {text}"
            );
            text.contains(end)
        });
        text.split_once(end).unwrap().0.to_owned()
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        self.qemu.kill().unwrap();
        self.qemu.wait().unwrap();
    }
}
