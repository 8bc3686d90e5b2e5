//! Generates the C header. A test fails when the committed one differs from it.

use std::env;
use std::error::Error;
use std::path::Path;

const UPDATE: &str = "OVS_SKETCH_UPDATE_HEADER";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src/ffi");
    println!("cargo::rerun-if-changed=cbindgen.toml");
    println!("cargo::rerun-if-env-changed={UPDATE}");
    let header = cbindgen::Builder::new()
        .with_config(cbindgen::Config::from_file("cbindgen.toml")?)
        .with_src("src/ffi/mod.rs")
        .generate()?;
    header.write_to_file(Path::new(&env::var("OUT_DIR")?).join("ovs_sketch.h"));
    // A build may not change its sources unless it is asked to.
    if env::var_os(UPDATE).is_some() {
        header.write_to_file("include/ovs_sketch.h");
    }
    Ok(())
}
