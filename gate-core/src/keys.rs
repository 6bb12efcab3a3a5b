//! Ed25519 keys, and the signatures that they make over digests.

use std::fmt;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ed25519_dalek::pkcs8::spki::der::pem::LineEnding;
use ed25519_dalek::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, KeypairBytes,
};
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};

use crate::Digest;
use crate::files::{self, FileError};

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{}: expected an Ed25519 key in PEM, starting \"-----BEGIN {label}-----\"", path.display())]
    Format { path: PathBuf, label: &'static str },
    #[error("cannot write the key as PEM")]
    Encode,
}

/// What a signature is for. A signature for one purpose never verifies for another.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Pass,
    Snapshot,
    Record,
    Checkpoint,
    ExportHead,
}

impl Purpose {
    fn message(self, digest: Digest) -> String {
        let context = match self {
            Self::Pass => "osuite.zerogate.pass.v1",
            Self::Snapshot => "zerogate.snapshot.v1",
            Self::Record => "zerogate.record.v1",
            Self::Checkpoint => "zerogate.checkpoint.v1",
            Self::ExportHead => "zerogate.export_head.v1",
        };
        format!("{context}\n{digest}")
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PublicKey(VerifyingKey);

impl PublicKey {
    /// Reads every key in a PEM file. There is at least one.
    pub fn load_all(path: &Path) -> Result<Vec<Self>, KeyError> {
        const LABEL: &str = "PUBLIC KEY";
        let text = files::read_text(path)?;
        pem_blocks(&text, LABEL)
            .map(|der| VerifyingKey::from_public_key_der(&der?).ok().map(Self))
            .collect::<Option<Vec<_>>>()
            .filter(|keys| !keys.is_empty())
            .ok_or_else(|| KeyError::Format { path: path.to_owned(), label: LABEL })
    }

    pub fn to_pem(&self) -> Result<String, KeyError> {
        self.0.to_public_key_pem(LineEnding::LF).map_err(|_| KeyError::Encode)
    }

    pub fn from_base64(text: &str) -> Option<Self> {
        let bytes = BASE64_STANDARD.decode(text).ok()?.try_into().ok()?;
        VerifyingKey::from_bytes(&bytes).ok().map(Self)
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn to_base64(&self) -> String {
        BASE64_STANDARD.encode(self.0.as_bytes())
    }

    /// The first 16 hex digits of the key's SHA-256.
    pub fn id(&self) -> String {
        format!("{:.16}", Digest::of(self.0.as_bytes()))
    }

    /// Strict verification: no weak key, and no second spelling of a signature.
    #[must_use]
    pub fn verifies(&self, purpose: Purpose, digest: Digest, signature_b64: &str) -> bool {
        let signature = BASE64_STANDARD.decode(signature_b64).ok();
        signature.and_then(|bytes| Signature::from_slice(&bytes).ok()).is_some_and(|signature| {
            self.0.verify_strict(purpose.message(digest).as_bytes(), &signature).is_ok()
        })
    }
}

#[derive(Clone)]
pub struct SecretKey(SigningKey);

impl SecretKey {
    pub fn generate() -> Self {
        Self(SigningKey::from_bytes(&rand::random()))
    }

    pub fn load(path: &Path) -> Result<Self, KeyError> {
        const LABEL: &str = "PRIVATE KEY";
        let text = files::read_text(path)?;
        let der = pem_blocks(&text, LABEL).next().flatten();
        der.and_then(|der| SigningKey::from_pkcs8_der(&der).ok())
            .map(Self)
            .ok_or_else(|| KeyError::Format { path: path.to_owned(), label: LABEL })
    }

    /// Writes the key to a new file that only this user can read.
    pub fn store(&self, path: &Path) -> Result<(), KeyError> {
        // Without the public half this is PKCS#8 version 1, which every tool reads.
        let bytes = KeypairBytes { secret_key: self.0.to_bytes(), public_key: None };
        let pem = bytes.to_pkcs8_pem(LineEnding::LF).map_err(|_| KeyError::Encode)?;
        Ok(files::write_secret(path, &pem)?)
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.verifying_key())
    }

    /// Signs `digest` for `purpose`, in standard base64.
    pub fn sign(&self, purpose: Purpose, digest: Digest) -> String {
        BASE64_STANDARD.encode(self.0.sign(purpose.message(digest).as_bytes()).to_bytes())
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "SecretKey({})", self.public().id())
    }
}

/// The contents of each PEM block with this label, or `None` for one that is damaged.
fn pem_blocks(text: &str, label: &str) -> impl Iterator<Item = Option<Vec<u8>>> {
    // Editors add blank lines, and the parser would take all before one for headers.
    let text = Vec::from_iter(text.lines().filter(|line| !line.trim().is_empty())).join("\n");
    // One at a time, since `parse_many` passes over a last block that is cut off.
    let begin = format!("-----BEGIN {label}-----");
    let blocks = text.match_indices(&begin).map(|(at, _)| pem::parse(&text[at..]).ok());
    Vec::from_iter(blocks.map(|block| block.map(pem::Pem::into_contents))).into_iter()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_block_survives_an_editor_and_a_cut_one_is_noticed() {
        let text = "note\n  -----BEGIN A-----\r\n  AQ\r\n\r\n  ID\n\n  -----END A-----\n\
                    -----BEGIN B-----\n?\n-----END B-----\n-----BEGIN A-----\nAQID\n";
        assert_eq!(Vec::from_iter(super::pem_blocks(text, "A")), [Some(vec![1, 2, 3]), None]);
    }
}
