//! The gate as a whole, on a real ledger.
#![expect(clippy::unwrap_used, clippy::panic, reason = "test helpers fail by panicking")]

mod model;
mod nonces;
mod reference;
mod scale;
mod scenarios;
mod semantic;
mod world;
