//! Judging a peer's certificate as Redis does: by the authority's signature, whatever its version.

use std::ops::RangeInclusive;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WantsClientCert, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, DistinguishedName, Error,
    OtherError, SignatureScheme,
};
use webpki::{EndEntityCert, KeyUsage};

use crate::chain::{self, Role, parse};
use crate::pem::{certificates, provider, unusable};

#[derive(Debug)]
pub struct Authorities {
    pub(crate) certificates: Vec<CertificateDer<'static>>,
    /// Each with the Unix seconds in which it is valid.
    anchors: Vec<(TrustAnchor<'static>, RangeInclusive<i64>)>,
    subjects: Vec<DistinguishedName>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// Whether a server's certificate must be for the host that was dialled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Names {
    Ignored,
    /// Unless it lists no hosts, or is itself one of the authorities.
    Checked,
}

impl Authorities {
    pub fn read(path: &str) -> Result<Self, String> {
        let certificates = certificates(path)?;
        let (mut anchors, mut subjects) = (Vec::new(), Vec::new());
        for certificate in &certificates {
            let anchor = webpki::anchor_from_trusted_cert(certificate).map_err(unusable(path))?;
            let parsed = parse(certificate).map_err(unusable(path))?;
            let valid = parsed.validity();
            let seconds = valid.not_before.timestamp()..=valid.not_after.timestamp();
            subjects.push(DistinguishedName::in_sequence(&anchor.subject));
            anchors.push((anchor.to_owned(), seconds));
        }
        Ok(Self {
            certificates,
            anchors,
            subjects,
            algorithms: provider().signature_verification_algorithms,
        })
    }

    /// The start of a client's configuration, which trusts the servers that these have signed.
    pub fn client_builder(
        self: Arc<Self>,
        names: Names,
    ) -> Result<ConfigBuilder<ClientConfig, WantsClientCert>, String> {
        let verifier = ServerVerifier {
            authorities: self,
            names,
        };
        Ok(ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(unusable("TLS"))?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier)))
    }

    fn verify(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        role: Role,
        now: UnixTime,
    ) -> Result<(), CertificateError> {
        // webpki takes an authority's word for ever, and OpenSSL only until it expires.
        let current =
            (self.anchors.iter()).filter(|(_, valid)| valid.contains(&(now.as_secs() as i64)));
        let anchors = Vec::from_iter(current.map(|(anchor, _)| anchor.clone()));
        let usage = match role {
            Role::Client => KeyUsage::client_auth(),
            Role::Server => KeyUsage::server_auth(),
        };
        let all = self.algorithms.all;
        let verdict = EndEntityCert::try_from(own).and_then(|own| {
            (own.verify_for_usage(all, &anchors, intermediates, now, usage, None, None)).map(drop)
        });
        verdict.or_else(|error| match error {
            webpki::Error::UnsupportedCertVersion | webpki::Error::CaUsedAsEndEntity => {
                let trusted = &self.certificates;
                chain::verify(own, intermediates, trusted, (role, now), &self.algorithms)
            }
            webpki::Error::UnknownIssuer => Err(CertificateError::UnknownIssuer),
            webpki::Error::CertExpired { .. } => Err(CertificateError::Expired),
            webpki::Error::CertNotValidYet { .. } => Err(CertificateError::NotValidYet),
            webpki::Error::RequiredEkuNotFoundContext(_) => Err(CertificateError::InvalidPurpose),
            other => Err(CertificateError::Other(OtherError(Arc::new(other)))),
        })
    }

    // rustls has these two as well, but for certificates of version 3 only.
    fn verify_tls12(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let schemes = self.algorithms.mapping.iter();
        let named = schemes.filter(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = named.flat_map(|(_, algorithms)| algorithms.iter().copied());
        let signer = parse(certificate)?;
        chain::is_signature(&signer, algorithms, message, signed.signature())
            .then(HandshakeSignatureValid::assertion)
            .ok_or(CertificateError::BadSignature.into())
    }

    fn verify_tls13(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let signer = parse(certificate)?;
        let key = signer.public_key().raw.into();
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }
}

#[derive(Debug)]
struct ServerVerifier {
    authorities: Arc<Authorities>,
    names: Names,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        (self.authorities).verify(own, intermediates, Role::Server, now)?;
        if self.names == Names::Checked
            && !self.authorities.certificates.contains(own)
            && !matches!(parse(own)?.subject_alternative_name(), Ok(None))
        {
            verify_server_name(&own.try_into()?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.authorities.verify_tls12(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.authorities.verify_tls13(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.authorities.algorithms.supported_schemes()
    }
}

#[derive(Debug)]
pub struct ClientVerifier {
    pub authorities: Arc<Authorities>,
    /// Otherwise a client may show no certificate, though not a wrong one.
    pub is_mandatory: bool,
}

impl ClientCertVerifier for ClientVerifier {
    fn client_auth_mandatory(&self) -> bool {
        self.is_mandatory
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &self.authorities.subjects
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        (self.authorities).verify(own, intermediates, Role::Client, now)?;
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.authorities.verify_tls12(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.authorities.verify_tls13(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.authorities.algorithms.supported_schemes()
    }
}
