//! A small certificate authority, constrained to the names that it is made for.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow};
use gate_core::{Clock, SystemClock, files};
use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DistinguishedName, DnType,
    ExtendedKeyUsagePurpose, GeneralSubtree, IsCa, KeyPair, KeyUsagePurpose, NameConstraints,
    SignatureAlgorithm,
};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{ServerConfig, SignatureScheme};

use crate::wire::tls;

/// Room for a client whose clock is behind.
const BACKDATE: Duration = Duration::from_secs(3600);
const INTERCEPTION_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
pub const CA_LIFETIME: Duration = Duration::from_secs(3650 * 86_400);

/// A certificate and its new key.
pub struct Issued {
    certificate: rcgen::Certificate,
    key: KeyPair,
}

impl Issued {
    /// Makes a CA that can vouch for `hosts` and their subdomains, and for no other name or address.
    pub fn authority(hosts: &[String], lifetime: Duration) -> anyhow::Result<Self> {
        let subtree = |host: &String| match host.parse::<IpAddr>() {
            Ok(ip) => GeneralSubtree::IpAddress(CidrSubnet::from_addr_prefix(
                ip,
                if ip.is_ipv4() { 32 } else { 128 },
            )),
            Err(_) => GeneralSubtree::DnsName(host.clone()),
        };
        check_names(hosts)?;
        // A kind of name that is not mentioned is not constrained.
        let (mut permitted, mut excluded): (Vec<_>, _) =
            (hosts.iter().map(subtree).collect(), Vec::new());
        if !permitted.iter().any(|name| matches!(name, GeneralSubtree::IpAddress(_))) {
            excluded.extend(
                [CidrSubnet::V4([0; 4], [0; 4]), CidrSubnet::V6([0; 16], [0; 16])]
                    .map(GeneralSubtree::IpAddress),
            );
        }
        if !permitted.iter().any(|name| matches!(name, GeneralSubtree::DnsName(_))) {
            permitted.push(GeneralSubtree::DnsName("invalid".into()));
        }
        let mut params =
            base(&[], &format!("ZeroGate CA {:.11}", gate_core::random_id("id")), lifetime)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        params.name_constraints =
            Some(NameConstraints { permitted_subtrees: permitted, excluded_subtrees: excluded });
        let key = KeyPair::generate()?;
        Ok(Self { certificate: params.self_signed(&key)?, key })
    }

    /// Writes both files. An existing key is never replaced.
    pub fn store(&self, cert_file: &Path, key_file: &Path) -> anyhow::Result<()> {
        files::write_secret(key_file, &self.key.serialize_pem())?;
        Ok(files::write_public(cert_file, &self.certificate.pem())?)
    }
}

pub struct CertificateAuthority {
    issuer: rcgen::Issuer<'static, CaKey>,
    chain: Vec<CertificateDer<'static>>,
    cert_file: PathBuf,
}

impl CertificateAuthority {
    pub fn load(cert_file: &Path, key_file: &Path) -> anyhow::Result<Self> {
        let (chain, provider) = (tls::certificates(cert_file)?, tls::provider());
        let pair = CertifiedKey::from_der(chain.clone(), tls::private_key(key_file)?, &provider)
            .with_context(|| {
                format!("{} does not go with {}", key_file.display(), cert_file.display())
            })?;
        let issuer = rcgen::Issuer::from_ca_cert_der(pair.end_entity_cert()?, CaKey::new(&pair)?)?;
        Ok(Self { issuer, chain, cert_file: cert_file.to_owned() })
    }

    /// Fails if a client that trusts this CA would refuse the certificate.
    pub fn server(&self, hosts: &[String], lifetime: Duration) -> anyhow::Result<Issued> {
        check_names(hosts)?;
        let issued =
            self.sign(base(hosts, "ZeroGate", lifetime)?, ExtendedKeyUsagePurpose::ServerAuth)?;
        let verifier = WebPkiServerVerifier::builder_with_provider(
            Arc::new(tls::roots(Some(&self.cert_file))?),
            tls::provider(),
        )
        .build()?;
        let name = ServerName::try_from(hosts.first().context("name at least one host")?.as_str())?;
        let now = UnixTime::since_unix_epoch(SystemClock.now().since(Default::default()));
        verifier.verify_server_cert(issued.certificate.der(), &[], &name, &[], now).map_err(
            |error| {
                anyhow!(
                    "{} cannot vouch for {} ({error}); make a CA for these hosts",
                    self.cert_file.display(),
                    hosts.join(", ")
                )
            },
        )?;
        Ok(issued)
    }

