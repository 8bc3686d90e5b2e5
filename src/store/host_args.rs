//! `--host`.

use clap::Args;
use clap::builder::{NonEmptyStringValueParser, TypedValueParser};
use wildmatch::WildMatch;

#[derive(Args, Clone, Default)]
pub(crate) struct HostArgs {
    /// Only these hosts' own snapshots, as in web1,web2 or 'rack3-*'
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    #[arg(value_parser = NonEmptyStringValueParser::new().map(|it| WildMatch::new(&it)))]
    host: Vec<WildMatch>,

    // Whether each host gets an answer of its own.
    #[arg(skip)]
    pub per_host: bool,
}

impl HostArgs {
    pub fn only(host: Option<&str>) -> Self {
        Self {
            host: Vec::from_iter(host.map(WildMatch::new)),
            per_host: false,
        }
    }

    /// Whether hosts must be told apart.
    pub fn is_given(&self) -> bool {
        self.per_host || !self.host.is_empty()
    }

    /// The patterns that match none of `hosts`.
    pub fn unmatched<'a>(
        &self,
        hosts: impl Iterator<Item = &'a String> + Clone,
    ) -> impl Iterator<Item = String> {
        let unmatched = self
            .host
            .iter()
            .filter(move |pattern| !hosts.clone().any(|host| pattern.matches(host)));
        unmatched.map(WildMatch::to_string)
    }

    pub fn wants(&self, host: &str) -> bool {
        self.host.is_empty() || self.host.iter().any(|pattern| pattern.matches(host))
    }
}
