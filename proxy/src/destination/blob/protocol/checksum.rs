//! The transport checksums that a client may send, and that the service answers with. They name no
//! effect, so the gate checks them itself and leaves them out of the action.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use crc_fast::CrcAlgorithm::Crc64Nvme;
use md5::{Digest as _, Md5};

use crate::spool::Check;
use crate::wire::Problem;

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

    /// What checks a body against these sums, if there are any.
    pub fn check(&self) -> Option<Box<dyn Check>> {
        let sums = self.0.iter().map(|(header, value)| (Sum::new(header), value.clone()));
        (!self.0.is_empty()).then(|| Box::new(Sums(sums.collect())) as _)
    }
}

struct Sums(Vec<(Sum, String)>);

impl Check for Sums {
    fn update(&mut self, bytes: &[u8]) {
        self.0.iter_mut().for_each(|(sum, _)| sum.update(bytes));
    }

    fn finish(self: Box<Self>) -> Result<(), Problem> {
        for (sum, expected) in self.0 {
            let code = if matches!(sum, Sum::Md5(_)) { "Md5Mismatch" } else { "Crc64Mismatch" };
            if sum.finish() != expected {
                let detail = "the content does not match the checksum that came with it";
                return Err(Problem::unsupported(400, code, detail));
            }
        }
        Ok(())
    }
}
