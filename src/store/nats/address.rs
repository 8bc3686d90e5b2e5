//! A NATS store's address and credentials. Secrets never appear in messages.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{env, fmt, fs};

use async_nats::{ConnectOptions, ServerAddr};
use clap::Args;

use crate::store::from_token;

const SCHEMES: [&str; 2] = ["nats://", "tls://"];

#[derive(Args, Clone, Default)]
#[command(next_help_heading = "NATS options")]
pub(crate) struct NatsArgs {
    /// A credentials file
    #[arg(long, value_name = "FILE", env = "NATS_CREDS")]
    nats_creds: Option<PathBuf>,

    /// A file with a token [default: the value of NATS_TOKEN]
    #[arg(long, value_name = "FILE")]
    nats_token_file: Option<PathBuf>,

    /// Insist on TLS, and trust these certificates in place of the system's
    #[arg(long, value_name = "FILE", env = "NATS_CA")]
    nats_ca: Option<PathBuf>,

    /// A client certificate
    #[arg(long, value_name = "FILE", env = "NATS_CERT", requires = "nats_key")]
    nats_cert: Option<PathBuf>,

    /// Its private key
    #[arg(long, value_name = "FILE", env = "NATS_KEY", requires = "nats_cert")]
    nats_key: Option<PathBuf>,
}

#[derive(Clone)]
pub(crate) struct Address {
    /// Each with its scheme, and without a user.
    servers: Vec<String>,
    /// A token, or a user and a password, as the URL has them.
    login: Option<String>,
}

/// Whether a source or a store is meant as a URL, and so may hold a secret.
pub(crate) fn is_url(place: &Path) -> bool {
    place.to_string_lossy().contains("://") && !place.exists()
}

impl Address {
    /// Returns `None` if `place` is a path.
    pub fn parse(place: &Path) -> Result<Option<Self>, String> {
        const EXPECTED: &str =
            "a store's URL is nats://HOST[:PORT] or tls://HOST[:PORT], with commas between servers";
        if !is_url(place) {
            return Ok(None);
        }
        let text = place.to_string_lossy();
        let scheme = SCHEMES
            .into_iter()
            .find(|scheme| text.starts_with(scheme))
            .ok_or(EXPECTED)?;
        let (mut servers, mut login) = (Vec::new(), None);
        for part in text[scheme.len()..].split(&format!(",{scheme}")) {
            let (user, hosts) = part.rsplit_once('@').unzip();
            if part.contains("://") {
                return Err("all of a store's servers must have the same scheme".to_owned());
            }
            login = login.or(user.map(str::to_owned));
            let hosts = hosts.unwrap_or(part).trim_end_matches('/').split(',');
            for host in hosts {
                let server = format!("{scheme}{host}");
                if host.is_empty()
                    || host.contains(['/', '?', '#'])
                    || server.parse::<ServerAddr>().is_err()
                {
                    return Err(EXPECTED.to_owned());
                }
                servers.push(server);
            }
        }
        Ok(Some(Self { servers, login }))
    }

    pub(super) fn servers(&self) -> &[String] {
        &self.servers
    }

    pub(super) fn options(&self, args: &NatsArgs) -> Result<ConnectOptions, String> {
        let read = |file: &PathBuf| {
            fs::read_to_string(file)
                .map_err(|error| format!("cannot read {}: {error}", file.display()))
        };
        // A broken link causes no error, so only unanswered pings reveal it.
        let mut options = ConnectOptions::new()
            .name("ovs-sketch")
            .ping_interval(Duration::from_secs(3))
            .connection_timeout(Duration::from_secs(3))
            .reconnect_delay_callback(|tries| {
                Duration::from_millis(100 * (tries as u64).saturating_sub(1).min(10))
            });
        let token = args.nats_token_file.as_ref().map(read).transpose()?;
        let token = token.or(env::var("NATS_TOKEN").ok().filter(|it| !it.is_empty()));
        options = match (
            self.login
                .as_ref()
                .map(|login| login.split_once(':').ok_or(login)),
            token,
        ) {
            (Some(Ok((user, password))), _) => {
                options.user_and_password(from_token(user), from_token(password))
            }
            (Some(Err(token)), _) => options.token(from_token(token)),
            (None, Some(token)) => options.token(token.trim().to_owned()),
            (None, None) => options,
        };
        if let Some(file) = &args.nats_creds {
            let refused = |_| format!("{} is not a NATS credentials file", file.display());
            options = options.credentials(&read(file)?).map_err(refused)?;
        }
        if let Some(file) = &args.nats_ca {
            read(file)?;
            options = options
                .add_root_certificates(file.clone())
                .require_tls(true);
        }
        if let Some((certificate, key)) = args.nats_cert.clone().zip(args.nats_key.clone()) {
            read(&certificate).and(read(&key))?;
            options = options
                .add_client_certificate(certificate, key)
                .require_tls(true);
        }
        Ok(options)
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.servers.join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_form_of_a_url_shows_its_secret() {
        let parse = |text| Address::parse(Path::new(text)).map(|it| it.map(|it| it.to_string()));
        for (url, shown) in [
            ("nats://a", "nats://a"),
            ("tls://hush@a:1/", "tls://a:1"),
            ("nats://me:hu,s@h@a,[::1]:2", "nats://a,nats://[::1]:2"),
            ("nats://me:hush@a,nats://me:hush@b", "nats://a,nats://b"),
        ] {
            assert_eq!(parse(url), Ok(Some(shown.to_owned())));
        }
        for url in [
            "http://hush@a",
            "nats://me:hush",
            "nats://hush@",
            "nats://a/hush",
            "nats://a,tls://me:hush@b",
        ] {
            assert!(!parse(url).unwrap_err().contains("hush"), "{url}");
        }
        assert_eq!(parse("a/b"), Ok(None));
    }
}
