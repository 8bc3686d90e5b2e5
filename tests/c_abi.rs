//! The header, and a C program built against it and the static library that the switch links.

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
    let generated = include_str!(concat!(env!("OUT_DIR"), "/ovs_sketch.h"));
    let current = generated == include_str!("../include/ovs_sketch.h");
    assert!(current, "run: OVS_SKETCH_UPDATE_HEADER=1 cargo build");
}

#[test]
fn a_c_program_is_clean_under_valgrind() {
    let build = "build --quiet --release --lib --no-default-features --target-dir target";
    run(Command::new(env!("CARGO")).args(build.split(' ')));
    let scratch = tempfile::tempdir().unwrap();
    let program = scratch.path().join("abi");
    let compile = "-std=c11 -Wall -Wextra -Wpedantic -Werror -g -Iinclude tests/c/abi.c \
                   target/release/libovs_sketch.a -lm -lpthread -ldl -o";
    run(Command::new("cc")
        .args(compile.split_whitespace())
        .arg(&program));
    let checks =
        "--quiet --error-exitcode=9 --leak-check=full --errors-for-leak-kinds=definite,possible";
    run(Command::new("valgrind")
        .args(checks.split(' '))
        .arg(&program));
}
