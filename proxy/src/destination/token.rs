//! Entra access tokens, from workload identity or managed identity.
//!
//! This is not the `azure_identity` crate because a gate must use exactly the source that its
//! configuration names, read the federated token at every exchange, and keep errors free of secrets.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use gate_core::{Clock, SystemClock, Timestamp, files};
use http::HeaderValue;
use parking_lot::Mutex;
use serde_json::Value;

use crate::wire::net;

const TIMEOUT: Duration = Duration::from_secs(5);
/// After a failure, waiters get that failure for this long. A token in hand waits longer.
const PAUSE: Duration = Duration::from_secs(1);
const PAUSE_WITH_TOKEN: Duration = Duration::from_secs(5);
/// A longer `Retry-After` is cut to this, so that one answer cannot keep the gate down.
const MAX_PAUSE: Duration = Duration::from_secs(300);
/// A token is not used with less left than this, or than a tenth of its life.
const MARGIN: Duration = Duration::from_secs(30);

pub enum Exchange {
    Workload {
        url: String,
        client_id: String,
        token_file: PathBuf,
        scope: String,
    },
    Managed {
        url: String,
        client_id: Option<String>,
        resource: String,
        /// The secret that App Service and Container Apps ask for. A VM has none.
        identity_header: Option<HeaderValue>,
    },
}

pub struct TokenSource {
    http: reqwest::Client,
    exchange: Exchange,
    state: Mutex<State>,
    /// Held for a fetch, so that all who wait share one.
    fetching: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    token: Option<Token>,
    failure: Option<Failure>,
}

struct Failure {
    cause: String,
    at: Timestamp,
    retry_after: Duration,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self { cause, at: SystemClock.now(), retry_after: Duration::ZERO }
    }
}

impl Failure {
    /// A clock that is set back ends the pause, and so cannot stretch it.
    fn is_pausing(&self, at_least: Duration) -> bool {
        let pause = self.retry_after.clamp(at_least, MAX_PAUSE);
        (self.at..self.at + pause).contains(&SystemClock.now())
    }
}

struct Token {
    text: Arc<String>,
    refresh_at: Timestamp,
    usable_until: Timestamp,
}

impl TokenSource {
    pub fn new(http: reqwest::Client, exchange: Exchange) -> Self {
        Self { http, exchange, state: Mutex::default(), fetching: tokio::sync::Mutex::default() }
    }

    /// The token in hand, if it is still good.
    pub fn held(&self) -> Result<Arc<String>, String> {
        let State { token, failure } = &*self.state.lock();
        let usable = token.as_ref().filter(|token| SystemClock.now() < token.usable_until);
        usable
            .map(|token| token.text.clone())
            .ok_or_else(|| failure.as_ref().map_or("no token yet", |last| &last.cause).to_owned())
    }

    pub async fn get(&self) -> Result<Arc<String>, String> {
        if self.held().is_err() {
            self.refresh_if_due().await;
        }
        self.held()
    }

    pub fn refresh_soon(&self) {
        if let Some(token) = &mut self.state.lock().token {
            token.refresh_at = token.refresh_at.min(SystemClock.now() + PAUSE_WITH_TOKEN);
        }
    }

    /// Fetches a token once the one in hand is half-way through its life.
    pub async fn refresh_if_due(&self) {
        let _fetching = self.fetching.lock().await;
        let pause = if self.held().is_ok() { PAUSE_WITH_TOKEN } else { PAUSE };
        {
            let State { token, failure } = &*self.state.lock();
            let fresh = token.as_ref().is_some_and(|token| SystemClock.now() < token.refresh_at);
            if fresh || failure.as_ref().is_some_and(|last| last.is_pausing(pause)) {
                return;
            }
        }
        let fetched = self.fetch().await;
        let mut state = self.state.lock();
        match fetched {
            Ok(token) => *state = State { token: Some(token), failure: None },
            Err(failure) => {
                if state.failure.as_ref().is_none_or(|last| last.cause != failure.cause) {
                    tracing::warn!(error = failure.cause, "cannot get an access token");
                }
                state.failure = Some(failure);
            }
        }
    }

