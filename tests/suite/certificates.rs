//! Which certificates are accepted, and renewing them.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::{Command, Stdio};

use keyloom_tests::certificates::{Certificates, VERDICTS};
use keyloom_tests::following::{follow, keyloom_node, wait_for_link};
use keyloom_tests::{Server, free_port, wait_until};
use tempfile::TempDir;

/// The subject that the server shows, if it lets in an OpenSSL client with the certificate `own`.
fn visit(files: &Certificates, port: u16, own: &str, flags: &[&str]) -> Option<String> {
    let (cert, key) = (files.cert(own), files.key(own));
    let mut client = Command::new("openssl")
        .args([
            "s_client",
            "-ign_eof",
            "-connect",
            &format!("127.0.0.1:{port}"),
        ])
        .args(["-cert", &cert, "-cert_chain", &cert, "-key", &key])
        .args(flags)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A client that is refused may have gone already.
    _ = client.stdin.take().unwrap().write_all(b"PING\r\nQUIT\r\n");
    let output = client.wait_with_output().unwrap().stdout;
    let output = String::from_utf8_lossy(&output).replace(' ', "");
    let subject = output.lines().find_map(|it| it.strip_prefix("subject=CN="));
    let subject = subject.expect("the server shows a certificate");
    output.contains("+PONG").then(|| subject.into())
}

#[test]
fn clients_certificates_are_judged_as_in_valkey() {
    let files = Certificates::make();
    let (server, port) = files.server(&[]);
    for &(own, authority, [expected, _]) in VERDICTS {
        (server.client()).ok(&format!(
            "CONFIG SET tls-ca-cert-file {}",
            files.cert(authority)
        ));
        for version in ["-tls1_2", "-tls1_3"] {
            let is_admitted = visit(&files, port, own, &[version]).is_some();
            assert_eq!(is_admitted, expected, "{own} under {authority}, {version}");
        }
    }
}

#[test]
fn primaries_certificates_are_judged_as_in_valkey() {
    let files = Certificates::make();
    let (primary, port) = files.server(&["--tls-auth-clients", "no"]);
    for &(own, authority, [_, expected]) in VERDICTS {
        primary.client().ok(&files.showing(own));
        let trusted = format!("--tls-ca-cert-file={}", files.cert(authority));
        let address = format!("--replicaof=127.0.0.1 {port}");
        let replica = keyloom_node(1, &[&trusted, &address, "--tls-replication=yes"]);
        let is_refused = || replica.log().contains("invalid peer certificate");
        wait_until("the replica decides", || {
            is_refused() || replica.client().info("master_link_status") == "up"
        });
        assert_eq!(!is_refused(), expected, "{own} under {authority}");
    }
}

#[test]
fn a_lone_certificate_is_sent_with_the_intermediates_among_the_authorities() {
    let files = Certificates::make();
    let (server, port) = files.server(&[]);
    let bundle = files.cert("bundle");
    (server.client()).ok(&format!(
        "{} tls-ca-cert-file {bundle}",
        files.showing("alone")
    ));
    let strictly = ["-verify_return_error", "-CAfile", &files.cert("ca")];
    assert_eq!(
        visit(&files, port, "v1", &strictly).unwrap(),
        "under-middle"
    );
}

/// A directory of links into `data`, as Kubernetes mounts a Secret.
struct Mount(TempDir);

impl Mount {
    fn new(files: &Certificates, name: &str) -> Self {
        let mount = Self(TempDir::new().unwrap());
        mount.swap(files, name);
        mount
    }

    fn path(&self, file: &str) -> String {
        format!("{}/data/{file}", self.0.path().display())
    }

    /// The certificate is its own authority.
    fn swap(&self, files: &Certificates, name: &str) {
        let (version, link) = (self.0.path().join(name), self.0.path().join("next"));
        fs::create_dir(&version).unwrap();
        fs::copy(files.cert(name), version.join("cert")).unwrap();
        fs::copy(files.cert(name), version.join("ca-cert")).unwrap();
        fs::copy(files.key(name), version.join("key")).unwrap();
        symlink(version, &link).unwrap();
        fs::rename(link, self.0.path().join("data")).unwrap();
    }

