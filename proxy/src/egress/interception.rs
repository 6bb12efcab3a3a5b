//! The names that the gate stands in for: the governed hosts, and the side name of each.

use std::collections::BTreeMap;

use anyhow::anyhow;
use gate_core::Watched;

use crate::config::Config;
use crate::destination;
use crate::egress::certs::CertificateAuthority;
use crate::service::state::State;
use crate::wire::tls::Acceptor;

pub struct Interception {
    pub acceptor: Acceptor,
    hosts: Vec<String>,
    /// Each side name that is not itself configured, and the governed host that it comes from.
    side_names: BTreeMap<String, String>,
    /// Those of them that the CA's name constraints leave out.
    unvouched: Watched<Vec<String>>,
    remedy: &'static str,
}

impl Interception {
    /// `None` if no destination has hosts.
    pub fn load(config: &Config) -> anyhow::Result<Option<Self>> {
        let hosts = destination::governed_hosts(config);
        if hosts.is_empty() {
            return Ok(None);
        }
        let side_names: BTreeMap<_, _> = hosts
            .iter()
            .filter_map(|host| Some((destination::side_name(host)?, host.clone())))
            .filter(|(name, _)| !hosts.contains(name))
            .collect();
        let (cert_file, key_file) = State::of(config).ca_files();
        let names: Vec<_> = side_names.keys().cloned().collect();
        let load = move || {
            let authority = CertificateAuthority::load(&cert_file, &key_file)?;
            let (vouched, unvouched) = authority.sort_by_vouching(&names);
            anyhow::Ok((authority, vouched, unvouched))
        };
        let (load_again, vouched_hosts) = (load.clone(), hosts.clone());
        let acceptor = Acceptor::new(move || {
            // A client refuses the whole certificate for one name that is outside the constraints.
            let (authority, vouched, _) = load()?;
            authority.interception(&[&vouched_hosts[..], &vouched].concat())
        })?;
        let unvouched = Watched::new(move || {
            load_again().map(|(.., unvouched)| unvouched).map_err(|error| format!("{error:#}"))
        });
        let remedy = match config.egress.ca {
            Some(_) => "replace egress.ca with a new CA from `zerogate certs ca`",
            None => "remove ca.pem and ca.key from state_dir and restart",
        };
        let unvouched = unvouched.map_err(|error| anyhow!(error))?;
        Ok(Some(Self { acceptor, hosts, side_names, unvouched, remedy }))
    }

    pub fn covers(&self, host: &str) -> bool {
        self.hosts.iter().chain(self.side_names.keys()).any(|name| name.eq_ignore_ascii_case(host))
    }

    /// The governed host whose side name `host` is.
    pub fn main_name(&self, host: &str) -> Option<&str> {
        let found = self.side_names.iter().find(|(name, _)| name.eq_ignore_ascii_case(host));
        found.map(|(_, main_name)| main_name.as_str())
    }

    /// What to do about the side names among `wanted` that the CA cannot vouch for, if there are any.
    pub fn warning(&self, wanted: impl Fn(&str) -> bool) -> Option<String> {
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
