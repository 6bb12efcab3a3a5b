//! The `zerogate` binary. The request path starts in `gate/mod.rs`.
//!
//! The library exists for the fuzz targets, and is no stable interface.

mod admin;
mod authority;
#[doc(hidden)]
pub mod azure;
mod certs;
mod cli;
mod config;
mod gate;
mod hosted;
mod identity;
mod issuer_service;
mod logging;
mod metrics;
mod net;
mod problem;
mod run;
mod spool;
mod state;
mod tls;
mod upstream;

pub use cli::main;
