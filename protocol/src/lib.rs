//! RESP2 and RESP3, bytes in and bytes out. Nothing here knows of keys or sockets.
//!
//! - `token`: reads replies one element at a time, without allocating.
//! - `frame`: reads a whole reply into a tree.
//! - `reply`: writes replies, and requests, in either protocol version.
//! - `number`: Redis's rules for integers and doubles as text.

#![forbid(unsafe_code)]

mod frame;
mod number;
mod reply;
mod token;

pub use frame::Frame;
pub use number::{format_double, parse_integer};
pub use reply::{Reply, Version, write_request};
pub use token::{MalformedReply, Token};
