//! The header, and a C program built against it and the static library that the switch links.

use std::fs;
use std::path::Path;
use std::process::Command;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

#[track_caller]
fn run(command: &mut Command) {
    let output = command.current_dir(ROOT).output().unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
fn the_committed_header_is_current() {
    let root = Path::new(ROOT);
    let header = cbindgen::Builder::new()
        .with_config(cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap())
        .with_src(root.join("src/ffi/mod.rs"))
        .generate()
        .unwrap();
    let (committed, mut generated) = (root.join("include/ovs_sketch.h"), Vec::new());
    header.write(&mut generated);
    if std::env::var_os("OVS_SKETCH_UPDATE_HEADER").is_some() {
        fs::write(&committed, &generated).unwrap();
    }
    let current = generated == fs::read(committed).unwrap();
    assert!(
        current,
        "run: OVS_SKETCH_UPDATE_HEADER=1 cargo test --test c_abi header"
    );
}

#[test]
fn a_c_program_is_clean_under_valgrind() {
    let build = "build --quiet --profile switch --lib --no-default-features --target-dir target";
    run(Command::new(env!("CARGO")).args(build.split(' ')));
    let scratch = tempfile::tempdir().unwrap();
    let program = scratch.path().join("abi");
    let compile = "-std=c11 -Wall -Wextra -Wpedantic -Werror -g -Iinclude tests/c/abi.c \
                   target/switch/libovs_sketch.a -lm -lpthread -ldl -o";
    run(Command::new("cc")
        .args(compile.split_whitespace())
        .arg(&program));
    let checks =
        "--quiet --error-exitcode=9 --leak-check=full --errors-for-leak-kinds=definite,possible";
    run(Command::new("valgrind")
        .args(checks.split(' '))
        .arg(&program));
}
