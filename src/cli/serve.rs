//! `serve`: the web page, alerts and exports for any source.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use clap::Args;

use super::asker::Asker;
use super::outputs::{OutputArgs, Outputs, follow};
use super::{SourceArgs, service, source, store};
use crate::query::QueryArgs;
use crate::snapshot::Snapshot;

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
    let asker = Asker::new(sources, name)?;
    let has_a_store = asker.sources.sources.iter().any(|it| store::is_store(it));
    if has_a_store && asker.store().is_none() && args.needs_every_epoch() {
        return Err("--alerts and --ipfix follow one store from now on; for the past, record it to a file first".to_owned());
    }
    asker.monitors()?;
    let (stopping, outputs) = (service::stopping()?, Outputs::start(&args, asker.clone())?);
    match (outputs, asker.store()) {
        (Some(outputs), Some(store)) => follow(store, &asker, &outputs, &stopping),
        (Some(outputs), None) if !has_a_store => {
            replay(&asker, args.needs_every_epoch(), |epoch| {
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

/// Calls `each` with the epochs of files, monitor by monitor, for as long as it says to go on.
fn replay(asker: &Asker, in_epochs: bool, each: impl Fn(Snapshot) -> bool) -> Result<(), String> {
    let mut sources = asker.sources.clone();
    sources.manner.in_epochs = in_epochs;
    let names = asker.monitors()?.into_iter().map(|it| it.name);
    for name in names.filter(|name| asker.monitor.as_ref().is_none_or(|it| it == name)) {
        // A store is recorded newest first.
        let (mut open, mut backwards) = (None::<Snapshot>, Vec::new());
        let args = QueryArgs {
            monitor: Some(name),
            ..QueryArgs::default()
        };
        source::read_all(&sources, &args, None, |snapshot| {
            let epoch = snapshot.header.identity.epoch;
            match open.take_if(|it| it.header.identity.epoch != epoch) {
                Some(ended) if ended.header.identity.epoch > epoch => {
                    backwards.push(ended.encode())
                }
                Some(ended) => each(ended).then_some(()).ok_or("stopped")?,
                None => {}
            }
            Ok(snapshot.merge_into(&mut open)?)
        })?;
        let rest = backwards
            .iter()
            .rev()
            .filter_map(|it| Snapshot::decode(it).ok());
        open.into_iter()
            .chain(rest)
            .all(&each)
            .then_some(())
            .ok_or("stopped")?;
    }
    Ok(())
}
