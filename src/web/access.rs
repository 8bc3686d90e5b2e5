//! Where the server listens, and whom it answers.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::{env, fs};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use clap::Args;
use hyper::header::{AUTHORIZATION, HOST};
use hyper::http::uri::Authority;
use hyper::{HeaderMap, StatusCode};
use sha2::{Digest, Sha256};

use crate::sys::process::TOKEN_VARIABLE;

#[derive(Args)]
pub(crate) struct ListenArgs {
    /// Serve the web page, the JSON API and /metrics. A port alone is on loopback
    #[arg(long, value_name = "PORT|ADDR:PORT", value_parser = parse_address)]
    pub(super) listen: Option<SocketAddr>,

    /// A file with the token that requests must carry [default: the value of OVS_SKETCH_TOKEN]
    #[arg(long, value_name = "FILE", requires = "listen")]
    token_file: Option<PathBuf>,

    /// Answer anyone, on any address
    #[arg(long, requires = "listen", conflicts_with = "token_file")]
    no_token: bool,
}

fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let port = text
        .strip_prefix("localhost:")
        .unwrap_or(text)
        .parse::<u16>();
    (port
        .map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or_else(|_| text.parse()))
    .or(Err(
        "expected a port, or an IP address and a port, such as 8080, 0.0.0.0:8080 or [::]:8080",
    ))
}

pub(super) enum Access {
    Anyone,
    /// Whoever asks for an address or for localhost. Any other name may be a web site's, made to
    /// point here so that its scripts can read the answers.
    Local,
    /// Whoever has the token with this digest. Digests are compared, so that the time of a
    /// comparison tells nothing of the token.
    Token([u8; 32]),
}

impl ListenArgs {
    pub fn is_given(&self) -> bool {
        self.listen.is_some()
    }

    pub(super) fn access(&self, address: SocketAddr) -> Result<Access, String> {
        let token = match &self.token_file {
            Some(file) => Some(
                fs::read_to_string(file)
                    .map_err(|error| format!("cannot read {}: {error}", file.display()))?,
            ),
            None => env::var(TOKEN_VARIABLE).ok().filter(|it| !it.is_empty()),
        };
        match token
            .as_deref()
            .map(|it| it.trim_start_matches('\u{feff}').trim())
        {
            _ if self.no_token => Ok(Access::Anyone),
            Some(token) if token.is_empty() || !token.bytes().all(|it| it.is_ascii_graphic()) => {
                Err("a token is one word of printable ASCII".to_owned())
            }
            Some(token) => Ok(Access::Token(Sha256::digest(token).into())),
            None if address.ip().to_canonical().is_loopback() => Ok(Access::Local),
            None => Err(format!(
                "{address} is not loopback, so give a token with --token-file or {TOKEN_VARIABLE}, or else --no-token"
            )),
        }
    }
}

/// A bearer token, or the password of basic authentication, for which a browser asks its user.
fn offered_token(headers: &HeaderMap) -> Option<Vec<u8>> {
    let (scheme, value) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    match &*scheme.to_ascii_lowercase() {
        "bearer" => Some(value.trim().into()),
        "basic" => Some(
            BASE64_STANDARD
                .decode(value.trim())
                .ok()?
                .splitn(2, |&it| it == b':')
                .nth(1)?
                .to_vec(),
        ),
        _ => None,
    }
}

impl Access {
    pub fn check(&self, headers: &HeaderMap) -> Result<(), (StatusCode, &'static str)> {
        let is_local = |host: Authority| {
            host.host().eq_ignore_ascii_case("localhost")
                || host
                    .host()
                    .trim_matches(['[', ']'])
                    .parse::<IpAddr>()
                    .is_ok()
        };
        match self {
            Self::Local
                if !headers
                    .get(HOST)
                    .is_none_or(|host| host.as_bytes().try_into().is_ok_and(is_local)) =>
            {
                Err((
                    StatusCode::FORBIDDEN,
                    "without a token or --no-token, ask for localhost or an address",
                ))
            }
            Self::Token(digest)
                if offered_token(headers)
                    .is_none_or(|token| Sha256::digest(token)[..] != digest[..]) =>
            {
                Err((
                    StatusCode::UNAUTHORIZED,
                    "this needs the token, as a bearer token or a password",
                ))
            }
            _ => Ok(()),
        }
    }
}
