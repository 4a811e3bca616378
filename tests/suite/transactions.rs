use keyloom_tests::compare;

#[test]
fn an_error_at_run_time_spares_the_rest_of_the_block() {
    compare(
        "MULTI
         MSET a x b 2 c 3
         INCR a
         PEXPIRE b 100000
         PTTL b
         KEYS *
         EXEC",
    );
}
