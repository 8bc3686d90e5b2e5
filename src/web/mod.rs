//! The HTTP server, and its limits on requests.

mod access;
mod routes;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use self::access::Access;
use self::routes::{HttpReply, Route, refusal};
use crate::export::Loss;
use crate::source::query_runner::MAX_QUERY;
use crate::sys::Log;
use crate::sys::process::spawn;

pub(crate) use access::ListenArgs;
pub(crate) use routes::Site;

const MAX_CONNECTIONS: usize = 64;
const MAX_QUERIES: usize = 2;
const MAX_HEAD_SIZE: usize = 16 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a query waits for its turn.
const TURN_TIMEOUT: Duration = Duration::from_secs(20);
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

struct Server {
    access: Access,
    site: Site,
    queries: Arc<Semaphore>,
    /// Scrapes of `/metrics` have their own turn, so that queries cannot hold one up.
    scrapes: Arc<Semaphore>,
}

/// Starts the server, if `--listen` was given. It serves until the process ends.
pub(crate) fn start(args: &ListenArgs, site: Site) -> Result<(), String> {
    let Some(address) = args.listen else {
        return Ok(());
    };
    let server = Server {
        access: args.access(address)?,
        site,
        queries: Semaphore::new(MAX_QUERIES).into(),
        scrapes: Semaphore::new(1).into(),
    };
    let cannot = |error| format!("cannot listen on {address}: {error}");
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(cannot)?;
    let listener = runtime
        .block_on(TcpListener::bind(address))
        .map_err(cannot)?;
    Log::default().say(format!(
        "serving http://{}",
        listener.local_addr().map_err(cannot)?
    ));
    spawn("web", move || {
        runtime.block_on(Arc::new(server).accept(listener))
    })
    .map(drop)
}

impl Server {
    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let connections = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                // The process may be out of files for a while.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let Ok(permit) = Arc::clone(&connections).try_acquire_owned() else {
                Loss::Requests.add(1);
                continue;
            };
            let server = Arc::clone(&self);
            tokio::spawn(async move {
                let service = service_fn(|request| async {
                    Ok::<_, Infallible>(Arc::clone(&server).reply(request).await)
                });
                let connection = http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(HEAD_TIMEOUT)
                    .max_buf_size(MAX_HEAD_SIZE)
                    .keep_alive(false)
                    .serve_connection(TokioIo::new(stream), service);
                // A client that breaks off or is too slow cannot be sent an error.
                let _ = timeout(
                    HEAD_TIMEOUT + TURN_TIMEOUT + MAX_QUERY + REPLY_TIMEOUT,
                    connection,
                )
                .await;
                drop(permit);
            });
        }
    }

    async fn reply(self: Arc<Self>, request: Request<Incoming>) -> HttpReply {
        if let Err((status, cause)) = self.access.check(request.headers()) {
            return refusal(status, cause);
        }
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            return refusal(
                StatusCode::METHOD_NOT_ALLOWED,
                "only GET and HEAD are served",
            );
        }
        let route = Route::of(request.uri());
        let turns = match route {
            Route::Monitors | Route::Info | Route::Alerts | Route::Query(..) => &self.queries,
            Route::Metrics => &self.scrapes,
            Route::File(..) | Route::Unknown => return self.site.reply(route),
        };
        let Ok(Ok(turn)) = timeout(TURN_TIMEOUT, Arc::clone(turns).acquire_owned()).await else {
            Loss::Requests.add(1);
            return refusal(
                StatusCode::SERVICE_UNAVAILABLE,
                "too many queries are running",
            );
        };
        let work = tokio::task::spawn_blocking(move || (self.site.reply(route), turn).0);
        (work.await).unwrap_or_else(|_| {
            refusal(
                StatusCode::INTERNAL_SERVER_ERROR,
                "internal error: a query panicked",
            )
        })
    }
}
