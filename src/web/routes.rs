//! What each path answers.

use std::sync::Arc;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{self, HeaderValue};
use hyper::{Response, StatusCode, Uri};
use serde_json::json;

use crate::export::{Metrics, RecentAlerts};
use crate::query::{Query, to_json};
use crate::source::SourceError;
use crate::source::query_runner::QueryRunner;

const JSON: &str = "application/json";
const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";
/// The page can load nothing from elsewhere, and run nothing that is not one of its files.
const POLICY: &str =
    "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'";

macro_rules! files {
    ($($name:literal: $kind:expr,)*) => {
        &[$(($name, $kind, include_str!(concat!("../../web/page/", $name)))),*]
    };
}

const FILES: &[(&str, &str, &str)] = files![
    "index.html": "text/html; charset=utf-8",
    "icon.svg": "image/svg+xml",
    "style.css": STYLE,
    "api.js": SCRIPT,
    "chart.js": SCRIPT,
    "controls.js": SCRIPT,
    "format.js": SCRIPT,
    "incidents.js": SCRIPT,
    "main.js": SCRIPT,
    "panels.js": SCRIPT,
    "plan.js": SCRIPT,
    "sections.js": SCRIPT,
    "table.js": SCRIPT,
    "tiles.js": SCRIPT,
    "view.js": SCRIPT,
    "uplot/uPlot.min.css": STYLE,
    "uplot/uPlot.iife.min.js": SCRIPT,
    "uplot/LICENSE": "text/plain; charset=utf-8",
];

pub(super) type HttpReply = Response<Full<Bytes>>;

pub(super) enum Route {
    /// A file of the page: its media type and its content.
    File(&'static str, &'static str),
    Metrics,
    Monitors,
    Info,
    Alerts,
    /// A query, with its options as on a command line.
    Query(&'static Query, Vec<String>),
    Unknown,
}

impl Route {
    pub fn of(uri: &Uri) -> Self {
        let word = |(name, value): (std::borrow::Cow<'_, str>, std::borrow::Cow<'_, str>)| match (
            &*name, &*value,
        ) {
            ("n", _) => format!("-n={value}"),
            (_, "") => format!("--{name}"),
            _ => format!("--{name}={value}"),
        };
        let words = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).map(word);
        let path = uri.path().strip_prefix('/').unwrap_or_default();
        let file = FILES
            .iter()
            .find(|(name, ..)| *name == if path.is_empty() { "index.html" } else { path });
        match (path, file, path.strip_prefix("api/").and_then(Query::named)) {
            ("metrics", ..) => Self::Metrics,
            ("api/monitors", ..) => Self::Monitors,
            ("api/info", ..) => Self::Info,
            ("api/alerts", ..) => Self::Alerts,
            (_, Some(&(_, kind, content)), _) => Self::File(kind, content),
            (.., Some(query)) => Self::Query(query, words.collect()),
            _ => Self::Unknown,
        }
    }
}

fn reply(kind: &'static str, content: impl Into<Bytes>) -> HttpReply {
    let mut reply = Response::new(Full::new(content.into()));
    for (name, value) in [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        reply
            .headers_mut()
            .insert(name, HeaderValue::from_static(value));
    }
    reply
}

pub(super) fn refusal(status: StatusCode, cause: &str) -> HttpReply {
    let mut reply = reply(JSON, to_json(&json!({ "error": cause })));
    *reply.status_mut() = status;
    if status == StatusCode::UNAUTHORIZED {
        let challenge = HeaderValue::from_static("Basic realm=\"ovs-sketch\"");
        reply
            .headers_mut()
            .insert(header::WWW_AUTHENTICATE, challenge);
    }
    reply
}

pub(crate) struct Site {
    pub runner: QueryRunner,
    pub metrics: Arc<Metrics>,
    pub recent_alerts: Arc<RecentAlerts>,
}

impl Site {
    pub(super) fn reply(&self, route: Route) -> HttpReply {
        let outcome = match route {
            Route::Unknown => return refusal(StatusCode::NOT_FOUND, "there is no such page"),
            Route::File(kind, content) => Ok(reply(kind, content)),
            Route::Metrics => self
                .metrics
                .render()
                .map_err(SourceError::from)
                .map(|text| reply("text/plain; version=0.0.4; charset=utf-8", text)),
            Route::Monitors => (self.runner.monitors()).map(|monitors| {
                reply(
                    JSON,
                    to_json(
                        &json!({ "live": self.runner.store().is_some(), "monitors": monitors }),
                    ),
                )
            }),
            Route::Info => self.runner.info().map(|info| reply(JSON, to_json(&info))),
            Route::Alerts => self.runner.alerts().map(|stored| {
                reply(
                    JSON,
                    to_json(&json!({ "alerts": self.recent_alerts.list(stored) })),
                )
            }),
            Route::Query(query, words) => {
                self.runner
                    .ask(query, &words)
                    .map(|(answer, args)| match args.csv {
                        true => reply("text/csv; charset=utf-8", answer.render(&args)),
                        false => reply(JSON, to_json(&answer)),
                    })
            }
        };
        outcome.unwrap_or_else(|error| match error {
            SourceError::Outage(cause) => refusal(StatusCode::SERVICE_UNAVAILABLE, &cause),
            error => refusal(StatusCode::BAD_REQUEST, &error.to_string()),
        })
    }
}
