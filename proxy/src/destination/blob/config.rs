//! A storage account, and how the gate proves itself to it.

use std::net::IpAddr;
use std::path::PathBuf;

use serde::Deserialize;

use crate::azure::{Site, split_authority, split_url};

#[derive(Clone, Debug, Deserialize)]
pub struct AccountConfig {
    pub name: String,
    pub endpoint: Endpoint,
    pub credential: CredentialConfig,
    #[serde(default)]
    pub hosts: Vec<String>,
    /// Trusted for the endpoint in place of the system's roots.
    pub ca_file: Option<PathBuf>,
}

impl AccountConfig {
    pub fn site(&self) -> Site {
        let hosts = self.hosts.iter().map(|host| host.to_ascii_lowercase()).collect();
        Site { account: self.name.clone(), endpoint: self.endpoint.url.clone(), hosts }
    }
}

/// The name of the Data Lake endpoint beside `host`, if `host` has a `blob` label.
pub fn data_lake_name(host: &str) -> Option<String> {
    let mut labels: Vec<_> = host.split('.').collect();
    // From the right, since an account can be called `blob`.
    *labels.iter_mut().rfind(|label| label.eq_ignore_ascii_case("blob"))? = "dfs";
    Some(labels.join("."))
}

/// `hosts` and their `dfs` names: all that a CA for those hosts has to vouch for.
pub fn with_data_lake_names(hosts: &[String]) -> Vec<String> {
    let derived = hosts.iter().filter_map(|host| data_lake_name(host));
    hosts.iter().cloned().chain(derived.filter(|name| !hosts.contains(name))).collect()
}

#[derive(Clone, Debug, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
pub enum CredentialConfig {
    SharedKey {
        key_file: PathBuf,
    },
    Sas {
        sas_file: PathBuf,
        /// Read-only, for the source of a copy, which Azure keeps with the new blob.
        source_sas_file: Option<PathBuf>,
    },
    /// What is left out is read from the variables that the workload identity webhook sets.
    WorkloadIdentity {
        tenant_id: Option<String>,
        client_id: Option<String>,
        token_file: Option<PathBuf>,
        authority: Option<Endpoint>,
        scope: Option<String>,
        ca_file: Option<PathBuf>,
    },
    /// Without `endpoint`, the one that App Service or Container Apps names, or else the VM's.
    ManagedIdentity {
        client_id: Option<String>,
        endpoint: Option<Endpoint>,
        resource: Option<String>,
    },
}

/// An http(s) URL with no query and no final slash.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint {
    pub url: String,
    pub tls: bool,
    pub authority: String,
    pub host: String,
    pub port: u16,
    pub path: String,
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(url: String) -> Result<Self, Self::Error> {
        if url.contains(['?', '@', '#']) {
            return Err("a URL here has no query and no user; a credential belongs in a file");
        }
        let url = url.trim().trim_end_matches('/');
        let usable = |(authority, _): &(&str, &str)| {
            let (host, _) = split_authority(authority);
            url.parse::<http::Uri>().is_ok()
                && !host.is_empty()
                && (!host.contains(':') || host.parse::<IpAddr>().is_ok())
        };
        let (authority, path) = split_url(url)
            .filter(usable)
            .ok_or("expected a URL that starts with https:// or http://")?;
        let tls = url[..6].eq_ignore_ascii_case("https:");
        let (host, port) = split_authority(authority);
        Ok(Self {
            url: url.to_owned(),
            tls,
            authority: authority.to_owned(),
            host: host.to_ascii_lowercase(),
            port: port.unwrap_or(if tls { 443 } else { 80 }),
            path: path.to_owned(),
        })
    }
}

impl Endpoint {
    /// Whether a secret sent here stays off the network, or is encrypted on it.
    pub fn is_private(&self) -> bool {
        self.tls || crate::net::is_loopback(&self.host)
    }
}
