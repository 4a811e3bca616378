//! TLS and the Unix socket.

use std::fs;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use keyloom_protocol::write_request;
use keyloom_tests::{Setup, free_port, refusal_to_start};
use rcgen::{CertifiedKey, KeyPair, generate_simple_self_signed};
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use tempfile::TempDir;

type Identity = CertifiedKey<KeyPair>;

const SETUPS: [Setup; 2] = [
    Setup {
        shards: 3,
        io: "glommio",
    },
    Setup {
        shards: 3,
        io: "epoll",
    },
];

struct Files {
    dir: TempDir,
    server: Identity,
    client: Identity,
}

fn identity() -> Identity {
    generate_simple_self_signed(["localhost".to_owned()]).unwrap()
}

impl Files {
    fn new() -> Self {
        let (dir, server, client) = (TempDir::new().unwrap(), identity(), identity());
        fs::write(dir.path().join("tls-cert-file"), server.cert.pem()).unwrap();
        fs::write(
            dir.path().join("tls-key-file"),
            server.signing_key.serialize_pem(),
        )
        .unwrap();
        fs::write(dir.path().join("tls-ca-cert-file"), client.cert.pem()).unwrap();
        Self {
            dir,
            server,
            client,
        }
    }

    fn with_flags<T>(&self, port: u16, auth_clients: &str, body: impl FnOnce(&[&str]) -> T) -> T {
        let files = ["tls-cert-file", "tls-key-file", "tls-ca-cert-file"]
            .map(|name| format!("--{name}={}", self.dir.path().join(name).display()));
        let port = port.to_string();
        let mut flags = vec!["--tls-port", &port, "--tls-auth-clients", auth_clients];
        flags.extend(files.iter().map(String::as_str));
        body(&flags)
    }

    fn connect(&self, port: u16, own: Option<&Identity>) -> impl Read + Write + use<> {
        let mut roots = RootCertStore::empty();
        roots.add(self.server.cert.der().clone()).unwrap();
        #[allow(deprecated, reason = "the workspace uses ring")]
        let builder =
            ClientConfig::builder_with_provider(rustls::crypto::ring::default_provider().into());
        let builder = builder
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(roots);
        let config = match own {
            Some(own) => {
                let key = own.signing_key.serialize_der().try_into().unwrap();
                builder
                    .with_client_auth_cert(vec![own.cert.der().clone()], key)
                    .unwrap()
            }
            None => builder.with_no_client_auth(),
        };
        let socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        socket
            .set_read_timeout(Some(Duration::from_secs(30)))
            .unwrap();
        let tls = ClientConnection::new(config.into(), "localhost".try_into().unwrap());
        StreamOwned::new(tls.unwrap(), socket)
    }
}

fn converse(mut stream: impl Read + Write, requests: &[u8]) -> io::Result<Vec<u8>> {
    stream.write_all(&[requests, b"QUIT\r\n"].concat())?;
    let mut replies = Vec::new();
    stream.read_to_end(&mut replies)?;
    Ok(replies)
}

/// Far more each way than the kernel's buffers hold.
fn assert_carries_large_values(stream: impl Read + Write) {
    let value: Vec<u8> = (0..3_000_000u32).map(|index| (index % 251) as u8).collect();
    let (mut requests, mut expected) = (Vec::new(), b"+OK\r\n".to_vec());
    write_request(&mut requests, &[&b"SET"[..], b"big", &value]);
    for _ in 0..6 {
        requests.extend(b"GET big\r\n");
        expected.extend([b"$3000000\r\n", &value[..], b"\r\n"].concat());
    }
    expected.extend(b"+OK\r\n");
    assert!(converse(stream, &requests).unwrap() == expected);
}

#[test]
fn tls_carries_large_values_and_refuses_plain_text() {
    let files = Files::new();
    for setup in SETUPS {
        let port = free_port();
        let server = files.with_flags(port, "no", |flags| setup.start(flags));
        let mut plain = keyloom_tests::Client::connect(port);
        plain.send("SET plain 1");
        let _ = plain.stream.read_to_end(&mut Vec::new());
        assert_carries_large_values(files.connect(port, None));
        assert_eq!(server.client().integer("EXISTS big plain"), 1);
    }
}

#[test]
fn tls_auth_clients_decides_which_certificates_get_in() {
    let (files, stranger) = (Files::new(), identity());
    for (mode, expected) in [
        ("yes", [true, false, false]),
        ("optional", [true, true, false]),
        ("no", [true; 3]),
    ] {
        let port = free_port();
        let _server = files.with_flags(port, mode, |flags| SETUPS[0].start(flags));
        let admitted = [Some(&files.client), None, Some(&stranger)]
            .map(|own| converse(files.connect(port, own), b"").is_ok_and(|got| got == b"+OK\r\n"));
        assert_eq!(admitted, expected, "{mode}");
    }
}

