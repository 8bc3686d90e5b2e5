//! Sources that are asked again and again, by the web page and the terminal view.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::{Args, Command};
use serde::Serialize;
use tempfile::NamedTempFile;

use super::answer::{self, AnswerArgs};
use super::args::ReadOptions;
use super::cache::Cache;
use super::error::SourceError;
use super::{SourceArgs, file, kinds, read};
use crate::monitor::{Selection, one_line, parse_command, sketch_names};
use crate::packet::{Filter, Point};
use crate::query::{Answer, Query, QueryArgs};
use crate::snapshot::kinds::Kind;
use crate::snapshot::{Header, MAGIC, Seed, Snapshot};
use crate::store::info::StoreInfo;
use crate::store::nats::{NatsArgs, is_url};
use crate::store::period::Period;
use crate::store::{self, HostArgs, StoreError, StoreReader};

pub(crate) const MAX_QUERY: Duration = Duration::from_secs(30);

// All that a question may choose. None of it names a file or a server.
#[derive(Args)]
struct Request {
    #[arg(value_name = "MATCH", conflicts_with = "filter")]
    flow: Option<Filter>,

    #[command(flatten)]
    selection: Selection,

    #[command(flatten)]
    period: Period,

    #[command(flatten)]
    hosts: HostArgs,

    #[arg(long, value_parser = sketch_names(), value_delimiter = ',')]
    sketch: Vec<&'static Kind>,

    #[command(flatten)]
    options: AnswerArgs,
}

#[derive(Serialize)]
pub(crate) struct MonitorInfo {
    pub name: String,
    /// Absent for captures, which are counted as each question needs.
    pub options: Option<String>,
    pub at: Point,
}

#[derive(Clone)]
pub(crate) struct QueryRunner {
    pub sources: SourceArgs,
    pub monitor: Option<String>,
    /// Copies of the sources that can be read only once, such as pipes.
    _copies: Arc<[NamedTempFile]>,
}

impl QueryRunner {
    pub fn new(mut sources: SourceArgs, monitor: Option<String>) -> Result<Self, String> {
        if sources.live.first_name().is_some() {
            return Err(
                "an interface needs a store first: ovs-sketch vnf --interface NAME --store DIR"
                    .to_owned(),
            );
        }
        sources.cache = Arc::new(Cache::for_many_queries());
        let mut copies = Vec::new();
        for path in sources
            .sources
            .iter_mut()
            .filter(|path| !is_url(path) && !path.is_dir() && !path.is_file())
        {
            let copy = || {
                let mut file = NamedTempFile::new()?;
                match file::is_standard_input(path) {
                    true => io::copy(&mut io::stdin(), &mut file)?,
                    false => io::copy(&mut File::open(&*path)?, &mut file)?,
                };
                Ok::<_, io::Error>(file)
            };
            let file = copy().map_err(|error| format!("{}: {error}", path.display()))?;
            *path = file.path().to_owned();
            copies.push(file);
        }
        Ok(Self {
            sources,
            monitor,
            _copies: copies.into(),
        })
    }

    /// A runner for a whole store, or for one host in it.
    pub fn of_store(store: &Path, nats: &NatsArgs, host: Option<&str>, seed: Option<Seed>) -> Self {
        let mut sources = SourceArgs {
            sources: vec![store.to_owned()],
            hosts: HostArgs::only(host),
            nats: nats.clone(),
            cache: Arc::new(Cache::for_many_queries()),
            ..SourceArgs::default()
        };
        sources.monitor.seed = seed;
        Self {
            sources,
            monitor: None,
            _copies: Arc::default(),
        }
    }

    /// The store, if it is the only source and no period is given, so that answers change as it grows.
    pub fn store(&self) -> Option<&Path> {
        match &self.sources.sources[..] {
            [only] if kinds::is_store(only) && !self.sources.period.is_given() => Some(only),
            _ => None,
        }
    }

