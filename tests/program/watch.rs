//! The terminal view of files and stores.

use lab::terminal::Terminal;

use super::fleet::lately;
use super::small;

const PROGRAM: &str = env!("CARGO_BIN_EXE_ovs-sketch");

#[test]
fn keys_rank_and_drill_down_in_80_by_24_without_colour() {
    let scratch = small();
    let terminal = Terminal::run(&[
        "LC_ALL=C",
        PROGRAM,
        "watch",
        scratch.path("small.pcap").to_str().unwrap(),
    ]);
    let screen = terminal.press("", |it| {
        it.contains("q quit") && it.contains("exactly 9.60 kbit/s")
    });
    println!("{screen}");
    assert!(
        screen.is_ascii() && screen.contains("> 10.0.0.1") && screen.contains("2001:db8:1::2 udp")
    );
    let styled = terminal.tmux(&["capture-pane", "-p", "-e"]);
    let mut styles = styled
        .split("\x1b[")
        .skip(1)
        .flat_map(|it| it.split_once('m').unwrap().0.split(';'));
    assert!(
        styles.all(|it| ["", "0", "1", "7", "22", "27", "39", "49"].contains(&it)),
        "{styled:?}"
    );

    terminal.press("b", |it| {
        it.contains("flows by packets") && it.contains("> 10.0.0.2")
    });
    terminal.press("k k", |it| {
        it.contains("dst by packets") && it.contains("> 10.0.1.1")
    });
    let screen = terminal.press("Enter", |it| {
        it.contains("flows by packets | dst=10.0.1.1") && it.contains("> 10.0.0.2")
    });
    assert!(screen.contains("10.0.0.1") && !screen.contains("2001"));
    terminal.press("Down s", |it| {
        it.contains("dst=10.0.1.1,src=10.0.0.1") && it.contains("> 10.0.0.1")
    });
    terminal.press("Left Left", |it| {
        it.starts_with("capture | dst by packets\n") && it.contains("2001")
    });
    terminal.press("?", |it| it.contains("all flows from its source"));
    terminal.tmux(&["resize-window", "-x", "9", "-y", "3"]);
    terminal.press("x", |it| it.starts_with("capture |\n"));
    terminal.tmux(&["resize-window", "-x", "80", "-y", "24"]);
    terminal.press("q", |it| it.contains("ended with 0"));
    scratch.assert_fails("watch small.pcap", "needs a terminal");
}

#[test]
fn a_store_shows_its_newest_epoch_and_its_missing_hosts() {
    let (scratch, now) = (small(), lately());
    let (snapshot, store) = (scratch.recorded("small.pcap"), scratch.path("store"));
    ["a", "b"]
        .into_iter()
        .for_each(|host| drop(snapshot.on(host, now).share(&store)));
    let terminal = Terminal::run(&[
        PROGRAM,
        "watch",
        store.to_str().unwrap(),
        "--interval",
        "100ms",
    ]);
    terminal.press("", |it| {
        it.contains("2 hosts") && it.contains("48.0 kbit/s")
    });
    snapshot.on("a", now + 1).share(&store);
    terminal.press("", |it| {
        it.contains("Missing hosts (1): b") && it.contains("24.0 kbit/s")
    });
    terminal.press("C-c", |it| it.contains("ended with 0"));
    let nowhere = Terminal::run(&[&format!("OVS_RUNDIR={}", store.display()), PROGRAM, "watch"]);
    nowhere.press("", |it| {
        it.contains("cannot reach the switch") && it.contains("ended with 1")
    });
}
