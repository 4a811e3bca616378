//! TLS towards another server. The files are read for each connection, so renewed ones are used.

use std::net::TcpStream;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    ClientConfig, ClientConnection, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    StreamOwned,
};

use super::{Duplex, Outcome};
use crate::config::Settings;
use crate::config::certificates::{authorities, certificates, private_key, provider, unusable};

/// Completes the handshake.
pub fn open(mut socket: TcpStream, host: &str, settings: &Settings) -> Outcome<Box<dyn Duplex>> {
    let name = ServerName::try_from(host.to_owned()).or_else(|_| {
        let address = socket.peer_addr().map_err(|error| error.to_string());
        address.map(|address| address.ip().into())
    })?;
    let mut tls = ClientConnection::new(configure(settings)?, name).map_err(unusable("TLS"))?;
    while tls.is_handshaking() {
        (tls.complete_io(&mut socket))
            .map_err(|error| format!("the TLS handshake failed: {error}"))?;
    }
    Ok(Box::new(StreamOwned::new(tls, socket)))
}

fn configure(settings: &Settings) -> Outcome<Arc<ClientConfig>> {
    let (connections, replication) = (&settings.connections, &settings.replication);
    let ca_file = &connections.tls_ca_cert_file;
    if ca_file.is_empty() {
        return Err("`tls-replication` needs `tls-ca-cert-file`".into());
    }
    let provider = provider();
    let verifier = AnyName {
        roots: authorities(ca_file)?,
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(unusable("TLS"))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let (cert_file, key_file) = match replication.client_cert_file.to_string_lossy() {
        own if own.is_empty() => (
            connections.tls_cert_file.clone(),
            connections.tls_key_file.clone(),
        ),
        own => (
            own.into(),
            replication.client_key_file.to_string_lossy().into(),
        ),
    };
    if cert_file.is_empty() {
        return Ok(builder.with_no_client_auth().into());
    }
    let config = builder.with_client_auth_cert(certificates(&cert_file)?, private_key(&key_file)?);
    Ok(config
        .map_err(unusable(&format!("{cert_file} with {key_file}")))?
        .into())
}

/// As in Redis, the authority's signature is enough. Sentinels name a primary by its address, which
/// its certificate seldom does.
#[derive(Debug)]
struct AnyName {
    roots: RootCertStore,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        intermediates: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
