use keyloom_tests::{Frame, bulk, compare, each_setup, ok};

#[test]
fn set_obeys_its_conditions_and_returns_the_old_value() {
    compare(
        "SET k 1 XX ; GET k ; SET k 1 NX ; SET k 2 nx ; SET k 3 XX GET ; SET k 4 NX GET ; GET k
         SET new 1 NX GET ; SET gone 1 XX GET ; EXISTS new gone ; SET k 1 NX XX ; SET k 1 NX NX
         SETNX k 9 ; SETNX other 9 ; GETSET k 5 ; GETSET fresh 5 ; GETDEL k ; GETDEL k
         RPUSH list x ; SET list 1 GET ; GETSET list 1 ; GETDEL list ; SETNX list 1 ; TYPE list
         SET list 1 ; TYPE list ; SET '' '' ; GET '' ; SET k ; SET k v WRONG",
    );
}

#[test]
fn set_and_getex_take_a_lifetime_in_any_unit() {
    compare(
        "SET k v EX 1000 ; TTL k ; SET k v PX 2000000 ; TTL k ; SET k w KEEPTTL ; TTL k
         SET k v EXAT 4000000000 ; PEXPIRETIME k ; SET k v PXAT 4000000000999 ; EXPIRETIME k
         SET k v EX 0 ; SET k v PX -1 ; SET k v EX x ; SET k v EX ; SET k v EX 9223372036854775807
         SET k v PX 9223372036854775807 ; SET k v EX 10 PX 10 ; SET k v EX 10 KEEPTTL
         SET k v EX 10 EX 500 ; TTL k ; SET k new PXAT 1 GET ; EXISTS k
         SETEX k 100 v ; TTL k ; PSETEX k 300000 v ; TTL k ; SETEX k 0 v ; PSETEX k -1 v
         GETEX k ; TTL k ; GETEX k EX 700 ; TTL k ; GETEX k PX 90000 ; TTL k ; GETEX k PERSIST
         TTL k ; GETEX k EXAT 4000000000 ; TTL k ; GETEX k EX 0 ; GETEX k KEEPTTL ; GETEX k NX
         GETEX k PERSIST EX 5 ; GETEX none EX 5 ; GETEX none EX 0 ; GETEX k PXAT 1 ; EXISTS k",
    );
}

#[test]
fn counters_refuse_to_overflow_and_take_only_canonical_integers() {
    compare(
        "INCR n ; DECR m ; INCRBY n 9223372036854775806 ; INCR n ; GET n ; DECRBY n -1
         DECRBY m 9223372036854775807 ; DECR m ; DECRBY z -9223372036854775808 ; EXISTS z
         INCRBY n 1.0 ; INCRBY n +1 ; INCRBY n ' 1' ; INCRBY n 9223372036854775808
         MSET a 01 b '1 ' c -0 d '' ; INCR a ; INCR b ; INCR c ; INCR d ; SADD s 1 ; INCR s
         SET t 9 ; APPEND t 9 ; INCR t ; OBJECT ENCODING t ; STRLEN t",
    );
}

#[test]
fn incrbyfloat_rounds_and_prints_as_redis_does() {
    compare(
        "INCRBYFLOAT f 0.1 ; INCRBYFLOAT f 0.2 ; INCRBYFLOAT f -0.3 ; INCRBYFLOAT g 5.0e3
         INCRBYFLOAT g 1e20 ; INCRBYFLOAT h 1e-20 ; INCRBYFLOAT i 17179869184.5 ; INCRBYFLOAT j .5
         INCRBYFLOAT f inf ; INCRBYFLOAT f nan ; INCRBYFLOAT f '' ; INCRBYFLOAT f ' 1'
         SET w word ; INCRBYFLOAT w 1 ; SET n 3 ; INCRBYFLOAT n 1 ; INCR n",
    );
}

