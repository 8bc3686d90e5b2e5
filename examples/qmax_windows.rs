//! Follows the longest delay over a window of packets, and under decay.

use ovs_sketch::sketch::{DecayedQMax, Error, WindowForm, WindowQMax};

fn main() -> Result<(), Error> {
    let mut window = WindowQMax::new(1, 100_000, 0.01, WindowForm::FastUpdate(3))?;
    let mut decayed = DecayedQMax::new(1, 50_000.0)?;
    for packet in 0..400_000u64 {
        let delay = if packet == 120_000 {
            80.0
        } else {
            1.0 + (packet % 97) as f64 / 10.0
        };
        window.add(packet, delay)?;
        decayed.add_at(packet, packet, delay)?;
        if packet % 100_000 == 99_999 {
            println!(
                "in the window {:.1?}, decayed {:.1?}",
                window.largest(),
                decayed.largest_at(packet)?
            );
        }
    }
    Ok(())
}
