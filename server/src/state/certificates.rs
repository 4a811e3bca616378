//! What the TLS port shows and accepts. Its files are looked at only when someone asks for it.

use std::sync::Arc;
use std::time::Duration;

use keyloom_credentials::{Authorities, ClientVerifier, Identity, provider, unusable};
use parking_lot::Mutex;
use rustls::ServerConfig;

use crate::base::{Renewing, refuse_special_files};
use crate::config::{ClientCertificates, ConnectionSettings};

/// Empty without a TLS port.
pub struct Certificates(Option<Mutex<Renewing<Served>>>);

#[derive(Clone)]
pub struct Served {
    pub config: Arc<ServerConfig>,
    /// For a cluster's bus, where every peer must show a certificate. `None` without authorities.
    pub for_nodes: Option<Arc<ServerConfig>>,
    /// In Unix seconds.
    pub expires_at: i64,
}

impl Certificates {
    /// An error is one line for the operator.
    pub fn new(settings: &ConnectionSettings) -> Result<Self, String> {
        let served = (settings.tls_port != 0).then(|| watch(settings));
        Ok(Self(served.transpose()?.map(Mutex::new)))
    }

    /// Reads the files now, whether they have changed or not.
    pub fn replace(&self, settings: &ConnectionSettings) -> Result<(), String> {
        if let Some(served) = &self.0 {
            refuse_special_files(&paths(settings))?;
            *served.lock() = watch(settings)?;
        }
        Ok(())
    }

    pub fn current(&self, settings: &ConnectionSettings) -> Option<Served> {
        let mut served = self.0.as_ref()?.lock();
        if settings.tls_reload_seconds > 0 {
            served.renew(Duration::from_secs(settings.tls_reload_seconds));
        }
        Some(served.value().clone())
    }
}

fn paths(settings: &ConnectionSettings) -> Vec<String> {
    vec![
        settings.tls_cert_file.clone(),
        settings.tls_key_file.clone(),
        settings.tls_ca_cert_file.clone(),
    ]
}

fn watch(settings: &ConnectionSettings) -> Result<Renewing<Served>, String> {
    let (paths, settings) = (paths(settings), settings.clone());
    Renewing::new("the TLS port's certificates", paths, move || {
        read(&settings)
    })
}

fn read(settings: &ConnectionSettings) -> Result<Served, String> {
    let (cert_file, key_file) = (&settings.tls_cert_file, &settings.tls_key_file);
    if cert_file.is_empty() || key_file.is_empty() {
        return Err("`tls-port` needs `tls-cert-file` and `tls-key-file`".into());
    }
    let identity = Identity::read(cert_file, key_file)?;
    let authorities = match &*settings.tls_ca_cert_file {
        "" => Err("give `tls-ca-cert-file` to check clients, or `tls-auth-clients no`".into()),
        path => Authorities::read(path).map(Arc::new),
    };
    let builder = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(unusable("TLS"))?;
    let expires_at = identity.expires_at;
    let resolver = identity.resolver(authorities.as_deref().ok());
    let configure = |wanted| {
        let builder = match wanted {
            ClientCertificates::Ignored => builder.clone().with_no_client_auth(),
            wanted => builder
                .clone()
                .with_client_cert_verifier(Arc::new(ClientVerifier {
                    authorities: authorities.clone()?,
                    is_mandatory: wanted == ClientCertificates::Required,
                })),
        };
        Ok::<_, String>(Arc::new(builder.with_cert_resolver(resolver.clone())))
    };
    Ok(Served {
        expires_at,
        config: configure(settings.tls_auth_clients)?,
        for_nodes: configure(ClientCertificates::Required).ok(),
    })
}
