//! An account's credential: exactly the one that the configuration names.

use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use gate_core::{Clock, SystemClock, Timestamp, Watched, files};
use http::HeaderValue;

use crate::config::{Endpoint, Source};
use crate::destination::blob::config::CredentialConfig;
use crate::destination::blob::protocol::{SharedKey, Unsupported};
use crate::destination::token::{Exchange, TokenSource};
use crate::wire::tls;

const STORAGE: &str = "https://storage.azure.com/";
const PUBLIC_AUTHORITY: &str = "https://login.microsoftonline.com";
const INSTANCE_METADATA: &str = "http://169.254.169.254";

pub(super) enum Credential {
    SharedKey(Watched<SharedKey>),
    Sas { own: Watched<Sas>, source: Option<Watched<Sas>> },
    Token(Box<TokenSource>),
}

/// A credential as it is right now. It cannot be printed.
#[derive(Clone)]
pub(super) enum Secret {
    SharedKey(Arc<SharedKey>),
    Sas(Arc<Sas>),
    Bearer(Arc<String>),
}

pub(super) struct Sas {
    pub query: String,
    expiry: Option<Timestamp>,
}

impl Sas {
    fn usable(file: &Watched<Self>) -> Result<Secret, String> {
        match file.current()? {
            sas if sas.expiry.is_some_and(|expiry| expiry < SystemClock.now()) => {
                Err("the SAS has expired".into())
            }
            sas => Ok(Secret::Sas(sas)),
        }
    }

    /// Takes the token alone, or the whole URL that the portal shows.
    fn parse(text: &str) -> Result<Self, &'static str> {
        let query = text.rsplit_once('?').map_or(text, |(_, query)| query);
        let field = |name| {
            form_urlencoded::parse(query.as_bytes())
                .find(|(key, _)| key == name)
                .map(|(_, value)| value)
        };
        if field("sig").is_none()
            || !query.bytes().all(|byte| byte.is_ascii_graphic() && !b"#;".contains(&byte))
        {
            return Err("expected one SAS token, such as sv=…&sig=…");
        }
        let expiry = field("se")
            .and_then(|time| time.parse().or_else(|_| format!("{time}T00:00:00Z").parse()).ok());
        Ok(Self { query: query.to_owned(), expiry })
    }
}

impl Credential {
    /// Reads files and variables. It makes no request.
    pub(super) fn load(config: &CredentialConfig, source: &Source) -> anyhow::Result<Self> {
        let (http, exchange) = match config {
            CredentialConfig::SharedKey { key_file } => {
                return Watched::secret(&source.resolve(key_file), SharedKey::from_base64)
                    .map(Self::SharedKey)
                    .map_err(|e| anyhow!(e));
            }
            CredentialConfig::Sas { sas_file, source_sas_file } => {
                let watch = |path: &PathBuf| {
                    Watched::secret(&source.resolve(path), Sas::parse)
                        .map_err(|error| anyhow!(error))
                };
                return Ok(Self::Sas {
                    own: watch(sas_file)?,
                    source: source_sas_file.as_ref().map(watch).transpose()?,
                });
            }
            CredentialConfig::WorkloadIdentity {
                tenant_id,
                client_id,
                token_file,
                authority,
                scope,
                ca_file,
            } => {
                let from_webhook = |key, variable| {
                    std::env::var(variable)
                        .with_context(|| format!("set {key}, or the variable {variable}"))
                };
                let tenant = tenant_id
                    .clone()
                    .map_or_else(|| from_webhook("tenant_id", "AZURE_TENANT_ID"), Ok)?;
                let client_id = client_id
                    .clone()
                    .map_or_else(|| from_webhook("client_id", "AZURE_CLIENT_ID"), Ok)?;
                let token_file = match token_file {
                    Some(path) => source.resolve(path),
                    None => {
                        PathBuf::from(from_webhook("token_file", "AZURE_FEDERATED_TOKEN_FILE")?)
                    }
                };
                files::read_text(&token_file)?;
                let authority = or_default(
                    authority,
                    std::env::var("AZURE_AUTHORITY_HOST").unwrap_or(PUBLIC_AUTHORITY.into()),
                )?;
                ensure!(authority.is_private(), "the authority must be https");
                let url = format!(
                    "{}/{}/oauth2/v2.0/token",
                    authority.url,
                    crate::destination::blob::protocol::encode_path(&tenant)
                );
                let scope = scope.clone().unwrap_or(format!("{STORAGE}.default"));
                let ca_file = source.resolve_optional(ca_file);
                (
                    tls::http_client(authority.tls, ca_file.as_deref())?,
                    Exchange::Workload { url, client_id, token_file, scope },
                )
            }
            CredentialConfig::ManagedIdentity { client_id, endpoint, resource } => {
                let platform = if endpoint.is_none() { app_service()? } else { None };
                let (endpoint, path, identity_header) = match platform {
                    Some((endpoint, header)) => (endpoint, "", Some(header)),
                    None => {
                        let endpoint = or_default(endpoint, INSTANCE_METADATA.into())?;
                        (endpoint, "/metadata/identity/oauth2/token", None)
                    }
                };
                let exchange = Exchange::Managed {
                    url: format!("{}{path}", endpoint.url),
                    client_id: client_id.clone(),
                    resource: resource.clone().unwrap_or(STORAGE.into()),
                    identity_header,
                };
                (tls::http_client(endpoint.tls, None)?, exchange)
            }
        };
        Ok(Self::Token(Box::new(TokenSource::new(http.build()?, exchange))))
    }

