//! Races that would free or reuse memory under a reader, if anything could.
//!
//! Keys and values check themselves, so the tests mean something in any build. `scripts/sanitize`
//! runs them under AddressSanitizer and LeakSanitizer too.

#[path = "../common/mod.rs"]
mod common;

mod churn;
mod dawdle;
mod lifetimes;
mod listeners;
mod race;
mod resizing;
mod shapes;
mod specimens;