    pub fn client(
        &self,
        agent: &str,
        workspace: &str,
        lifetime: Duration,
    ) -> anyhow::Result<Issued> {
        let mut params = base(&[], agent, lifetime)?;
        params.distinguished_name.push(DnType::OrganizationName, workspace);
        self.sign(params, ExtendedKeyUsagePurpose::ClientAuth)
    }

    /// Splits `names` into those that this CA can vouch for, and the rest.
    pub fn sort_by_vouching(&self, names: &[String]) -> (Vec<String>, Vec<String>) {
        let vouches = |names: &[String]| self.server(names, INTERCEPTION_LIFETIME).is_ok();
        // Each try costs a key and a signature.
        let all = vouches(names);
        names.iter().cloned().partition(|name| all || vouches(std::slice::from_ref(name)))
    }

    /// What the gate presents when it stands in for `hosts`.
    pub fn interception(&self, hosts: &[String]) -> anyhow::Result<ServerConfig> {
        let Issued { certificate, key } = self.server(hosts, INTERCEPTION_LIFETIME)?;
        let chain =
            [certificate.der().clone()].into_iter().chain(self.chain.iter().cloned()).collect();
        let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        Ok(tls::server_builder()?.with_no_client_auth().with_single_cert(chain, key)?)
    }

    fn sign(
        &self,
        mut params: CertificateParams,
        usage: ExtendedKeyUsagePurpose,
    ) -> anyhow::Result<Issued> {
        // Strict verifiers, such as Python's since 3.13, require these extensions.
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![usage];
        let key = KeyPair::generate()?;
        Ok(Issued { certificate: params.signed_by(&key, &self.issuer)?, key })
    }
}

fn check_names(hosts: &[String]) -> anyhow::Result<()> {
    match hosts.iter().find(|host| ServerName::try_from(host.as_str()).is_err()) {
        Some(host) => Err(anyhow!("{host:?} is not a DNS name or an IP address")),
        None => Ok(()),
    }
}

fn base(
    hosts: &[String],
    common_name: &str,
    lifetime: Duration,
) -> anyhow::Result<CertificateParams> {
    let (mut params, now) = (CertificateParams::new(hosts)?, SystemClock.now());
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params.not_before = SystemTime::from(now - BACKDATE).into();
    params.not_after = SystemTime::from(now + lifetime).into();
    Ok(params)
}

/// Signs through rustls, which reads the PKCS#1 and SEC1 keys that cert-manager writes by default.
struct CaKey {
    signer: Box<dyn rustls::sign::Signer>,
    algorithm: &'static SignatureAlgorithm,
    public: Vec<u8>,
}

impl CaKey {
    fn new(pair: &CertifiedKey) -> anyhow::Result<Self> {
        let algorithms = [
            (SignatureScheme::ECDSA_NISTP256_SHA256, &rcgen::PKCS_ECDSA_P256_SHA256),
            (SignatureScheme::ECDSA_NISTP384_SHA384, &rcgen::PKCS_ECDSA_P384_SHA384),
            (SignatureScheme::RSA_PKCS1_SHA256, &rcgen::PKCS_RSA_SHA256),
            (SignatureScheme::ED25519, &rcgen::PKCS_ED25519),
        ];
        let usable = |(scheme, algorithm)| Some((pair.key.choose_scheme(&[scheme])?, algorithm));
        let (signer, algorithm) = algorithms
            .into_iter()
            .find_map(usable)
            .context("the CA's key is of an unsupported kind")?;
        let (_, certificate) = x509_parser::parse_x509_certificate(pair.end_entity_cert()?)?;
        Ok(Self {
            signer,
            algorithm,
            public: certificate.public_key().subject_public_key.data.to_vec(),
        })
    }
}

impl rcgen::PublicKeyData for CaKey {
    fn der_bytes(&self) -> &[u8] {
        &self.public
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.algorithm
    }
}

impl rcgen::SigningKey for CaKey {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        self.signer.sign(message).map_err(|_| rcgen::Error::RemoteKeyError)
    }
}
