//! What the rest of the gate needs from the destinations' configuration.

use super::blob;
use crate::config::{Config, Endpoint, Problems};

/// The endpoints and credentials, read and found sound. Loading them makes no request.
pub struct Upstreams {
    pub(super) blob: blob::Upstream,
}

impl Upstreams {
    pub fn load(config: &Config, problems: &mut Problems) -> Self {
        Self { blob: blob::Upstream::load(config, problems) }
    }
}

pub fn check(config: &Config, problems: &mut Problems) {
    blob::config::check(config, problems);
}

/// The name and endpoint of each upstream.
pub fn configured(config: &Config) -> impl Iterator<Item = (&str, &Endpoint)> {
    config.accounts.iter().map(|account| (account.name.as_str(), &account.endpoint))
}

/// The lower-case names that the gate stands in for under CONNECT.
pub fn governed_hosts(config: &Config) -> Vec<String> {
    config.accounts.iter().flat_map(|account| account.site().hosts).collect()
}

/// Another name that the clients of a governed `host` call, and that the gate stands in for too.
pub fn side_name(host: &str) -> Option<String> {
    blob::config::data_lake_name(host)
}

pub fn with_side_names(hosts: &[String]) -> Vec<String> {
    blob::config::with_data_lake_names(hosts)
}

/// Whether the upstream called `name` answers at `host`, though the configuration does not say so.
pub fn is_name_of(name: &str, host: &str) -> bool {
    blob::config::is_name_of(name, host)
}

/// The variables of this process that hold a credential for some destination.
pub fn credentials_in_environment() -> Vec<&'static str> {
    blob::config::credentials_in_environment()
}
