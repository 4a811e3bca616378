//! What the server and the load generator must agree on to let each other in. An error in text is one
//! line for the operator.
//!
//! - `text_file`: an operator's text file, and the password in one.
//! - `pem`, `identity`: certificates and keys in files, and the pair that one end shows.
//! - `trust`: which peers' certificates are accepted; `chain` has those that rustls would not take.

#![forbid(unsafe_code)]

mod chain;
mod identity;
mod pem;
pub mod text_file;
mod trust;

pub use identity::Identity;
pub use pem::{provider, unusable};
pub use trust::{Authorities, ClientVerifier, Names};