    async fn fetch(&self) -> Result<Token, Failure> {
        let request = match &self.exchange {
            Exchange::Workload { url, client_id, token_file, scope } => {
                let assertion = files::read_text(token_file).map_err(|error| error.to_string())?;
                self.http.post(url).form(&[
                    ("grant_type", "client_credentials"),
                    ("client_id", client_id),
                    ("scope", scope),
                    (
                        "client_assertion_type",
                        "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
                    ),
                    ("client_assertion", assertion.trim()),
                ])
            }
            Exchange::Managed { url, client_id, resource, identity_header } => {
                let (version, name, value) = match identity_header {
                    Some(secret) => ("2019-08-01", "X-IDENTITY-HEADER", secret.clone()),
                    None => ("2018-02-01", "Metadata", HeaderValue::from_static("true")),
                };
                let query = [
                    ("api-version", Some(version)),
                    ("resource", Some(resource)),
                    ("client_id", client_id.as_deref()),
                ];
                self.http.get(url).header(name, value).query(&query)
            }
        };
        let asked_at = SystemClock.now();
        let response = request.timeout(TIMEOUT).send().await;
        let response = response.map_err(|error| {
            format!("cannot reach the token endpoint: {}", issuer::root_cause(&error.without_url()))
        })?;
        let (status, retry_after) = (response.status(), net::retry_after(response.headers()));
        let answer = issuer::read_limited(response, 256 << 10).await;
        let answer = answer.map(|body| serde_json::from_slice(&body).unwrap_or(Value::Null));
        if status.is_success() {
            return read_token(&answer?, asked_at).ok_or_else(|| {
                "the token endpoint's answer holds no usable token".to_owned().into()
            });
        }
        let answer = answer.unwrap_or_default();
        // The description is free text, and could repeat the assertion. The codes are enough.
        let name = answer["error"].as_str().filter(|name| {
            name.len() <= 40 && name.bytes().all(|b| b.is_ascii_lowercase() || b == b'_')
        });
        let code = answer["error_codes"][0].as_u64().map(|code| format!(" AADSTS{code}"));
        let cause = format!(
            "the token endpoint answered {} {}{}",
            status.as_u16(),
            name.unwrap_or("error"),
            code.unwrap_or_default()
        );
        Err(Failure { retry_after: retry_after.unwrap_or_default(), ..cause.into() })
    }
}

fn read_token(answer: &Value, asked_at: Timestamp) -> Option<Token> {
    // Managed identity sends numbers as strings, and counts `expires_in` from a cached issue.
    let seconds = |name: &str| {
        answer[name]
            .as_u64()
            .or_else(|| answer[name].as_str()?.parse().ok())
            .map(Duration::from_secs)
    };
    let expiry = seconds("expires_on")
        .map(|since_1970| Timestamp::default() + since_1970)
        .or_else(|| read_date(answer["expires_on"].as_str()?))
        .or(seconds("expires_in").map(|left| asked_at + left))?;
    let life = Some(expiry.since(asked_at)).filter(|life| !life.is_zero())?;
    let text = answer["access_token"]
        .as_str()
        .filter(|text| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic()))?;
    let refresh_in = seconds("refresh_in").unwrap_or(life).min(life / 2);
    Some(Token {
        text: Arc::new(text.to_owned()),
        refresh_at: asked_at + refresh_in,
        usable_until: expiry - MARGIN.min(life / 10),
    })
}

/// Reads RFC 3339, or App Service's older `6/20/2019 14:57:58 +00:00`, which may have AM or PM.
fn read_date(text: &str) -> Option<Timestamp> {
    let parts: Vec<_> = text.split(['/', ' ', ':']).collect();
    let [month, day, year, hour, minute, second, rest @ ..] = &parts[..] else {
        return text.parse().ok();
    };
    let hour: u8 = hour.parse().ok()?;
    let hour = match rest {
        ["+00", "00"] => hour,
        ["AM", "+00", "00"] => hour % 12,
        ["PM", "+00", "00"] => hour % 12 + 12,
        _ => return None,
    };
    format!("{year}-{month:0>2}-{day:0>2}T{hour:02}:{minute}:{second}Z").parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expiry_may_be_a_date() {
        for (text, meant) in [
            ("06/20/2019 14:57:58 +00:00", Some("2019-06-20T14:57:58Z")),
            ("1/6/2020 5:24:12 PM +00:00", Some("2020-01-06T17:24:12Z")),
            ("1/6/2020 12:24:12 AM +00:00", Some("2020-01-06T00:24:12Z")),
            ("1/6/2020 12:24:12 PM +00:00", Some("2020-01-06T12:24:12Z")),
            ("2020-01-06T13:24:12+01:00", Some("2020-01-06T12:24:12Z")),
            ("1/6/2020 5:24:12 +01:00", None),
            ("20/06/2019 14:57:58 +00:00", None),
            ("", None),
        ] {
            assert_eq!(read_date(text), meant.map(|time| time.parse().unwrap()), "{text}");
        }
    }
}
