//! Hashes a body, and checks whatever else its sender says about it, in one pass.

use gate_core::Digest;
use sha2::{Digest as _, Sha256};

use super::{Body, Content};
use crate::wire::Problem;

/// Something that a body must be shown to meet, such as a checksum that came with it.
pub trait Check: Send + Sync {
    fn update(&mut self, bytes: &[u8]);
    fn finish(self: Box<Self>) -> Result<(), Problem>;
}

#[derive(Default)]
pub(super) struct Hasher {
    sha256: Sha256,
    check: Option<Box<dyn Check>>,
}

impl Hasher {
    pub(super) fn new(check: Option<Box<dyn Check>>) -> Self {
        Self { sha256: Sha256::new(), check }
    }

    pub(super) fn update(&mut self, bytes: &[u8]) {
        self.sha256.update(bytes);
        self.check.iter_mut().for_each(|check| check.update(bytes));
    }

    pub(super) fn finish(self) -> (Digest, Result<(), Problem>) {
        (self.sha256.into(), self.check.map_or(Ok(()), Check::finish))
    }
}

impl Content {
    /// Hashes content that was put together from parts. Also says whether it meets `check`.
    pub async fn hash(self, check: Option<Box<dyn Check>>) -> Result<(Body, bool), Problem> {
        let mut hasher = Hasher::new(check);
        self.feed(|chunk| hasher.update(chunk)).await?;
        let (sha256, checked) = hasher.finish();
        Ok((Body { content: self, sha256 }, checked.is_ok()))
    }
}
