//! The names that the gate stands in for: the governed hosts, and the `dfs` name of each, where
//! clients ask whether the account has a hierarchical namespace.

use std::collections::BTreeMap;

use anyhow::anyhow;
use gate_core::Watched;

use crate::certs::Authority;
use crate::config::{Config, data_lake_name};
use crate::state::State;
use crate::tls::Acceptor;

pub(super) struct Interception {
    pub acceptor: Acceptor,
    /// Each `dfs` name that is not itself configured, and the governed host that it comes from.
    data_lake: BTreeMap<String, String>,
    /// Those of them that the CA's name constraints leave out.
    unvouched: Watched<Vec<String>>,
    remedy: &'static str,
}

impl Interception {
    /// `None` if no account has hosts.
    pub(super) fn load(config: &Config) -> anyhow::Result<Option<Self>> {
        let hosts = config.governed_hosts();
        if hosts.is_empty() {
            return Ok(None);
        }
        let data_lake: BTreeMap<_, _> = hosts
            .iter()
            .filter_map(|host| Some((data_lake_name(host)?, host.clone())))
            .filter(|(name, _)| !hosts.contains(name))
            .collect();
        let (cert_file, key_file) = State::of(config).ca_files();
        let names: Vec<_> = data_lake.keys().cloned().collect();
        let load = move || {
            let authority = Authority::load(&cert_file, &key_file)?;
            let (vouched, unvouched) = authority.sort_by_vouching(&names);
            anyhow::Ok((authority, vouched, unvouched))
        };
        let load_again = load.clone();
        let acceptor = Acceptor::new(move || {
            // A client refuses the whole certificate for one name that is outside the constraints.
            let (authority, vouched, _) = load()?;
            authority.interception(&[&hosts[..], &vouched].concat())
        })?;
        let unvouched = Watched::new(move || {
            load_again().map(|(.., unvouched)| unvouched).map_err(|error| format!("{error:#}"))
        });
        let remedy = match config.egress.ca {
            Some(_) => "replace egress.ca with a new CA from `zerogate certs ca`",
            None => "remove ca.pem and ca.key from state_dir and restart",
        };
        let unvouched = unvouched.map_err(|error| anyhow!(error))?;
        Ok(Some(Self { acceptor, data_lake, unvouched, remedy }))
    }

    /// The governed host whose `dfs` name `host` is.
    pub(super) fn blob_host(&self, host: &str) -> Option<&str> {
        let found = self.data_lake.iter().find(|(name, _)| name.eq_ignore_ascii_case(host));
        found.map(|(_, blob_host)| blob_host.as_str())
    }

    /// What to do about the `dfs` names among `wanted` that the CA cannot vouch for, if there are any.
    pub(super) fn warning(&self, wanted: impl Fn(&str) -> bool) -> Option<String> {
        let unvouched = self.unvouched.last_good();
        let names: Vec<_> =
            unvouched.iter().map(String::as_str).filter(|name| wanted(name)).collect();
        (!names.is_empty()).then(|| {
            format!(
                "the egress CA cannot vouch for {}, which pyarrow calls under HTTPS_PROXY; {}, then hand out the new certificate",
                names.join(", "),
                self.remedy
            )
        })
    }
}
