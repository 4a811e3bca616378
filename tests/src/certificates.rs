//! Certificates as the `openssl` command makes them, and what becomes of each in Valkey.

use std::process::Command;

use tempfile::TempDir;

/// A certificate, the authorities' file, and whether it is accepted from a client and from a primary.
/// The verdicts are those of Valkey 9.1 on OpenSSL 3.0.
pub const VERDICTS: &[(&str, &str, [bool; 2])] = &[
    ("ca", "ca", [true; 2]),
    ("named", "named", [true; 2]),
    ("v1-ca", "v1-ca", [true; 2]),
    ("v1", "ca", [true; 2]),
    ("v3", "ca", [true; 2]),
    ("here", "ca", [true; 2]),
    ("elsewhere", "ca", [true; 2]),
    ("middle", "ca", [true; 2]),
    ("under-v1-ca", "v1-ca", [true; 2]),
    ("under-middle", "ca", [true; 2]),
    ("v3-chain", "ca", [true; 2]),
    ("alone", "bundle", [true; 2]),
    ("server-only", "ca", [false, true]),
    ("client-only", "ca", [true, false]),
    ("alone", "ca", [false; 2]),
    ("named", "ca", [false; 2]),
    ("impostor", "ca", [false; 2]),
    ("under-impostor", "ca", [false; 2]),
    ("expired-ca", "expired-ca", [false; 2]),
    ("expired-v1", "ca", [false; 2]),
    ("expired-v3", "ca", [false; 2]),
    ("under-expired-ca", "expired-ca", [false; 2]),
    ("under-expired-middle", "ca", [false; 2]),
    ("under-too-deep", "ca", [false; 2]),
    ("under-v1", "ca", [false; 2]),
    ("under-v3", "ca", [false; 2]),
    ("outside", "ca", [false; 2]),
    ("unknown-critical", "ca", [false; 2]),
];

/// Those that `certificates.sh` makes.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn make() -> Self {
        let dir = TempDir::new().unwrap();
        let script = include_str!("certificates.sh");
        let made = Command::new("sh")
            .args(["-c", script])
            .current_dir(&dir)
            .output()
            .unwrap();
        assert!(
            made.status.success(),
            "{}",
            String::from_utf8_lossy(&made.stderr)
        );
        Self(dir)
    }

    pub fn cert(&self, name: &str) -> String {
        format!("{}/{name}.crt", self.0.path().display())
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}/{name}.key", self.0.path().display())
    }

    /// The CONFIG SET that has a server show this one.
    pub fn showing(&self, name: &str) -> String {
        format!(
            "CONFIG SET tls-cert-file {} tls-key-file {}",
            self.cert(name),
            self.key(name)
        )
    }

    /// A server that shows `ca` on its TLS port and trusts it, and that port.
    pub fn server(&self, flags: &[&str]) -> (crate::Server, u16) {
        let (port, cert, key) = (crate::free_port(), self.cert("ca"), self.key("ca"));
        let own = [
            "--tls-port",
            &port.to_string(),
            "--tls-cert-file",
            &cert,
            "--tls-key-file",
            &key,
            "--tls-ca-cert-file",
            &cert,
        ];
        let server = crate::following::keyloom_node(1, &[&own, flags].concat());
        // By its first answer, it listens on every port.
        server.client().call("PING");
        (server, port)
    }
}
