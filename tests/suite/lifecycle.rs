use keyloom_tests::each_setup;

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