    /// `words` are query options. They replace the runner's own, except that a filter narrows the runner's.
    pub fn ask(&self, query: &Query, words: &[String]) -> Result<(Answer, QueryArgs), SourceError> {
        let command = Command::new(query.name()).disable_help_flag(true);
        let command = query.with_defaults(Request::augment_args(command));
        let mut request: Request =
            parse_command(command, words).map_err(|error| one_line(&error))?;
        let mut sources = self.sources.clone();
        let (selection, requested) = (&mut sources.selection, request.selection);
        selection.key = requested.key.or(selection.key);
        selection.distinct = requested.distinct.or(selection.distinct);
        selection.filter = match (selection.filter.take(), requested.filter.or(request.flow)) {
            (Some(own), Some(requested)) => Some(own.and(&requested)?),
            (own, requested) => own.or(requested),
        };
        sources.period = request.period.or(sources.period);
        if request.hosts.is_given() {
            sources.hosts = request.hosts;
        }
        if !request.sketch.is_empty() {
            sources.monitor.sketch = request.sketch;
        }
        (sources.read_options.quiet, sources.read_options.deadline) =
            (true, Some(Instant::now() + MAX_QUERY));
        let monitor = &mut request.options.query.monitor;
        *monitor = monitor.take().or(self.monitor.clone());
        let (mut answer, warnings) = answer::answer(query, sources, &request.options)?;
        answer.body.notes.extend(warnings);
        Ok((answer, request.options.query))
    }

    /// The reader of the only source, if that is a store.
    fn store_reader(&self) -> Result<Option<Box<dyn StoreReader>>, StoreError> {
        match &self.sources.sources[..] {
            [only] if kinds::is_store(only) => store::open_reader(only, &self.sources.nats),
            _ => Ok(None),
        }
    }

    pub fn info(&self) -> Result<StoreInfo, SourceError> {
        let reader = self.store_reader()?.ok_or("the source is not a store")?;
        Ok(StoreInfo::of(&*reader, &self.sources.cache.facts)?)
    }

    /// The events of alerts in the store, if the source is one.
    pub fn alerts(&self) -> Result<Vec<String>, SourceError> {
        Ok(self
            .store_reader()?
            .map_or(Ok(Vec::new()), |reader| reader.alerts())?)
    }

    pub fn monitors(&self) -> Result<Vec<MonitorInfo>, SourceError> {
        let mut monitors = BTreeMap::new();
        let mut note = |header: Header| {
            monitors.insert(
                header.identity.monitor,
                (Some(header.options), header.scope.at),
            );
        };
        for path in &self.sources.sources {
            let mut files = vec![path.clone()];
            if let Some(reader) = store::open_reader(path, &self.sources.nats)? {
                store::newest_headers(&*reader)?
                    .into_iter()
                    .for_each(&mut note);
                files = reader.loose_files()?;
            }
            let inputs =
                (files.iter()).filter_map(|path| file::open(path, ReadOptions::QUIET).ok());
            for mut input in inputs.filter(|input| input.head() == MAGIC) {
                while let Ok(Some(bytes)) = Snapshot::read_next(&mut input) {
                    Snapshot::decode_header(&bytes)
                        .into_iter()
                        .for_each(&mut note);
                }
            }
        }
        if monitors.is_empty()
            && !self
                .sources
                .sources
                .iter()
                .any(|path| kinds::is_store(path))
        {
            monitors.insert(
                self.monitor.clone().unwrap_or(read::CAPTURE.to_owned()),
                (None, Point::Receive),
            );
        }
        let mut monitors = Vec::from_iter(
            monitors
                .into_iter()
                .map(|(name, (options, at))| MonitorInfo { name, options, at }),
        );
        monitors.sort_by_key(|it| (Some(&it.name) != self.monitor.as_ref(), !it.at.is_receive()));
        Ok(monitors)
    }
}
