//! The `ovs-sketch` program.

fn main() -> std::process::ExitCode {
    ovs_sketch::cli::main()
}
