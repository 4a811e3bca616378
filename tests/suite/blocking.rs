use keyloom_tests::{Client, Frame, Server, bulk, each_setup, wait_until};

/// Returns once `line` has blocked, and checks that the reply before it was not held back.
pub fn block(server: &Server, line: &str) -> Client {
    let (mut client, mut observer) = (server.client(), server.client());
    let before = observer.info("blocked_clients");
    client.send_raw(format!("ECHO first\r\n{line}\r\n").as_bytes());
    assert_eq!(client.read(), bulk("first"));
    wait_until("it blocks", || observer.info("blocked_clients") != before);
    client
}

#[test]
fn waiters_are_served_in_the_order_they_blocked() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        let waiters: Vec<_> = (0..4)
            .map(|i| block(&server, &format!("BLPOP own{i} q 0")))
            .collect();
        server.client().call("RPUSH q 0 1 2 3");
        for (i, mut waiter) in waiters.into_iter().enumerate() {
            assert_eq!(
                waiter.read(),
                Frame::Array(vec![bulk("q"), bulk(i.to_string())])
            );
        }
    });
}

#[test]
fn any_command_that_creates_the_list_wakes_a_waiter() {
    each_setup(|setup| {
        let server = setup.start(&[]);
        for wake in [
            &["RPUSH s 1", "RENAME s q"][..],
            &["RPUSH s 1", "COPY s q"],
            &["RPUSH s 1", "SORT s STORE q"],
            &["SELECT 1", "RPUSH q 1", "MOVE q 0"],
            &["SELECT 1", "RPUSH q 1", "SWAPDB 0 1"],
        ] {
            server.client().ok("FLUSHALL");
            let mut waiter = block(&server, "BLPOP q 0");
            server.client().pipeline(wake);
            assert_eq!(
                waiter.read(),
                Frame::Array(vec![bulk("q"), bulk("1")]),
                "{wake:?}"
            );
        }
    });
}
