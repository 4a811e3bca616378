//! Chains whose first certificate the web's rules forbid, and OpenSSL accepts: one of version 1, which
//! `openssl x509 -req` makes, or one that is marked as an authority, which `openssl req -x509` makes.
//! Whatever restriction is not checked here, such as a constraint on names, refuses the chain.

use rustls::CertificateError;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{
    CertificateDer, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use webpki::RawPublicKeyEntity;
use x509_parser::prelude::{FromDer, ParsedExtension, X509Certificate, X509Version};

/// Bounds the signatures that a peer can have checked.
const MAX_INTERMEDIATES: usize = 6;

type Verdict<T = ()> = Result<T, CertificateError>;

#[derive(Clone, Copy)]
pub enum Role {
    Client,
    Server,
}

pub fn parse<'a>(der: &'a CertificateDer) -> Verdict<X509Certificate<'a>> {
    match X509Certificate::from_der(der) {
        Ok(([], certificate)) => Ok(certificate),
        _ => Err(CertificateError::BadEncoding),
    }
}

pub fn verify(
    own: &CertificateDer,
    intermediates: &[CertificateDer],
    trusted: &[CertificateDer],
    (role, now): (Role, UnixTime),
    algorithms: &WebPkiSupportedAlgorithms,
) -> Verdict {
    let mut last = parse(own)?;
    check(&last, role, now)?;
    if trusted.contains(own) {
        return Ok(());
    }
    let trusted = Vec::from_iter(trusted.iter().flat_map(parse));
    let mut offered = Vec::from_iter(intermediates.iter().take(MAX_INTERMEDIATES).flat_map(parse));
    let mut below = 0;
    loop {
        let vouches = |issuer: &X509Certificate| {
            issuer.subject().as_raw() == last.issuer().as_raw()
                && check(issuer, role, now).is_ok()
                && has_signed(issuer, &last, algorithms)
        };
        // Version 1 cannot say that it is an authority, so only the operator can.
        let is_root =
            |it: &X509Certificate| it.version() == X509Version::V1 || may_issue(it, below);
        if trusted.iter().any(|it| is_root(it) && vouches(it)) {
            return Ok(());
        }
        let next = (offered.iter()).position(|it| may_issue(it, below) && vouches(it));
        last = offered.remove(next.ok_or(CertificateError::UnknownIssuer)?);
        below += 1;
    }
}

/// What must hold of every certificate in a chain.
fn check(certificate: &X509Certificate, role: Role, now: UnixTime) -> Verdict {
    let (validity, now) = (certificate.validity(), now.as_secs() as i64);
    if now < validity.not_before.timestamp() {
        return Err(CertificateError::NotValidYet);
    } else if now > validity.not_after.timestamp() {
        return Err(CertificateError::Expired);
    }
    for extension in certificate.extensions() {
        match extension.parsed_extension() {
            ParsedExtension::ExtendedKeyUsage(usage) => match role {
                Role::Client if usage.client_auth => {}
                Role::Server if usage.server_auth => {}
                _ => return Err(CertificateError::InvalidPurpose),
            },
            ParsedExtension::BasicConstraints(_)
            | ParsedExtension::KeyUsage(_)
            | ParsedExtension::SubjectAlternativeName(_) => {}
            ParsedExtension::ParseError { .. } => return Err(CertificateError::BadEncoding),
            other if extension.critical || matches!(other, ParsedExtension::NameConstraints(_)) => {
                return Err(CertificateError::UnhandledCriticalExtension);
            }
            _ => {}
        }
    }
    Ok(())
}

/// `below` is the number of intermediates under it.
fn may_issue(issuer: &X509Certificate, below: u32) -> bool {
    let (Ok(Some(constraints)), Ok(usage)) = (issuer.basic_constraints(), issuer.key_usage())
    else {
        return false;
    };
    constraints.value.ca
        && (constraints.value.path_len_constraint).is_none_or(|most| below <= most)
        && usage.is_none_or(|usage| usage.value.key_cert_sign())
}

fn has_signed(
    issuer: &X509Certificate,
    subject: &X509Certificate,
    algorithms: &WebPkiSupportedAlgorithms,
) -> bool {
    let named = subject.signature_algorithm.algorithm.as_bytes();
    // An identifier is a tag, a length, the algorithm's name, and any parameters.
    let candidates =
        (algorithms.all.iter().copied()).filter(|it| it.signature_alg_id()[2..].starts_with(named));
    let (message, signature) = (subject.tbs_certificate.as_ref(), &subject.signature_value);
    is_signature(issuer, candidates, message, &signature.data)
}

pub fn is_signature(
    signer: &X509Certificate,
    algorithms: impl IntoIterator<Item = &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = SubjectPublicKeyInfoDer::from(signer.public_key().raw);
    RawPublicKeyEntity::try_from(&key).is_ok_and(|key| {
        (algorithms.into_iter()).any(|it| key.verify_signature(it, message, signature).is_ok())
    })
}

/// Those of `known` that lead from `own` towards a root, without the root.
pub fn intermediates_of(
    own: &CertificateDer<'static>,
    known: &[CertificateDer<'static>],
) -> Vec<CertificateDer<'static>> {
    let algorithms = crate::pem::provider().signature_verification_algorithms;
    let issuer_of = |subject: &CertificateDer| {
        let subject = parse(subject).ok()?;
        let is_issuer = |it: X509Certificate| {
            it.subject() == subject.issuer()
                && it.subject() != it.issuer()
                && has_signed(&it, &subject, &algorithms)
        };
        (known.iter().find(|it| parse(it).is_ok_and(is_issuer))).cloned()
    };
    let above = std::iter::successors(issuer_of(own), issuer_of);
    above.take(MAX_INTERMEDIATES).collect()
}
