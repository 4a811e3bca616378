//! The hash of Lua's strings, which `build.rs` puts in place of the stock one. That reads at most 32
//! bytes of a string, so long strings that are alike collide, and making them takes quadratic time.

use std::ffi::{c_char, c_uint};

use murmur3::murmur3_32_of_slice;
use xxhash_rust::xxh3::xxh3_64;

/// Up to here the hash is Valkey's, so `pairs` and `cjson` give a table's keys in Valkey's order.
/// Longer strings are values far more often than keys, and get a hash that is faster on them.
const MAX_SHORT_BYTES: usize = 256;

/// # Safety
/// Unless `len` is zero, `start` points to that many bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn keyloom_lua_hash(start: *const c_char, len: usize) -> c_uint {
    let bytes: &[u8] = match len {
        0 => &[],
        // SAFETY: the caller vouches for it.
        _ => unsafe { std::slice::from_raw_parts(start.cast(), len) },
    };
    match len {
        ..=MAX_SHORT_BYTES => murmur3_32_of_slice(bytes, len as u32),
        _ => xxh3_64(bytes) as c_uint,
    }
}
