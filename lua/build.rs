//! Compiles the Lua 5.1 of the `lua-src` crate, with `src/hash.rs` in place of its hash of strings.

use std::path::{Path, PathBuf};
use std::{env, fs};

const PATCHED_FILE: &str = "lstring.c";
/// Lua's hash stands between these, in `luaS_newlstr`.
const HASH_START: &str = "unsigned int h = cast(unsigned int, l);";
const HASH_END: &str = "str[l1-1]));";
const DECLARATION: &str =
    "#include <stddef.h>\nunsigned int keyloom_lua_hash(const char *, size_t);";
const CALL: &str = "unsigned int h = keyloom_lua_hash(str, l);";

fn main() {
    println!("cargo:rerun-if-changed=build.rs");
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets it"));
    let sources = find_sources(&out.join("stock"));

    let stock = fs::read_to_string(sources.join(PATCHED_FILE)).expect("Lua's strings");
    let (before, hash) = stock.split_once(HASH_START).expect("the hash's start");
    let (_, after) = hash.split_once(HASH_END).expect("the hash's end");
    let patched = out.join(PATCHED_FILE);
    fs::write(&patched, format!("{DECLARATION}\n{before}{CALL}{after}")).expect("write the patch");

    let mut build = cc::Build::new();
    if cfg!(debug_assertions) {
        build.define("LUA_USE_APICHECK", None);
    }
    let others = files(&sources, "c").into_iter();
    build
        .define("LUA_USE_LINUX", None)
        .include(&sources)
        .warnings(false)
        .files(others.filter(|file| !file.ends_with(PATCHED_FILE)))
        .file(patched)
        .compile("lua");
}

/// The crate offers to compile its sources, but not to say where they are. So it compiles them once,
/// unoptimised, and the compiler is asked to list the files that it reads.
fn find_sources(scratch: &Path) -> PathBuf {
    let flags = env::var("CFLAGS").unwrap_or_default();
    // SAFETY: a build script has one thread.
    let set_flags = |flags: &str| unsafe { env::set_var("CFLAGS", flags) };
    set_flags(&format!("{flags} -MMD"));
    // A list from an earlier build may name an earlier version of the crate.
    _ = fs::remove_dir_all(scratch);
    let stock = (lua_src::Build::new().out_dir(scratch))
        .opt_level("0")
        .debug(false)
        .build(lua_src::Lua51);
    set_flags(&flags);

    // Each list is a rule for make: `object: source header…`, with spaces in names escaped.
    let list = files(stock.lib_dir(), "d")
        .into_iter()
        .find(|list| list.to_string_lossy().ends_with("lstring.d"));
    let rule = fs::read_to_string(list.expect("the C compiler takes -MMD")).expect("read a list");
    let rule = rule.replace("\\\n", " ").replace("\\ ", "\0");
    let source = rule.split_ascii_whitespace().nth(1).expect("a source file");
    let source = source
        .replace('\0', " ")
        .replace("\\#", "#")
        .replace("$$", "$");
    Path::new(&source).parent().expect("its folder").into()
}

/// Sorted, so that builds are reproducible.
fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let entries = folder.read_dir().expect("list a folder");
    let mut files: Vec<_> = entries
        .map(|entry| entry.expect("list a folder").path())
        .filter(|file| file.extension() == Some(extension.as_ref()))
        .collect();
    files.sort();
    files
}
