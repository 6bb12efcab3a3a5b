//! rustls for listeners and clients, with certificates that reload.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use gate_core::{Watched, files};
use pingora_core::listeners::tls::Acceptor as Handshaker;
use pingora_core::protocols::{IO, Stream};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ConfigBuilder, RootCertStore, ServerConfig, WantsVerifier};

use crate::config::{Source, TlsFiles};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub fn provider() -> Arc<CryptoProvider> {
    #[expect(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but pingora links it, and one library is enough"
    )]
    static RING: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::ring::default_provider()));
    RING.clone()
}

pub fn client_builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>, rustls::Error> {
    ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()
}

pub fn server_builder() -> Result<ConfigBuilder<ServerConfig, WantsVerifier>, rustls::Error> {
    ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()
}

pub fn certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let chain = CertificateDer::pem_slice_iter(files::read_text(path)?.as_bytes())
        .collect::<Result<Vec<_>, _>>();
    chain
        .ok()
        .filter(|chain| !chain.is_empty())
        .with_context(|| format!("{}: expected certificates in PEM", path.display()))
}

pub fn private_key(path: &Path) -> anyhow::Result<PrivateKeyDer<'static>> {
    // The parser's error could quote the key.
    PrivateKeyDer::from_pem_slice(files::read_text(path)?.as_bytes())
        .map_err(|_| anyhow!("{}: expected an unencrypted private key in PEM", path.display()))
}

/// The certificates in `ca_file`, or else the system's.
pub fn roots(ca_file: Option<&Path>) -> anyhow::Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    let Some(path) = ca_file else {
        let system = rustls_native_certs::load_native_certs();
        roots.add_parsable_certificates(system.certs);
        // A stray file beside a good bundle only means fewer roots, which fails closed.
        ensure!(
            !roots.is_empty(),
            "the system has no root certificates; install them, or set ca_file"
        );
        return Ok(roots);
    };
    for certificate in certificates(path)? {
        roots.add(certificate).with_context(|| path.display().to_string())?;
    }
    Ok(roots)
}

pub fn client_config(ca_file: Option<&Path>) -> anyhow::Result<ClientConfig> {
    Ok(client_builder()?.with_root_certificates(roots(ca_file)?).with_no_client_auth())
}

/// A client for the gate's own calls. It follows no redirect and takes no proxy from the
/// environment, where `HTTPS_PROXY` is often the gate itself.
pub fn http_client(tls: bool, ca_file: Option<&Path>) -> anyhow::Result<reqwest::ClientBuilder> {
    let roots = if tls { roots(ca_file)? } else { RootCertStore::empty() };
    Ok(reqwest::Client::builder()
        .tls_backend_preconfigured(
            client_builder()?.with_root_certificates(roots).with_no_client_auth(),
        )
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .pool_idle_timeout(Duration::from_secs(10)))
}

/// Accepts TLS connections with whatever its files hold now.
pub struct Acceptor(Watched<Handshaker>);

impl Acceptor {
    /// With `client_ca`, every client must show a certificate that it signed.
    pub fn from_files(
        source: &Source,
        files: &TlsFiles,
        client_ca: Option<PathBuf>,
    ) -> anyhow::Result<Self> {
        let (cert_file, key_file) =
            (source.resolve(&files.cert_file), source.resolve(&files.key_file));
        Self::new(move || {
            let verifier = match &client_ca {
                Some(path) => WebPkiClientVerifier::builder_with_provider(
                    Arc::new(roots(Some(path))?),
                    provider(),
                )
                .build()?,
                None => WebPkiClientVerifier::no_client_auth(),
            };
            server_builder()?
                .with_client_cert_verifier(verifier)
                .with_single_cert(certificates(&cert_file)?, private_key(&key_file)?)
                .with_context(|| {
                    format!("{} does not go with {}", key_file.display(), cert_file.display())
                })
        })
    }

    pub fn new(
        load: impl Fn() -> anyhow::Result<ServerConfig> + Send + Sync + 'static,
    ) -> anyhow::Result<Self> {
        let watched = Watched::new(move || {
            let mut config = load().map_err(|error| format!("{error:#}"))?;
            config.alpn_protocols = vec![b"http/1.1".to_vec()];
            Ok(Handshaker::from_server_config(Arc::new(config)))
        });
        watched.map(Self).map_err(|error| anyhow!(error))
    }

    /// `stream` is a socket, or the connection that a CONNECT came over.
    pub async fn accept(&self, stream: impl IO + 'static) -> Option<Stream> {
        let handshaker = self.0.last_good();
        match tokio::time::timeout(HANDSHAKE_TIMEOUT, Box::pin(handshaker.tls_handshake(stream)))
            .await
            .ok()?
        {
            Ok(stream) => Some(Box::new(stream)),
            Err(error) => {
                tracing::debug!(%error, "a TLS handshake failed");
                None
            }
        }
    }
}
