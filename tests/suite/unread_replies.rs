//! The output limit is for a client that does not read. One that does gets every reply, and unread
//! replies never stop later commands from running.

use keyloom_tests::{Frame, bulk, each_scale, ok, wait_until};

const MIB: usize = 1 << 20;

#[test]
fn a_client_that_reads_gets_a_pipeline_far_beyond_the_output_limit() {
    let item = "x".repeat(MIB);
    each_scale(|setup| {
        let server = setup.start(&["--client-output-buffer-limit", "normal 8mb 0 0"]);
        let mut client = server.client();
        client.call_args(&["SET", "string", &item]);
        client.call_args(&["HSET", "hash", "field", &item]);
        for (command, queues) in [
            ("RPOP queue0", 1),
            ("RPOP queue#", 8),
            ("RPOPLPUSH queue# done#", 8),
            ("EVAL \"return redis.call('rpop', KEYS[1])\" 1 queue#", 8),
            ("GET string", 0),
            ("HGET hash field", 0),
        ] {
            for index in (0..64).filter(|_| queues > 0) {
                client.call_args(&["LPUSH", &format!("queue{}", index % queues), &item]);
            }
            client.call("GET nothing");
            let lines = (0..64).map(|index| command.replace('#', &(index % 8).to_string()));
            let replies = client.pipeline(&Vec::from_iter(lines));
            assert!(replies == vec![bulk(&item); 64], "{command}");
        }
    });
}

#[test]
fn a_pop_that_is_larger_than_the_output_limit_is_delivered() {
    each_scale(|setup| {
        let server = setup.start(&["--client-output-buffer-limit", "normal 1mb 0 0"]);
        let (mut client, item) = (server.client(), "x".repeat(MIB));
        (0..8).for_each(|_| _ = client.call_args(&["LPUSH", "queue", &item]));
        assert!(client.call("RPOP queue 8") == Frame::Array(vec![bulk(&item); 8]));
    });
}

#[test]
fn commands_behind_an_unread_reply_run() {
    each_scale(|setup| {
        let server = setup.start(&[]);
        let (mut client, mut observer) = (server.client(), server.client());
        client.call_args(&["SET", "large", &"x".repeat(20 * MIB)]);
        client.send("GET large");
        wait_until("it has run", || observer.figure("keyspace_hits") == 1);
        client.send("SET done 1");
        wait_until("the next has too", || observer.integer("EXISTS done") == 1);
    });
}

#[test]
fn what_a_client_sent_before_it_closed_still_runs() {
    each_scale(|setup| {
        let server = setup.start(&[]);
        let (mut client, mut observer) = (server.client(), server.client());
        client.call_args(&["SET", "large", &"x".repeat(20 * MIB)]);
        client.send_raw(format!("GET large\r\n{}", "INCR count\r\n".repeat(2000)).as_bytes());
        drop(client);
        wait_until("all have run", || {
            observer.call("GET count") == bulk("2000")
        });
    });
}

#[test]
fn a_pipeline_that_is_written_before_it_is_read_is_not_kept_as_input() {
    const COMMANDS: usize = 60_000;
    each_scale(|setup| {
        let server = setup.start(&["--client-query-buffer-limit", "1mb"]);
        let (mut client, value) = (server.client(), "v".repeat(200));
        let block = format!("SET key {value}\r\nGET key\r\n").repeat(100);
        (0..COMMANDS / 100).for_each(|_| client.send_raw(block.as_bytes()));
        for _ in 0..COMMANDS {
            assert_eq!((client.read(), client.read()), (ok(), bulk(&value)));
        }
    });
}

#[test]
fn a_client_that_has_stopped_reading_is_closed_at_the_limit() {
    each_scale(|setup| {
        let server = setup.start(&["--client-output-buffer-limit", "normal 2mb 0 0"]);
        let (mut client, mut observer) = (server.client(), server.client());
        client.call_args(&["SET", "large", &"x".repeat(MIB)]);
        client.send_raw("GET large\r\n".repeat(100).as_bytes());
        wait_until("it is closed", || observer.figure("connected_clients") == 1);
    });
}

#[test]
fn long_and_short_values_keep_their_places_in_one_large_mget() {
    each_scale(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        let value = |index: usize| index.to_string().repeat([1, 3000, 10_000][index % 3]);
        let (mut line, mut expected) = (String::from("MGET"), Vec::new());
        for index in 0..600 {
            client.call_args(&["SET", &index.to_string(), &value(index)]);
            line += &format!(" {index} absent{index}");
            expected.extend([bulk(value(index)), Frame::Null]);
        }
        let expected = Frame::Array(expected);
        assert!(client.pipeline(&[&line, &line]) == [expected.clone(), expected]);
    });
}
