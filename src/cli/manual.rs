//! `completions` and `man-pages`, both made from the options' own help.

use std::path::PathBuf;

use clap::{Args, Command};
use clap_complete::Shell;

#[derive(Args)]
pub(super) struct CompletionsArgs {
    /// The shell
    shell: Shell,
}

#[derive(Args)]
pub(super) struct ManArgs {
    /// Where they go
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub(super) fn completions(mut program: Command, args: &CompletionsArgs) -> String {
    let (name, mut script) = (program.get_name().to_owned(), Vec::new());
    clap_complete::generate(args.shell, &mut program, name, &mut script);
    String::from_utf8_lossy(&script).into_owned()
}

pub(super) fn write_pages(program: Command, ManArgs { directory }: &ManArgs) -> Result<(), String> {
    std::fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(program, directory))
        .map_err(|error| format!("cannot write to {}: {error}", directory.display()))
}
