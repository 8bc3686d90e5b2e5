//! Counts a host's destination ports, in all and over the last ten seconds, as a scan comes and goes.

use ovs_sketch::sketch::{DistinctCount, DistinctWindow, Error};

fn main() -> Result<(), Error> {
    let mut ever = DistinctCount::new(1000, 0)?;
    let mut lately = DistinctWindow::new(1000, 10_000, 0.1, 0)?;
    for ms in 0..60_000u64 {
        let port = if (20_000..30_000).contains(&ms) {
            ms
        } else {
            ms % 3
        };
        ever.add(&port);
        lately.add_at(ms, &port)?;
        if ms % 10_000 == 9999 {
            let [ever, lately] = [ever.estimate(), lately.estimate_at(ms)?].map(|it| it.estimate);
            println!(
                "after {} s: {ever} ports, {lately} of them lately",
                (ms + 1) / 1000
            );
        }
    }
    Ok(())
}
