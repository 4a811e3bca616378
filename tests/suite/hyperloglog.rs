use keyloom_tests::{compare, each_pair};

fn add(key: &str, elements: std::ops::Range<usize>) -> String {
    elements.fold(format!("PFADD {key}"), |line, element| {
        format!("{line} element-{element}")
    })
}

#[test]
fn sketches_have_valkeys_bytes_from_sparse_to_dense() {
    each_pair(|pair| {
        pair.script("PFADD h\nGET h");
        for batch in 0..12 {
            pair.call(&add("h", batch * 200..batch * 200 + 250));
            pair.script("GET h\nPFCOUNT h\nGET h\nPFDEBUG ENCODING h");
        }
        assert_eq!(pair.keyloom.integer("STRLEN h"), 12_304);
    });
}

#[test]
fn unions_have_valkeys_counts_and_bytes() {
    each_pair(|pair| {
        pair.pipeline(&[add("a", 0..100), add("b", 50..300), add("c", 200..400)]);
        pair.script(
            "PFCOUNT a b missing
             PFMERGE a b missing
             GET a
             PFDEBUG DECODE a
             PFDEBUG TODENSE c
             PFMERGE d a c
             GET d
             PFCOUNT d
             CONFIG SET hll-sparse-max-bytes 100
             PFMERGE e b
             GET e
             PFDEBUG GETREG b",
        );
    });
}

#[test]
fn strings_that_are_not_sound_sketches_are_refused() {
    compare(
        r#"SET text hello
         PFADD text a
         PFMERGE d text
         PFDEBUG GETREG text
         PFDEBUG GETREG missing
         OBJECT ENCODING text
         PFADD long a b c
         APPEND long hello
         PFCOUNT long
         PFCOUNT long missing
         PFMERGE d long
         EXISTS d
         SET short "HYLL\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x80\x00"
         PFADD short a
         PFCOUNT short
         PFDEBUG TODENSE short
         SETRANGE short 4 "\x00"
         PFCOUNT short"#,
    );
}

#[test]
fn the_self_test_passes() {
    keyloom_tests::Server::keyloom(&[])
        .client()
        .ok("PFSELFTEST");
}
