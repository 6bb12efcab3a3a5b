//! Rare work over whole tables. It runs its own SQL inside a transaction, and so costs round trips
//! that the rules do not.

mod domain;
pub(super) mod retention;
mod sweep;
