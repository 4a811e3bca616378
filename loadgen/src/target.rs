//! Where a server is and how to log in to it.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use fluent_uri::Uri;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};

use crate::options::Options;

pub struct Target {
    /// What reports call it. Never holds the password.
    pub name: String,
    pub host: String,
    pub port: u16,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub database: u32,
    pub tls: Option<Arc<ClientConfig>>,
}

impl Target {
    pub fn all(options: &Options) -> Result<Vec<Self>> {
        if options.urls.is_empty() {
            ensure!(options.cacert.is_none(), "--cacert needs a rediss:// URL");
            return Ok(vec![Self::at(&options.host, options.port, options)]);
        }
        let parse = |(index, url): (usize, &String)| {
            Self::from_url(url, options).with_context(|| format!("URL {}", index + 1))
        };
        options.urls.iter().enumerate().map(parse).collect()
    }

    fn at(host: &str, port: u16, options: &Options) -> Self {
        Self {
            name: format!("{host}:{port}"),
            host: host.trim_matches(['[', ']']).to_owned(),
            port,
            user: options.user.clone().map(String::into_bytes),
            password: options.password.clone().map(String::into_bytes),
            database: options.database,
            tls: None,
        }
    }

    fn from_url(text: &str, options: &Options) -> Result<Self> {
        const FORM: &str = "expected redis[s]://[USER:PASSWORD@]HOST[:PORT][/DB]";
        let (name, url) = match text.split_once('=') {
            Some((name, url)) if !name.contains("://") => (Some(name), url),
            _ => (None, text),
        };
        let url = Uri::parse(url).context(FORM)?;
        let authority = url.authority().context(FORM)?;
        ensure!(
            !authority.host().is_empty() && !url.has_query() && !url.has_fragment(),
            FORM
        );
        let port = authority.port_to_u16().context("bad port")?;
        let mut target = Self::at(authority.host(), port.unwrap_or(6379), options);
        match url.scheme().as_str() {
            "redis" => {}
            "rediss" => target.tls = Some(tls_config(options)?),
            _ => bail!(FORM),
        }
        if let Some(login) = authority.userinfo() {
            let (user, password) = match login.split_once(':') {
                Some((user, password)) => (Some(user).filter(|user| !user.is_empty()), password),
                None => (None, login),
            };
            target.user = user
                .map(|user| user.decode().into_bytes().into())
                .or(target.user);
            target.password = Some(password.decode().into_bytes().into());
        }
        let database = url.path().as_str().trim_start_matches('/');
        if !database.is_empty() {
            target.database = database.parse().context("bad database number")?;
        }
        if let Some(name) = name {
            name.clone_into(&mut target.name);
        }
        Ok(target)
    }
}

fn tls_config(options: &Options) -> Result<Arc<ClientConfig>> {
    let certificates = match &options.cacert {
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect)
            .with_context(|| format!("cannot read {}", path.display()))?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    ensure!(
        !roots.is_empty(),
        "no certificate to trust; give a PEM file with --cacert"
    );
    #[allow(
        deprecated,
        reason = "the workspace uses ring, though it has no post-quantum key exchange"
    )]
    let provider = rustls::crypto::ring::default_provider();
    Ok(Arc::new(
        ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_no_client_auth(),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;
    use clap::Parser;

    #[test]
    fn a_url_carries_the_login_and_the_name_hides_it() {
        let options = Options::parse_from(["", "redis://ann:p%40ss=@[::1]:7000/3"]);
        let target = Target::all(&options).unwrap().remove(0);
        assert_eq!(
            (&*target.name, &*target.host, target.database),
            ("[::1]:7000", "::1", 3)
        );
        assert_eq!(target.user.unwrap(), b"ann");
        assert_eq!(target.password.unwrap(), b"p@ss=");
    }
}
