//! The options that a script can set on `cjson`.

/// They last for one run, so that a script's result does not depend on the core that it runs on.
#[derive(Clone, Copy)]
pub struct JsonOptions {
    pub sparse_becomes_object: bool,
    pub sparse_ratio: i64,
    pub sparse_safe: i64,
    pub encode_max_depth: i64,
    pub decode_max_depth: i64,
    pub precision: i64,
    pub encode_invalid: InvalidNumbers,
    pub decode_invalid: bool,
    pub keep_buffer: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum InvalidNumbers {
    Refuse,
    Allow,
    Null,
}

impl Default for JsonOptions {
    fn default() -> Self {
        Self {
            sparse_becomes_object: false,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_max_depth: 1000,
            decode_max_depth: 1000,
            precision: 14,
            encode_invalid: InvalidNumbers::Refuse,
            decode_invalid: true,
            keep_buffer: true,
        }
    }
}
