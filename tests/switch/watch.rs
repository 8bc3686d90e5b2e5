//! The terminal view of the local switch.

use lab::terminal::Terminal;
use lab::{Switch, Workload};

use super::daemon::store;
use super::turn;

#[test]
fn watch_shows_rates_and_threads_and_follows_a_daemons_monitor() {
    let (workload, _turn) = (Workload::zipf(20_000, 50, 1), turn());
    let (switch, largest) = (Switch::start(), workload.flows[0].0);
    switch.set_monitor("a", "--epoch 200ms");
    switch.set_monitor("b", "--epoch 200ms --mode daemon --key dst");
    let store = store(&switch);
    let _daemon = store.attach(&switch, "--host me");
    switch.replay_for_ever(&workload);
    let setting = format!("OVS_RUNDIR={}", switch.run_directory().display());
    let terminal = Terminal::run(&[
        &setting,
        "LC_ALL=C.UTF-8",
        store.program,
        "watch",
        "--by",
        "packets",
        "--interval",
        "200ms",
    ]);
    let first_row = format!("> {}", largest.src);
    let screen = terminal.press("", |it| {
        it.contains(&first_row) && it.contains("[##########] 100%") && it.contains('█')
    });
    println!("{screen}");
    assert!(screen.starts_with("a | flows by packets") && screen.contains("\npmd 1 "));
    terminal.press("p", |it| {
        it.contains("| thread 1") && it.contains(&first_row)
    });
    terminal.press("p", |it| {
        it.contains("| thread main") && it.contains("No flows")
    });
    terminal.press("p m", |it| {
        it.starts_with("b | flows") && it.contains(&format!("> {}", largest.dst))
    });
    terminal.press("k", |it| it.contains("needs src in its --key"));
    switch.crash();
    terminal.press("", |it| it.contains("cannot reach the switch"));
    terminal.press("q", |it| it.contains("ended with 0"));
}
