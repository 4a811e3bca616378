//! The certificate that one end shows, with its key.

use std::sync::Arc;

use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::chain::{self, parse};
use crate::pem::{certificates, private_key, provider, unusable};
use crate::trust::Authorities;

pub struct Identity {
    certified: CertifiedKey,
    /// In Unix seconds.
    pub expires_at: i64,
}

impl Identity {
    pub fn read(cert_file: &str, key_file: &str) -> Result<Self, String> {
        let chain = certificates(cert_file)?;
        let key = (provider().key_provider)
            .load_private_key(private_key(key_file)?)
            .map_err(unusable(key_file))?;
        // rustls would compare the two itself, but it reads only version 3.
        let own = parse(&chain[0]).map_err(unusable(cert_file))?;
        if (key.public_key()).is_some_and(|public| *public != *own.public_key().raw) {
            return Err(format!(
                "cannot use {cert_file} with {key_file}: the key is not the certificate's"
            ));
        }
        Ok(Self {
            expires_at: own.validity().not_after.timestamp(),
            certified: CertifiedKey::new(chain, key),
        })
    }

    /// As in Redis, a certificate that is alone in its file is sent with the intermediates that the
    /// authorities' file has for it.
    pub fn resolver(mut self, authorities: Option<&Authorities>) -> Arc<SingleCertAndKey> {
        if let ([own], Some(authorities)) = (&self.certified.cert[..], authorities) {
            let above = chain::intermediates_of(own, &authorities.certificates);
            self.certified.cert.extend(above);
        }
        Arc::new(self.certified.into())
    }
}