    /// The credential without waiting, or why there is none.
    pub(super) fn held(&self) -> Result<Secret, String> {
        match self {
            Self::SharedKey(key) => key.current().map(Secret::SharedKey),
            Self::Sas { own, .. } => Sas::usable(own),
            Self::Token(source) => source.held().map(Secret::Bearer),
        }
    }

    pub(super) async fn get(&self) -> Result<Secret, String> {
        match self {
            Self::Token(source) => Box::pin(source.get()).await.map(Secret::Bearer),
            _ => self.held(),
        }
    }

    /// Azure stores a copy's source URL with the new blob, where its readers may see it. So the
    /// account's own SAS, which can write, is never put there.
    pub(super) fn source_sas(&self) -> Result<Secret, Unsupported> {
        let usable = if let Self::Sas { source: Some(file), .. } = self {
            Sas::usable(file).ok()
        } else {
            None
        };
        usable.ok_or_else(|| {
            Unsupported::new(
                "a copy from this account needs a current, read-only SAS in its source_sas_file",
            )
        })
    }

    /// The service did not accept the credential, so a token is fetched anew.
    pub(super) fn distrust(&self) {
        if let Self::Token(source) = self {
            source.refresh_soon();
        }
    }

    pub(super) async fn refresh_if_due(&self) {
        if let Self::Token(source) = self {
            source.refresh_if_due().await;
        }
    }
}

/// The token endpoint of App Service or Container Apps and its secret, if the gate runs there.
fn app_service() -> anyhow::Result<Option<(Endpoint, HeaderValue)>> {
    let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty());
    // Azure Arc sets only the first, and Service Fabric all three. Neither speaks this protocol.
    let [Some(url), Some(secret), None] =
        ["IDENTITY_ENDPOINT", "IDENTITY_HEADER", "IDENTITY_SERVER_THUMBPRINT"].map(variable)
    else {
        return Ok(None);
    };
    let endpoint = Endpoint::try_from(url.to_string_lossy().into_owned())
        .map_err(|error| anyhow!("IDENTITY_ENDPOINT: {error}"))?;
    // App Service on Linux serves plain HTTP on a link-local address.
    let link_local = endpoint.host.parse().is_ok_and(|ip: Ipv4Addr| ip.is_link_local());
    ensure!(
        endpoint.is_private() || link_local,
        "IDENTITY_ENDPOINT must be https, loopback or link-local, since a secret is sent to it"
    );
    let mut header = HeaderValue::from_bytes(secret.as_encoded_bytes())
        .map_err(|_| anyhow!("IDENTITY_HEADER cannot be sent as a header"))?;
    header.set_sensitive(true);
    Ok(Some((endpoint, header)))
}

fn or_default(endpoint: &Option<Endpoint>, default: String) -> anyhow::Result<Endpoint> {
    endpoint.clone().map_or_else(|| Endpoint::try_from(default).map_err(|error| anyhow!(error)), Ok)
}
