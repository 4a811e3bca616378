//! Host names in `bind`. They are looked up once, at the start.

use std::net::{SocketAddr, ToSocketAddrs};

use super::BindAddress;
use super::text::{Parsed, Text};

/// The value, with each name replaced by its first IPv4 address, which is the one Redis takes.
pub fn resolved(bind: &str) -> Parsed<String> {
    let resolve = |word: &str| {
        let Err(reason) = Vec::<BindAddress>::parse(word) else {
            return Ok(word.into());
        };
        let host = word.trim_start_matches('-');
        let mut found = (host, 0).to_socket_addrs().into_iter().flatten();
        let address = found.find(SocketAddr::is_ipv4);
        let address = address.ok_or(format!("{reason}, or the name of one"))?;
        Ok(word.replace(host, &address.ip().to_string()))
    };
    let words: Parsed<Vec<String>> = bind.split_whitespace().map(resolve).collect();
    Ok(words?.join(" "))
}
