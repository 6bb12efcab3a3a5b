//! Verifies Kubernetes service-account tokens against the cluster's published keys.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use gate_core::{Clock, SystemClock, Timestamp, Watched, files};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde::Deserialize;

use super::{Proof, workload};
use crate::config::{ServiceAccountConfig, Source};
use crate::wire::tls;

/// Keys are fetched this often, so that a removed one stops working.
const MAX_AGE: Duration = Duration::from_secs(60);
/// An unknown key id fetches sooner, but a stream of them cannot flood the API server.
const MIN_AGE: Duration = Duration::from_secs(1);
const FETCH_TIMEOUT: Duration = Duration::from_secs(3);
/// How far the API server's clock may be ahead of ours.
const SKEW: Duration = Duration::from_secs(30);

pub(super) const NO_KEYS: &str = "the gate does not have the cluster's keys yet";

pub struct ServiceAccounts {
    issuer: String,
    audience: String,
    keys: Keys,
}

enum Keys {
    File(Watched<JwkSet>),
    Url(Fetched),
}

struct Fetched {
    http: reqwest::Client,
    url: String,
    token_file: Option<PathBuf>,
    keys: parking_lot::Mutex<Option<(Instant, Arc<JwkSet>)>>,
    fetching: tokio::sync::Mutex<()>,
}

#[derive(Deserialize)]
struct Claims {
    sub: String,
    exp: i64,
    #[serde(default)]
    nbf: i64,
}

impl ServiceAccounts {
    pub fn load(config: &ServiceAccountConfig, source: &Source) -> anyhow::Result<Self> {
        let resolve = |path| source.resolve_optional(path);
        let keys = if let Some(url) = &config.jwks_url {
            let http = tls::http_client(url.tls, resolve(&config.ca_file).as_deref())?
                .timeout(FETCH_TIMEOUT)
                .build()?;
            let (token_file, (keys, fetching)) = (resolve(&config.token_file), Default::default());
            token_file.as_deref().map(files::read_text).transpose()?;
            Keys::Url(Fetched { http, url: url.url.clone(), token_file, keys, fetching })
        } else {
            let path = resolve(&config.jwks_file).context("no keys are configured")?;
            let watched = Watched::secret(&path, |text| {
                serde_json::from_str(text).map_err(|_| "expected a JSON Web Key Set")
            });
            Keys::File(watched.map_err(|error| anyhow!(error))?)
        };
        Ok(Self { issuer: config.issuer.clone(), audience: config.audience.clone(), keys })
    }

    pub(super) async fn verify(&self, token: &str) -> Result<Proof, &'static str> {
        let header = jsonwebtoken::decode_header(token.trim())
            .map_err(|_| "the token is not a signed JWT")?;
        let allowed = matches!(header.alg, Algorithm::RS256 | Algorithm::ES256 | Algorithm::ES384);
        let key_id = header
            .kid
            .filter(|_| allowed)
            .ok_or("the token needs a key id, and RS256, ES256 or ES384")?;
        let keys = match &self.keys {
            Keys::File(file) => file.last_good(),
            Keys::Url(fetched) => fetched.with(&key_id).await,
        };
        let key = keys.find(&key_id).and_then(|jwk| DecodingKey::from_jwk(jwk).ok());
        let key = key.ok_or(if keys.keys.is_empty() {
            NO_KEYS
        } else {
            "the token's key is not among the cluster's"
        })?;

        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.issuer]);
        validation.set_audience(&[&self.audience]);
        validation.set_required_spec_claims(&["iss", "aud", "sub", "exp"]);
        // The proof carries the expiry, which is checked at every request of a connection.
        validation.validate_exp = false;
        let claims =
            jsonwebtoken::decode::<Claims>(token.trim(), &key, &validation).map_err(|error| {
                match error.kind() {
                    ErrorKind::InvalidIssuer => "the token is from another issuer",
                    ErrorKind::InvalidAudience => "the token is for another audience",
                    ErrorKind::InvalidSignature => "the token's signature does not verify",
                    _ => "the token lacks iss, aud, sub or exp, or does not fit its key",
                }
            })?;
        let Claims { sub, exp, nbf } = claims.claims;
        let time = |seconds: i64| Timestamp::from_millis(seconds.saturating_mul(1000));
        if time(nbf) > SystemClock.now() + SKEW {
            return Err("the token is not valid yet");
        }
        let account =
            sub.strip_prefix("system:serviceaccount:").and_then(|account| account.split_once(':'));
        let holder = account
            .map(|(namespace, name)| workload(namespace, name))
            .filter(|holder| holder.is_well_formed());
        Ok(Proof {
            holder: Arc::new(holder.ok_or("the token is not a service account's")?),
            expires_at: Some(time(exp)),
        })
    }
}

impl Fetched {
    /// The keys, fetched again if they are old or lack `key_id`. If that fails, the last ones.
    async fn with(&self, key_id: &str) -> Arc<JwkSet> {
        let held = || self.keys.lock().clone();
        let recent = |(at, keys): &(Instant, Arc<JwkSet>)| {
            at.elapsed() < if keys.find(key_id).is_some() { MAX_AGE } else { MIN_AGE }
        };
        if let Some((_, keys)) = held().filter(recent) {
            return keys;
        }
        let _fetching = self.fetching.lock().await;
        if let Some((_, keys)) = held().filter(recent) {
            return keys;
        }
        let keys = self.fetch().await.map(Arc::new).unwrap_or_else(|error| {
            tracing::warn!(error = format!("{error:#}"), "cannot fetch the cluster's keys");
            held().map_or_else(|| Arc::new(JwkSet { keys: Vec::new() }), |(_, keys)| keys)
        });
        *self.keys.lock() = Some((Instant::now(), keys.clone()));
        keys
    }

    async fn fetch(&self) -> anyhow::Result<JwkSet> {
        let mut request = self.http.get(&self.url);
        if let Some(path) = &self.token_file {
            request = request.bearer_auth(files::read_text(path)?.trim());
        }
        let body = issuer::read_limited(request.send().await?.error_for_status()?, 1 << 20).await;
        Ok(serde_json::from_slice(&body.map_err(|error| anyhow!(error))?)?)
    }
}
