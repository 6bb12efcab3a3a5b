//! The transport checksums that a client may send, and that the service answers with. They name no
//! effect, so the gate checks them itself and leaves them out of the action.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::CrcAlgorithm::Crc64Nvme;
use gate_core::Digest;
use md5::Md5;
use sha2::{Digest as _, Sha256};

/// One sum on its way.
pub enum Sum {
    Md5(Md5),
    Crc64(Box<crc_fast::Digest>),
}

impl Sum {
    pub const MD5: &str = "content-md5";
    pub const CRC64: &str = "x-ms-content-crc64";

    /// The sum that `header` holds.
    pub fn new(header: &str) -> Self {
        match header {
            Self::CRC64 => Self::Crc64(crc_fast::Digest::new(Crc64Nvme).into()),
            _ => Self::Md5(Md5::new()),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Md5(md5) => md5.update(bytes),
            Self::Crc64(crc) => crc_fast::Digest::update(crc, bytes),
        }
    }

    /// As a header holds it.
    pub fn finish(self) -> String {
        match self {
            Self::Md5(md5) => BASE64_STANDARD.encode(md5.finalize()),
            Self::Crc64(crc) => {
                BASE64_STANDARD.encode(crc_fast::Digest::finalize(&crc).to_le_bytes())
            }
        }
    }
}

/// What the client says the bytes should sum to: each header, and its value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Checksums(pub Vec<(&'static str, String)>);

impl Checksums {
    pub fn get(&self, header: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| *name == header).map(|(_, sum)| sum.as_str())
    }
}

/// Computes SHA-256, and whichever other sums are to be checked, in one pass.
pub struct Hasher {
    sha256: Sha256,
    checks: Vec<(Sum, String)>,
}

impl Hasher {
    pub fn new(expected: Checksums) -> Self {
        let checks = expected.0.into_iter().map(|(header, value)| (Sum::new(header), value));
        Self { sha256: Sha256::new(), checks: checks.collect() }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.sha256.update(bytes);
        self.checks.iter_mut().for_each(|(sum, _)| sum.update(bytes));
    }

    /// The SHA-256, and Azure's error code for a sum that differs.
    pub fn finish(self) -> (Digest, Option<&'static str>) {
        let mismatch = self.checks.into_iter().find_map(|(sum, expected)| {
            let code = if matches!(sum, Sum::Md5(_)) { "Md5Mismatch" } else { "Crc64Mismatch" };
            (sum.finish() != expected).then_some(code)
        });
        (self.sha256.into(), mismatch)
    }
}
