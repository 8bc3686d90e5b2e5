//! Compares the cache's forms and decays, where a scan keeps pushing out 800 popular keys.

use ovs_sketch::sketch::{Error, Lrfu};

const REQUESTS: u32 = 300_000;

fn main() -> Result<(), Error> {
    for decay in [0.5, 0.999_99] {
        let forms = [
            ("worst-case", Lrfu::new(1000, 0.25, decay)?),
            ("amortised", Lrfu::amortized(1000, 0.25, decay)?),
        ];
        for (form, mut cache) in forms {
            let mut hits = 0;
            for request in 0..REQUESTS {
                let key = if request % 2 == 0 {
                    (request.wrapping_mul(2_654_435_761) >> 8) % 800
                } else {
                    800 + request
                };
                match cache.get(&key) {
                    Some(_) => hits += 1,
                    None => cache.insert(key, key.to_string()),
                }
            }
            println!("decay {decay}, {form}: {}% hit", hits * 100 / REQUESTS);
        }
    }
    Ok(())
}
