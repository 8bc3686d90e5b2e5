//! Finds the largest flow of three switches, in all and over an exact window. Every packet passes two.

use ovs_sketch::sketch::{Error, NetworkWide, NetworkWideWindow, Sample};

const PACKETS: u64 = 900_000;

fn watch(switch: u64) -> Result<[Sample<u64>; 2], Error> {
    let mut ever = NetworkWide::new(2000, 0)?;
    let mut lately = NetworkWideWindow::new(2000, 100_000, 8, 0)?;
    for packet in (0..PACKETS).filter(|packet| packet % 3 != switch) {
        // Every fourth packet is of flow 0, and towards the end of flow 1.
        let flow = if packet % 4 == 0 {
            packet / 700_000
        } else {
            packet
        };
        ever.add(&packet, flow);
        lately.add_at(packet, &packet, flow)?;
    }
    Ok([ever.sample(), lately.sample_at(PACKETS - 1)?])
}

fn main() -> Result<(), Error> {
    let [mut ever, mut lately] = watch(0)?;
    for switch in 1..3 {
        let theirs = watch(switch)?;
        ever.merge(&theirs[0])?;
        lately.merge(&theirs[1])?;
    }
    println!("in all, of 175000: {:?}", ever.top(1));
    println!("lately, of 25000: {:?}", lately.top(1));
    Ok(())
}
