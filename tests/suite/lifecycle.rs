use std::net::TcpListener;
use std::thread;

use keyloom_tests::{Pair, Server, each_setup, refusal_to_start};

#[test]
fn sigterm_and_sigint_exit_cleanly_and_free_the_port() {
    each_setup(|setup| {
        let mut server = setup.start(&[]);
        for signal in [libc::SIGTERM, libc::SIGINT] {
            assert_eq!(server.client().text("PING"), "PONG");
            server.signal(signal);
            assert_eq!(server.wait_for_exit().code(), Some(0));
            server.restart();
        }
    });
}

#[test]
fn a_hangup_and_other_stray_signals_lose_nothing() {
    use libc::{SIGALRM, SIGHUP, SIGPIPE, SIGTERM, SIGUSR1, SIGUSR2, SIGXFSZ};
    let mut server = Server::keyloom(&["--save", "3600 1"]);
    let strays = [SIGHUP, SIGUSR1, SIGUSR2, SIGALRM, SIGPIPE, SIGXFSZ];
    for signal in strays {
        server.client().ok(&format!("SET {signal} 1"));
        server.signal(signal);
    }
    assert_eq!(server.client().text("PING"), "PONG");
    server.signal(SIGTERM);
    assert_eq!(server.wait_for_exit().code(), Some(0));
    server.restart();
    assert_eq!(server.client().integer("DBSIZE"), strays.len() as i64);
}

#[test]
fn each_stop_signal_saves_as_its_setting_says() {
    for (save, setting, signal, saved) in [
        ("", "--shutdown-on-sigterm=save", libc::SIGTERM, true),
        ("", "--shutdown-on-sigterm=save", libc::SIGINT, false),
        (
            "9999 1",
            "--shutdown-on-sigint=nosave now",
            libc::SIGINT,
            false,
        ),
        ("9999 1", "--shutdown-on-sigint=nosave", libc::SIGTERM, true),
    ] {
        let mut server = Server::keyloom(&["--save", save, setting]);
        server.client().ok("SET key value");
        server.signal(signal);
        assert_eq!(server.wait_for_exit().code(), Some(0));
        assert_eq!(server.snapshot().exists(), saved, "{setting}, {signal}");
    }
}

#[test]
fn a_forced_stop_outlasts_a_failed_save() {
    let mut server = Server::keyloom(&["--shutdown-on-sigterm", "save", "force"]);
    server.client().ok("SET key value");
    std::fs::create_dir(server.dir().join("dump.rdb.partial")).unwrap();
    server.signal(libc::SIGTERM);
    assert_eq!(server.wait_for_exit().code(), Some(0));
    assert!(!server.snapshot().exists());
}

#[test]
fn a_stop_signals_options_are_read_and_shown_as_in_valkey() {
    let (keyloom, valkey) = (Server::keyloom(&[]), Server::valkey(&[]));
    let mut pair = Pair::new(keyloom.client(), valkey.client());
    for options in [
        "",
        "force NOSAVE now",
        "save nosave",
        "abort",
        "default save",
        "default",
    ] {
        pair.call(&format!("CONFIG SET shutdown-on-sigint '{options}'"));
        pair.call("CONFIG GET shutdown-on-sigint");
    }
}

#[track_caller]
fn refusal(port: u16, flags: &[&str]) -> String {
    refusal_to_start(&[&["--port", &port.to_string()], flags].concat())
}

#[test]
fn a_port_in_use_is_refused_in_one_line() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let message = refusal(server.port, &["--io", setup.io]);
        assert!(message.contains("in use") && message.contains(&server.port.to_string()));
    });
}

#[test]
fn a_bad_flag_is_named_in_one_line() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    for [flag, value] in [
        ["--nosuch", "1"],
        ["--shards", "0"],
        ["--io", "select"],
        ["--port", "70000"],
        ["--databases", "x"],
    ] {
        let message = refusal(taken.local_addr().unwrap().port(), &[flag, value]);
        assert!(message.contains(&flag[2..]), "{message}");
    }
}

/// Runs `body` on a thread whose children are refused io_uring, as in a default Docker container.
fn without_io_uring(body: impl FnOnce() + Send + 'static) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W};
    let confined = thread::spawn(|| {
        let step = |code: u32, k, jf| libc::sock_filter {
            code: code as u16,
            jt: 0,
            jf,
            k,
        };
        let mut steps = [
            step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
            step(BPF_JMP | BPF_JEQ, libc::SYS_io_uring_setup as u32, 1),
            step(BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0),
            step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
        ];
        let filter = libc::sock_fprog {
            len: steps.len() as u16,
            filter: steps.as_mut_ptr(),
        };
        // SAFETY: the kernel copies the filter, which outlives the call.
        unsafe {
            assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
            assert_eq!(
                libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &filter),
                0
            );
        }
        body();
    });
    confined.join().unwrap();
}

#[test]
fn auto_falls_back_to_epoll_where_io_uring_is_refused() {
    without_io_uring(|| {
        let server = Server::keyloom(&["--shards", "3"]);
        server.client().ok("MSET a 1 b 2 c 3");
        assert!(
            server
                .log()
                .contains("epoll driver: io_uring is not available")
        );
    });
}

#[test]
fn asking_for_glommio_where_io_uring_is_refused_fails_in_one_line() {
    without_io_uring(|| {
        let free = Server::keyloom(&[]).port;
        assert!(refusal(free, &["--io", "glommio"]).contains("io_uring"));
    });
}
