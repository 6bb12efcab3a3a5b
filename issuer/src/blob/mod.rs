//! The vocabulary of Azure Blob Storage.

mod describe;
pub(crate) mod questions;

pub use describe::describe;