#[test]
fn ranges_clamp_to_the_string_and_pad_with_zeros() {
    compare(
        "SET k abcdef ; GETRANGE k 0 -1 ; GETRANGE k -3 100 ; GETRANGE k 4 2 ; GETRANGE k -1 -5
         GETRANGE k -100 -50 ; GETRANGE k 0 -100 ; SUBSTR k 6 6 ; GETRANGE none 0 1 ; GETRANGE k a 1
         SETRANGE k 2 XY ; SETRANGE k 9 Z ; GET k ; SETRANGE k 100 '' ; SETRANGE none 5 ''
         EXISTS none ; SETRANGE k -1 x ; SETRANGE k 536870912 x ; SETRANGE k 9223372036854775807 x
         SET n 1234 ; GETRANGE n 1 2 ; SETRANGE n 0 9 ; INCR n ; APPEND e '' ; EXISTS e ; STRLEN none",
    );
}

#[test]
fn multi_key_commands_take_repeated_keys_in_order() {
    compare(
        "MSET a 1 b 2 c 3 a 4 ; LPUSH l x ; MGET a b none c a l ; MSET a ; MSET a 1 b
         MSETNX x 1 y 2 a 3 ; EXISTS x y ; MSETNX x 1 y 2 x 3 ; MGET x y ; MSETNX l 1 ; MSETNX p 1 q",
    );
}

#[test]
fn lcs_finds_the_same_matches_as_valkey() {
    compare(
        "MSET a warp-and-weft-thread b wrap-the-left-tread ; LCS a b ; LCS b a ; LCS a b LEN
         LCS a b IDX ; LCS a b IDX MINMATCHLEN 3 WITHMATCHLEN ; LCS a b IDX MINMATCHLEN -1
         LCS a a IDX ; LCS a none ; LCS none none IDX ; LCS a b LEN IDX ; LCS a b MINMATCHLEN
         LCS a b WRONG ; SADD s x ; LCS a s ; SETRANGE big 20000 x ; LCS big big",
    );
}

#[test]
fn binary_values_of_several_megabytes_survive_every_path() {
    let value = (0..=255).collect::<Vec<u8>>().repeat(12_000);
    each_setup(|setup| {
        let server = setup.start(&[]);
        let mut client = server.client();
        let [a, b, c] = client.spread_keys("k");
        assert_eq!(client.call_args(&[b"SET", a.as_bytes(), &value]), ok());
        assert_eq!(client.call_args(&[&b"MSET"[..], &value, b"small"]), ok());
        assert_eq!(client.call_args(&[&b"GET"[..], &value]), bulk("small"));
        client.ok(&format!("RENAME {a} {b}"));
        client.call(&format!("COPY {b} {c}"));
        client.call(&format!("APPEND {c} !"));
        let expected = vec![Frame::Null, bulk(&value), bulk([&value[..], b"!"].concat())];
        assert!(client.call(&format!("MGET {a} {b} {c}")) == Frame::Array(expected));
    });
}

#[test]
fn set_and_delete_can_depend_on_the_present_value() {
    compare(
        "SET k a IFEQ a ; SET k a ; SET k b IFEQ x ; SET k b IFEQ a EX 100 ; GET k ; TTL k
         SET k c IFEQ x GET ; SET k c GET IFEQ b KEEPTTL ; TTL k ; SET k d IFEQ c NX ; SET k d IFEQ
         SET k d XX IFEQ c ; SET k d IFEQ c IFEQ c ; RPUSH l a ; SET l a IFEQ a ; DELIFEQ l a
         DELIFEQ k x ; DELIFEQ k c ; DELIFEQ k c ; SET n 10 ; DELIFEQ n 010 ; DELIFEQ n 10",
    );
}

#[test]
fn msetex_stores_all_of_its_pairs_or_none() {
    compare(
        "MSETEX 2 a 1 b 2 XX ; MSETEX 2 a 1 b 2 NX EX 100 ; MGET a b ; TTL a ; TTL b
         MSETEX 2 b 3 c 4 NX ; MSETEX 2 b 3 c 4 XX ; MSETEX 2 b 3 c 4 KEEPTTL ; TTL b ; TTL c
         MSETEX 2 a 5 a 6 ; GET a ; TTL a ; MSETEX 1 a 7 PXAT 1 ; EXISTS a
         MSETEX 0 a 1 ; MSETEX x a 1 ; MSETEX 2 a 1 b ; MSETEX 2147483647 a 1 ; MSETEX 1 a 1 GET
         MSETEX 1 a 1 EX 0 ; MSETEX 1 a 1 EX 5 KEEPTTL ; MSETEX 1 a 1 NX XX ; MSETEX 1 a 1 IFEQ 1",
    );
}