#[test]
fn pem_files_may_have_byte_order_marks_and_be_named_from_dir() {
    let utf16 = |text: String| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for encode in [String::into_bytes, utf16] {
        let (files, port) = (Files::new(), free_port());
        let mut flags = vec![
            format!("--dir={}", files.dir.path().display()),
            format!("--tls-port={port}"),
        ];
        for (name, parts) in [
            ("tls-cert-file", vec![files.server.cert.pem()]),
            (
                "tls-key-file",
                vec![files.server.signing_key.serialize_pem()],
            ),
            (
                "tls-ca-cert-file",
                vec![identity().cert.pem(), files.client.cert.pem()],
            ),
        ] {
            let marked = parts
                .iter()
                .map(|pem| format!("\u{feff}{}", pem.replace('\n', "\r\n")));
            fs::write(files.dir.path().join(name), encode(marked.collect())).unwrap();
            flags.push(format!("--{name}={name}"));
        }
        let _server = SETUPS[1].start(&Vec::from_iter(flags.iter().map(String::as_str)));
        let replies = converse(files.connect(port, Some(&files.client)), b"");
        assert_eq!(replies.unwrap(), b"+OK\r\n");
    }
}

#[test]
fn a_wrong_tls_file_stops_the_start() {
    let files = Files::new();
    let key = files.dir.path().join("tls-key-file");
    for (text, reason) in [
        (identity().signing_key.serialize_pem(), "with"),
        ("junk".into(), "no unencrypted private key"),
    ] {
        fs::write(&key, text).unwrap();
        let refusal = files.with_flags(free_port(), "yes", refusal_to_start);
        assert!(
            refusal.contains("tls-key-file") && refusal.contains(reason),
            "{refusal}"
        );
    }
}

#[test]
fn a_unix_socket_serves_survives_a_crash_and_is_removed_at_the_end() {
    for setup in SETUPS {
        let mut server = setup.start(&["--unixsocket", "socket", "--unixsocketperm", "660"]);
        let path = server.dir().join("socket");
        server.restart();
        assert_eq!(server.client().text("PING"), "PONG");
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            0o660
        );
        assert!(refusal_to_start(&["--unixsocket", path.to_str().unwrap()]).contains("in use"));
        assert_carries_large_values(UnixStream::connect(&path).unwrap());
        server.signal(libc::SIGTERM);
        assert!(server.wait_for_exit().success() && !path.exists());
    }
}

#[test]
fn connections_move_between_cores_and_lose_nothing() {
    let (files, port) = (Files::new(), free_port());
    let own = [
        "--shards",
        "4",
        "--io",
        "epoll",
        "--pack-connections",
        "no",
        "--enable-debug-command",
        "yes",
    ];
    let server = files.with_flags(port, "no", |flags| {
        keyloom_tests::Server::keyloom(&[flags, &own].concat())
    });
    let (mut admin, mut secure) = (server.client(), files.connect(port, None));
    let mut idle = Vec::from_iter((0..4).map(|_| server.client()));
    let ids = Vec::from_iter(idle.iter_mut().map(|client| client.integer("CLIENT ID")));
    let is_done = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        for number in 0..6 {
            let (mut client, is_done) = (server.client(), &is_done);
            scope.spawn(move || {
                client.ok(&format!("SELECT {}", number + 1));
                for count in
                    (1..).take_while(|_| !is_done.load(std::sync::atomic::Ordering::Relaxed))
                {
                    let replies =
                        client.pipeline(&["INCR a", "RENAME a b", "MULTI", "RENAME b a", "EXEC"]);
                    assert_eq!(replies[0], keyloom_tests::Frame::Integer(count));
                }
            });
        }
        let moved = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for cores in [1, 4, 2, 3, 1, 4, 1] {
                admin.ok(&format!("DEBUG SERVING-CORES {cores}"));
                keyloom_tests::wait_until("they are spread evenly", || {
                    let expected = |core| if core < cores { 12 / cores } else { 0 };
                    (0..4).all(|core| {
                        admin
                            .info(&format!("shard{core}"))
                            .ends_with(&format!("connections={}", expected(core)))
                    })
                });
                let mut pong = [0; 7];
                secure
                    .write_all(b"PING\r\n")
                    .and_then(|()| secure.read_exact(&mut pong))
                    .unwrap();
                assert_eq!(&pong, b"+PONG\r\n");
            }
        }));
        is_done.store(true, std::sync::atomic::Ordering::Relaxed);
        moved.unwrap();
    });
    for (client, id) in idle.iter_mut().zip(ids) {
        assert_eq!(client.integer("CLIENT ID"), id);
        assert_eq!(admin.integer(&format!("CLIENT KILL ID {id}")), 1);
        assert_eq!(client.read_or_closed(), None);
    }
    assert_carries_large_values(secure);
}
