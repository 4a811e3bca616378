//! RESP2 and RESP3, bytes in and bytes out. Nothing here knows of storage or sockets.
//!
//! - `parser`: finds requests in a byte stream; `inline` splits the ones typed by hand.
//! - `error`: the ways in which a request can be malformed.
//! - `request`: a request's words, borrowed or owned.
//! - `token`: reads replies one element at a time, without allocating.
//! - `frame`: reads a whole reply into a tree.
//! - `reply`: writes replies, and requests, in either protocol version.
//! - `blob`: long strings that are shared rather than copied.
//! - `number`: Redis's rules for integers and doubles as text.
//! - `slot`: which of a cluster's slots a key is in.
//! - `short`: copying and comparing a few bytes quickly.

#![forbid(unsafe_code)]

mod blob;
mod error;
mod frame;
#[cfg(test)]
mod fuzz;
mod inline;
mod number;
mod parser;
mod reply;
mod request;
mod short;
mod slot;
mod token;

pub use blob::{Blob, Splices};
pub use error::ProtocolError;
pub use frame::Frame;
pub use inline::split_words;
pub use number::{format_double, parse_double, parse_integer};
pub use parser::{Allowance, Head, Parser};
pub use reply::{Meter, Reply, Version, write_request};
pub use request::{Request, Span, Words};
pub use short::same_bytes;
pub use slot::{SLOTS, hash_tag, key_slot};
pub use token::{MalformedReply, Token};

/// The Redis release whose commands and replies Keyloom has.
pub const REDIS_VERSION: &str = "7.4.0";
