//! `serve`: the web page, alerts and exports for any source.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clap::Args;

use crate::service::follow::follow;
use crate::service::outputs::{OutputArgs, Outputs};
use crate::service::replay::{ReplayOptions, replay};
use crate::source::query_runner::QueryRunner;
use crate::source::{SourceArgs, is_store};
use crate::sys::process;

#[derive(Args)]
pub(super) struct ServeArgs {
    /// Only this monitor, unless a request names another; or the name that captures get
    #[arg(long = "monitor", value_name = "NAME")]
    name: Option<String>,

    #[command(flatten)]
    sources: SourceArgs,

    #[command(flatten)]
    outputs: OutputArgs,
}

pub(super) fn run(
    ServeArgs {
        name,
        mut sources,
        outputs: args,
    }: ServeArgs,
) -> Result<(), String> {
    if !args.listens() && !args.needs_every_epoch() {
        return Err("say what to serve: --listen, --alerts or --ipfix".to_owned());
    }
    sources.take_bare_match()?;
    let runner = QueryRunner::new(sources, name)?;
    let has_a_store = runner.sources.sources.iter().any(|path| is_store(path));
    if has_a_store && runner.store().is_none() && args.needs_every_epoch() {
        return Err("--alerts and --ipfix follow one store from now on; for the past, record it to a file first".to_owned());
    }
    let are_captures = runner
        .monitors()?
        .iter()
        .all(|monitor| monitor.options.is_none())
        && !has_a_store;
    if !are_captures && runner.sources.selection.filter.is_some() {
        return Err(
            "serve takes --filter only for captures; rules and requests have their own".to_owned(),
        );
    }
    let (stopping, outputs) = (process::stopping()?, Outputs::start(&args, runner.clone())?);
    match (outputs, runner.store()) {
        (Some(outputs), Some(store)) => follow(store, &runner, &outputs, &stopping),
        (Some(outputs), None) if !has_a_store => {
            let options = ReplayOptions {
                in_epochs: args.needs_every_epoch(),
                are_captures,
            };
            replay(&runner, options, |epoch| {
                outputs.give(epoch);
                !stopping.load(Relaxed)
            })?;
        }
        _ => {}
    }
    while args.listens() && !stopping.load(Relaxed) {
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}
