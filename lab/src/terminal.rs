//! A terminal of 80 by 24, in a tmux server of its own.

use std::process::Command;
use std::time::{Duration, Instant};

use tempfile::TempDir;

/// It closes when dropped.
pub struct Terminal(TempDir);

impl Terminal {
    /// Runs a command, whose first words may set variables, and then says how it ended.
    pub fn run(words: &[&str]) -> Self {
        let terminal = Self(tempfile::tempdir().unwrap());
        let script = "env \"$@\"; echo \"ended with $?\"; exec cat";
        terminal.tmux(
            &[
                &[
                    "new-session",
                    "-d",
                    "-x",
                    "80",
                    "-y",
                    "24",
                    "sh",
                    "-c",
                    script,
                    "sh",
                ],
                words,
            ]
            .concat(),
        );
        terminal
    }

    /// Runs a command of tmux, such as `send-keys`.
    pub fn tmux(&self, words: &[&str]) -> String {
        let mut tmux = Command::new("tmux");
        tmux.args(["-u", "-f", "/dev/null", "-S"])
            .arg(self.0.path().join("socket"));
        String::from_utf8(tmux.args(words).output().unwrap().stdout).unwrap()
    }

    /// Presses keys, waits until the screen is as `wanted`, and returns it.
    #[track_caller]
    pub fn press(&self, keys: &str, wanted: impl Fn(&str) -> bool) -> String {
        keys.split_whitespace()
            .for_each(|key| drop(self.tmux(&["send-keys", key])));
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            match self.tmux(&["capture-pane", "-p"]) {
                screen if wanted(&screen) => return screen,
                screen => assert!(Instant::now() < deadline, "after {keys:?}:\n{screen}"),
            }
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}
