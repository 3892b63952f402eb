//! The engine's modules import only from the layers below them, as `docs/architecture.md` says.

use std::collections::{BTreeSet, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

/// The modules, lowest first. Those in one layer may not import each other.
const LAYERS: &[&[&str]] = &[
    &["checksum", "counters", "mutation", "storage", "time"],
    &["address", "timer", "wake"],
    &["config"],
    &["error", "link"],
    &["framing"],
    &["service"],
    &["transport"],
    PROTOCOLS,
    &["inspect", "internals", "worker"],
    &["metrics", "net", "sim"],
    &["testing"],
];
const PROTOCOLS: &[&str] = &["delta_t", "iso", "xtp"];

/// A file of production code, and the other modules that it imports from.
struct Source {
    /// Relative to `src`.
    path: PathBuf,
    module: String,
    imports: BTreeSet<String>,
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] }).collect()
}

/// A file's text without its comments and its inline tests.
fn code(path: &Path) -> String {
    let text = fs::read_to_string(path).unwrap();
    let before_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
    before_tests.lines().filter(|line| !line.trim_start().starts_with("//")).collect()
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap()
}

/// The names that directly follow `prefix` in the paths of `code`. `a::{B, C}` gives both.
fn names_after<'a>(code: &'a str, prefix: &str) -> Vec<&'a str> {
    let names = |path: &'a str| match path.strip_prefix('{') {
        Some(list) => list.split('}').next().unwrap().split(',').map(first_word).collect(),
        None => vec![first_word(path)],
    };
    code.split(prefix).skip(1).flat_map(names).filter(|name| !name.is_empty()).collect()
}

fn sources() -> Vec<Source> {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    // A name at the crate's root stands for the module that defines it.
    let root = code(&src.join("lib.rs"));
    let mut homes = HashMap::new();
    for &module in LAYERS.concat().iter() {
        homes.insert(module, module);
        let exported = names_after(&root, &format!("self::{module}::"));
        homes.extend(exported.into_iter().map(|name| (name, module)));
    }
    let source = |file: PathBuf| {
        let path = file.strip_prefix(&src).unwrap().to_owned();
        let name = path.to_str().unwrap();
        if name == "lib.rs" || name.contains("tests") {
            return None;
        }
        let module = first_word(name).to_owned();
        let code = code(&file);
        let homes = names_after(&code, "crate::").into_iter().filter_map(|name| homes.get(name));
        let imports = homes.map(|home| home.to_string()).filter(|home| *home != module).collect();
        Some(Source { path, module, imports })
    };
    rust_files(&src).into_iter().filter_map(source).collect()
}

fn layer(module: &str) -> usize {
    let found = LAYERS.iter().position(|layer| layer.contains(&module));
    found.unwrap_or_else(|| panic!("add the module {module} to LAYERS"))
}

#[test]
fn imports_run_downwards() {
    let mut upward = Vec::new();
    for Source { path, module, imports } in sources() {
        let own = layer(&module);
        let wrong = imports.iter().filter(|import| layer(import) >= own);
        upward.extend(wrong.map(|import| format!("{} imports {import}", path.display())));
    }
    assert_eq!(upward, [""; 0]);
}

#[test]
fn one_file_of_the_worker_names_the_protocols() {
    let names_a_protocol =
        |source: &Source| PROTOCOLS.iter().any(|&protocol| source.imports.contains(protocol));
    let paths: Vec<_> = sources()
        .into_iter()
        .filter(|source| matches!(&*source.module, "worker" | "net") && names_a_protocol(source))
        .map(|source| source.path)
        .collect();
    assert_eq!(paths, [Path::new("worker/stack.rs")]);
}

#[test]
fn an_import_through_the_crate_root_counts() {
    let sources = sources();
    let engine = sources.iter().find(|it| it.path == Path::new("worker/engine.rs")).unwrap();
    // The file has `use crate::{Handler, ..}`, and does not spell out the service.
    assert!(engine.imports.contains("service"));
}