    fn server(&self, flags: &[&str]) -> (Server, u16) {
        let port = free_port();
        let files =
            ["cert", "key", "ca-cert"].map(|it| format!("--tls-{it}-file={}", self.path(it)));
        let own = [
            &files[0],
            &files[1],
            &files[2],
            "--tls-port",
            &port.to_string(),
        ];
        let server = keyloom_node(1, &[&own, flags].concat());
        // By its first answer, it has read the files.
        server.client().call("PING");
        (server, port)
    }
}

#[test]
fn a_swapped_secret_is_picked_up_and_open_connections_go_on() {
    let files = Certificates::make();
    let mount = Mount::new(&files, "ca");
    let (primary, port) = mount.server(&[]);
    let (replica, _) = mount.server(&["--tls-replication", "yes"]);
    follow(&replica, port);
    mount.swap(&files, "named");
    wait_until("the new one is in use", || {
        visit(&files, port, "named", &[]).is_some()
    });
    assert_eq!(visit(&files, port, "named", &[]).unwrap(), "named");
    assert_eq!(visit(&files, port, "ca", &[]), None);

    let mut client = primary.client();
    client.ok("SET key value");
    assert_eq!(client.integer("WAIT 1 0"), 1);
    assert_eq!(
        client.figure("sync_full") + client.figure("sync_partial_ok"),
        1
    );

    // The replica comes back with the new files, and then despite broken ones.
    for syncs in [1, 2] {
        assert_eq!(client.integer("CLIENT KILL TYPE replica"), 1);
        wait_until("it is back", || client.figure("sync_partial_ok") == syncs);
        wait_for_link(&replica, "up");
        fs::write(mount.path("key"), "").unwrap();
    }
}

#[test]
fn a_pair_that_is_half_replaced_keeps_the_old_one_with_one_line() {
    let files = Certificates::make();
    let mount = Mount::new(&files, "ca");
    let metrics_port = free_port();
    let (server, port) = mount.server(&["--metrics-port", &metrics_port.to_string()]);
    let expiry = || {
        let page = crate::statistics::get(metrics_port, "/metrics");
        let value = |line: &str| {
            line.strip_prefix("keyloom_tls_certificate_expiry_time_seconds ")?
                .parse()
                .ok()
        };
        page.lines().find_map::<i64, _>(value).unwrap()
    };
    let (before, renewed) = (expiry(), fs::read(files.cert("v1")).unwrap());
    let shown = || visit(&files, port, "ca", &[]).unwrap();
    let complaints = || server.log().matches("Keeping the TLS port's").count();
    for (count, length) in [(1, renewed.len() / 2), (2, renewed.len())] {
        // In one step, so that the server cannot see a third state.
        fs::write(mount.path("next"), &renewed[..length]).unwrap();
        fs::rename(mount.path("next"), mount.path("cert")).unwrap();
        wait_until("the server objects", || {
            assert_eq!(shown(), "ca");
            complaints() == count
        });
    }
    assert!(server.log().contains("the key is not the certificate's"));
    fs::rename(files.key("v1"), mount.path("key")).unwrap();
    // From 30 days to 9, and a scrape is enough to notice.
    wait_until("the expiry moves", || {
        (before - expiry() + 43_200) / 86_400 == 21
    });
    assert_eq!((shown(), complaints()), ("v1".into(), 2));
}

#[test]
fn config_set_reads_the_files_at_once_or_changes_nothing() {
    let files = Certificates::make();
    let mount = Mount::new(&files, "ca");
    let (server, port) = mount.server(&["--tls-auto-reload-interval", "0"]);
    let mut client = server.client();
    for wrong in [&files.cert("v1"), "missing", "/dev/stdin", ""] {
        let refusal = client.error(&format!("CONFIG SET timeout 7 tls-cert-file '{wrong}'"));
        assert!(refusal.contains("Unable to update TLS configuration"));
    }
    assert_eq!(client.texts("CONFIG GET timeout")[1], "0");
    mount.swap(&files, "named");
    assert_eq!(visit(&files, port, "ca", &[]).unwrap(), "ca");
    client.ok(&format!("CONFIG SET tls-cert-file {}", mount.path("cert")));
    assert_eq!(visit(&files, port, "named", &[]).unwrap(), "named");
    client.ok("CONFIG SET tls-auth-clients no");
    assert_eq!(visit(&files, port, "impostor", &[]).unwrap(), "named");
}
