//! Where a server is and how to log in to it.

use std::sync::Arc;

use anyhow::{Context, Error, Result, bail, ensure};
use fluent_uri::Uri;
use keyloom_credentials::{Authorities, Identity, Names, provider, text_file};
use rustls::{ClientConfig, RootCertStore};

use crate::options::Options;

#[derive(Clone)]
pub struct Target {
    /// What reports call it. Never holds the password.
    pub name: String,
    pub host: String,
    pub port: u16,
    pub user: Option<Vec<u8>>,
    /// Tried in this order.
    pub passwords: Vec<Vec<u8>>,
    pub database: u32,
    pub tls: Option<Arc<ClientConfig>>,
}

impl Target {
    pub fn all(options: &Options) -> Result<Vec<Self>> {
        // Read once, as the file may be a pipe.
        let passwords = passwords(options)?;
        if options.urls.is_empty() {
            ensure!(options.cacert.is_none(), "--cacert needs a rediss:// URL");
            return Ok(vec![Self::at(
                &options.host,
                options.port,
                &passwords,
                options,
            )]);
        }
        let parse = |(index, url): (usize, &String)| {
            Self::from_url(url, &passwords, options).with_context(|| format!("URL {}", index + 1))
        };
        options.urls.iter().enumerate().map(parse).collect()
    }

    fn at(host: &str, port: u16, passwords: &[Vec<u8>], options: &Options) -> Self {
        Self {
            name: format!("{host}:{port}"),
            host: host.trim_matches(['[', ']']).to_owned(),
            port,
            user: options.user.clone().map(String::into_bytes),
            passwords: passwords.to_vec(),
            database: options.database,
            tls: None,
        }
    }

    fn from_url(text: &str, passwords: &[Vec<u8>], options: &Options) -> Result<Self> {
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
        let mut target = Self::at(authority.host(), port.unwrap_or(6379), passwords, options);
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
            target.passwords = vec![password.decode().into_bytes().into()];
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

fn passwords(options: &Options) -> Result<Vec<Vec<u8>>> {
    if let Some(path) = &options.password_file {
        return Ok(vec![text_file::read_password(path).map_err(Error::msg)?]);
    }
    // A secret may end in a newline. A server drops that from a file, and keeps it in a variable.
    let given = options.password.as_deref().map(str::as_bytes);
    let line = given.and_then(text_file::only_line);
    let mut passwords = Vec::from_iter(line.into_iter().chain(given).map(Vec::from));
    passwords.dedup();
    Ok(passwords)
}

fn tls_config(options: &Options) -> Result<Arc<ClientConfig>> {
    let builder = match &options.cacert {
        Some(path) => Authorities::read(path)
            .and_then(|authorities| Arc::new(authorities).client_builder(Names::Checked))
            .map_err(Error::msg)?,
        None => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            ensure!(
                !roots.is_empty(),
                "no certificate to trust; give a PEM file with --cacert"
            );
            ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()?
                .with_root_certificates(roots)
        }
    };
    Ok(Arc::new(match (&options.cert, &options.key) {
        (Some(cert), Some(key)) => {
            let identity = Identity::read(cert, key).map_err(Error::msg)?;
            builder.with_client_cert_resolver(identity.resolver(None))
        }
        _ => builder.with_no_client_auth(),
    }))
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
        assert_eq!(target.passwords, [b"p@ss="]);
    }
}
