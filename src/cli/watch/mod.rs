//! `watch`: a live view in the terminal. Another thread asks, so keys never wait for an answer.

mod fetcher;
mod screen;
mod state;
mod threads;
mod time;

use std::io::{self, IsTerminal};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::Duration;

use clap::Args;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use self::fetcher::{Fetcher, Update, View};
use self::screen::Screen;
use self::state::State;
use crate::monitor::parse_duration;
use crate::snapshot::Measure;
use crate::source::SourceArgs;
use crate::source::query_runner::QueryRunner;
use crate::sys::process;

const POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Args)]
#[command(mut_arg("sources", |it| it.required_unless_present(clap::builder::Resettable::Reset).help("A store, a snapshot file or a capture [default: the local switch]")))]
pub(super) struct WatchArgs {
    /// How often to ask
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_duration)]
    interval: Duration,

    /// What to rank by at first
    #[arg(long, value_enum, default_value_t)]
    by: Measure,

    /// The monitor to show at first
    #[arg(long = "monitor", value_name = "NAME")]
    name: Option<String>,

    #[command(flatten)]
    sources: SourceArgs,
}

/// The terminal's ends of the channels to and from the thread that fetches answers.
struct Channels {
    views: Sender<View>,
    updates: Receiver<Update>,
}

pub(super) fn run(
    WatchArgs {
        interval,
        by,
        name,
        mut sources,
    }: WatchArgs,
) -> Result<(), String> {
    if !io::stdout().is_terminal() {
        return Err("watch needs a terminal; top prints once".to_owned());
    }
    sources.take_bare_match()?;
    let view = View {
        monitor: name,
        key: sources.selection.key.take().map(|it| it.to_string()),
        filter: Vec::from_iter(sources.selection.filter.take().map(|it| it.to_string())),
        by,
        ..View::default()
    };
    let mut fetcher = Fetcher {
        runner: QueryRunner::new(sources, None)?,
        interval,
        monitors: Vec::new(),
    };
    // An error is shown in the view only if another monitor or a later answer could end it.
    let first = fetcher.fetch(&view);
    if let (Err(cause), true) = (
        &first.answer,
        first.monitors.is_empty() || !fetcher.is_live(),
    ) {
        return Err(cause.clone());
    }
    let locale = ["LC_ALL", "LC_CTYPE", "LANG"]
        .into_iter()
        .find_map(|name| std::env::var(name).ok().filter(|value| !value.is_empty()));
    let screen = Screen {
        is_live: fetcher.is_live(),
        has_unicode: locale.is_some_and(|it| it.to_lowercase().replace('-', "").contains("utf8")),
        table: Default::default(),
    };
    let (mut state, stopping) = (State::new(view.clone()), process::stopping()?);
    state.update(first);
    let ((views, asked), (answered, updates)) = (channel(), channel());
    process::spawn("feed", move || {
        keep_asking(fetcher, view, &asked, &answered)
    })?;
    let channels = Channels { views, updates };
    let outcome = ratatui::try_init()
        .and_then(|terminal| interact(terminal, screen, state, &channels, &stopping));
    ratatui::restore();
    outcome.map_err(|error| format!("cannot use the terminal: {error}"))
}

fn keep_asking(
    mut fetcher: Fetcher,
    mut view: View,
    views: &Receiver<View>,
    updates: &Sender<Update>,
) {
    loop {
        match views.recv_timeout(fetcher.interval) {
            Ok(new) => view = views.try_iter().last().unwrap_or(new),
            Err(RecvTimeoutError::Timeout) if fetcher.is_live() => {}
            Err(RecvTimeoutError::Timeout) => continue,
            Err(RecvTimeoutError::Disconnected) => return,
        }
        if updates.send(fetcher.fetch(&view)).is_err() {
            return;
        }
    }
}

fn interact(
    mut terminal: DefaultTerminal,
    mut screen: Screen,
    mut state: State,
    Channels { views, updates }: &Channels,
    stopping: &AtomicBool,
) -> io::Result<()> {
    let mut is_stale = true;
    while !stopping.load(Relaxed) {
        is_stale |= updates
            .try_iter()
            .map(|update| state.update(update))
            .count()
            > 0;
        if is_stale {
            terminal.draw(|frame| screen.draw(frame, &state))?;
        }
        is_stale = event::poll(POLL_INTERVAL)?;
        if is_stale && let Event::Key(key) = event::read()? {
            if key.code == KeyCode::Char('q')
                || (key.code, key.modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL)
            {
                break;
            }
            if state.press(key.code) {
                views
                    .send(state.view.clone())
                    .map_err(|_| io::Error::other("asking has failed"))?;
            }
        }
    }
    Ok(())
}
