//! TLS towards another server. The files are looked at for each connection, so renewed ones are used.

use std::net::TcpStream;
use std::sync::Arc;
use std::time::Duration;

use keyloom_credentials::{Authorities, Identity, Names, unusable};
use parking_lot::Mutex;
use rustls::client::Resumption;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, ClientConnection, StreamOwned};

use super::{Duplex, Outcome};
use crate::base::Renewing;
use crate::config::Settings;

/// Completes the handshake.
pub fn open(mut socket: TcpStream, host: &str, settings: &Settings) -> Outcome<Box<dyn Duplex>> {
    let tls = shake_hands(&mut socket, host, settings)?;
    Ok(Box::new(StreamOwned::new(tls, socket)))
}

pub fn shake_hands(
    socket: &mut TcpStream,
    host: &str,
    settings: &Settings,
) -> Outcome<ClientConnection> {
    let name = ServerName::try_from(host.to_owned()).or_else(|_| {
        let address = socket.peer_addr().map_err(|error| error.to_string());
        address.map(|address| address.ip().into())
    })?;
    let mut tls = ClientConnection::new(configure(settings)?, name).map_err(unusable("TLS"))?;
    while tls.is_handshaking() {
        (tls.complete_io(socket)).map_err(|error| format!("the TLS handshake failed: {error}"))?;
    }
    Ok(tls)
}

pub fn configure(settings: &Settings) -> Outcome<Arc<ClientConfig>> {
    /// Kept so that files which are caught half renewed do not cost a connection.
    static LAST: Mutex<Option<Renewing<Arc<ClientConfig>>>> = Mutex::new(None);
    let (files, mut last) = (files(settings), LAST.lock());
    let config = match last.take().filter(|last| last.paths() == files) {
        Some(config) => config,
        None => Renewing::new(
            "the certificates for other servers",
            files.to_vec(),
            move || read(&files),
        )?,
    };
    let config = last.insert(config);
    config.renew(Duration::ZERO);
    Ok(config.value().clone())
}

fn files(settings: &Settings) -> [String; 3] {
    let (connections, replication) = (&settings.connections, &settings.replication);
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
    [cert_file, key_file, connections.tls_ca_cert_file.clone()]
}

fn read([cert_file, key_file, ca_file]: &[String; 3]) -> Outcome<Arc<ClientConfig>> {
    if ca_file.is_empty() {
        return Err("`tls-replication` needs `tls-ca-cert-file`".into());
    }
    let authorities = Arc::new(Authorities::read(ca_file)?);
    // As in Redis. Sentinels name a primary by its address, which its certificate seldom does.
    let builder = authorities.clone().client_builder(Names::Ignored)?;
    let mut config = if cert_file.is_empty() {
        builder.with_no_client_auth()
    } else {
        let identity = Identity::read(cert_file, key_file)?;
        builder.with_client_cert_resolver(identity.resolver(Some(&authorities)))
    };
    // A resumed session would outlive the certificate that began it.
    config.resumption = Resumption::disabled();
    Ok(config.into())
}
