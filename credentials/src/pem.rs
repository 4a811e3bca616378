//! Reading the files of TLS.

use std::fmt::Display;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use crate::text_file;

pub fn provider() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but builds anywhere"
    )]
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn private_key(path: &str) -> Result<PrivateKeyDer<'static>, String> {
    // The parser's own message may quote a line of the key.
    PrivateKeyDer::from_pem_slice(&read_pem(path)?)
        .map_err(|_| unusable(path)("it holds no unencrypted private key in PEM"))
}

/// The parser passes over a section whose first line has anything before it.
fn read_pem(path: &str) -> Result<Vec<u8>, String> {
    let text = text_file::read(path)?;
    Ok(Vec::from_iter(text_file::lines(&text).map(<[u8]>::trim_ascii)).join(&b'\n'))
}

pub fn certificates(path: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(&read_pem(path)?)
        .collect::<Result<_, _>>()
        .map_err(unusable(path))?;
    if found.is_empty() {
        return Err(unusable(path)("it holds no certificate in PEM"));
    }
    Ok(found)
}

pub fn unusable<E: Display>(path: &str) -> impl Fn(E) -> String {
    move |error| format!("cannot use {path}: {error}")
}
