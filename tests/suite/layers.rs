//! The top-level modules of each crate form no cycle, and the server's stand in layers.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const SERVER_LAYERS: [&str; 11] = [
    "base",
    "config",
    "catalog",
    "state",
    "order",
    "engine",
    "features",
    "coordinator",
    "commands",
    "runtime",
    "simulation",
];
const CRATES: [&str; 9] = [
    "credentials",
    "cluster",
    "protocol",
    "shard",
    "lua",
    "server",
    "loadgen",
    "tests",
    "tests/generators",
];

/// Each top-level module, with the others that it names.
type Imports = BTreeMap<String, BTreeSet<String>>;

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flat_map(|entry| sources(&entry.unwrap().path()))
            .collect(),
        Err(_) => Vec::from_iter(
            path.extension()
                .is_some_and(|it| it == "rs")
                .then(|| path.into()),
        ),
    }
}

fn code_of(path: &Path) -> String {
    let text = fs::read_to_string(path).unwrap();
    let lines = text
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"));
    Vec::from_iter(lines).join("\n")
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    let words = text.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    words.filter(|word| !word.is_empty())
}

/// The first word of each path that follows `prefix`, as in `prefix a::b` and `prefix {a::b, c}`.
fn heads<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let mut found = Vec::new();
    for rest in code.split(prefix).skip(1) {
        found.extend(words(rest).next());
        let mut depth = 0;
        for (at, letter) in rest.char_indices() {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            if depth == 0 {
                break;
            } else if (letter, depth) == (',', 1) && !rest[at + 1..].trim_start().starts_with('}') {
                found.extend(words(&rest[at..]).next());
            }
        }
    }
    found
}

fn imports_of(name: &str) -> Imports {
    let source = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("..")
        .join(name)
        .join("src");
    let (mut modules, mut root) = (BTreeMap::<_, Vec<_>>::new(), String::new());
    for file in sources(&source) {
        let inner = file.strip_prefix(&source).unwrap().with_extension("");
        let parts = Vec::from_iter(inner.iter().map(|part| part.to_str().unwrap()));
        let depth = parts.len() - usize::from(parts.ends_with(&["mod"]));
        match parts[..] {
            ["lib" | "main"] => root = code_of(&file),
            _ => modules
                .entry(parts[0].to_string())
                .or_default()
                .push((depth, code_of(&file))),
        }
    }
    // What the root takes from a module counts as that module's.
    let mut homes = BTreeMap::from_iter(modules.keys().map(|name| (&**name, &**name)));
    for statement in root.split("use ").skip(1) {
        let mut names = words(statement.split(';').next().unwrap());
        if let Some(module) = names.next().filter(|&first| modules.contains_key(first)) {
            names.for_each(|name| _ = homes.entry(name).or_insert(module));
        }
    }
    let named_by = |module: &str, files: &[(usize, String)]| {
        let names = files.iter().flat_map(|(depth, code)| {
            [
                heads(code, "crate::"),
                heads(code, &"super::".repeat(*depth)),
            ]
            .concat()
        });
        let others = names
            .filter_map(|name| homes.get(name))
            .filter(|&&home| home != module);
        others.map(|home| home.to_string()).collect()
    };
    let imports = modules
        .iter()
        .map(|(name, files)| (name.clone(), named_by(name, files)));
    imports.collect()
}

/// What is left once every module that leads into no cycle has been taken away.
fn in_cycles(mut imports: Imports) -> Imports {
    loop {
        let left = BTreeSet::from_iter(imports.keys().cloned());
        imports.retain(|_, named| !named.is_disjoint(&left));
        if imports.len() == left.len() {
            return imports;
        }
    }
}

#[test]
fn no_crate_has_a_cycle_between_its_modules() {
    for name in CRATES {
        let imports = imports_of(name);
        assert!(!imports.is_empty(), "{name} has no modules");
        assert_eq!(in_cycles(imports), Imports::new(), "in {name}");
    }
}

#[test]
fn a_layer_of_the_server_imports_only_those_below_it() {
    let rank = |name: &str| {
        let rank = SERVER_LAYERS.iter().position(|&layer| layer == name);
        rank.unwrap_or_else(|| panic!("{name} is no layer"))
    };
    let imports = imports_of("server");
    assert_eq!(imports.len(), SERVER_LAYERS.len());
    for (layer, named) in &imports {
        for other in named {
            assert!(rank(other) < rank(layer), "{layer} imports {other}");
        }
    }
}

#[test]
fn a_new_cycle_is_noticed() {
    let code = "use crate::{a::{B, c}, d};\nlet x = crate::e::f(g, h);";
    assert_eq!(heads(code, "crate::"), ["a", "d", "e"]);
    let mut imports = imports_of("server");
    assert!(imports["runtime"].contains("engine"));
    imports.get_mut("engine").unwrap().insert("runtime".into());
    assert!(in_cycles(imports).contains_key("engine"));
}
