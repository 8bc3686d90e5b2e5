//! The rules for imports under `src/`, checked by reading the sources.
//!
//! A folder imports only from its own row of `ROWS` and from the rows above. No files import each
//! other in a circle, apart from a module and its own children. Code for tests is exempt.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::Path;

const ROWS: [&[&str]; 14] = [
    &["sys"],
    &["sketch", "packet", "snapshot"],
    &["transport"],
    &["monitor"],
    &["query"],
    &["switch"],
    &["ffi"],
    &["capture"],
    &["store"],
    &["source"],
    &["export"],
    &["web"],
    &["service"],
    &["cli"],
];
/// The fuzzer's targets reach into every folder.
const EXEMPT: &str = "fuzz";

/// The segments of a path. Those of a module start below the crate's root.
type Segments = Vec<String>;
type Graph = BTreeMap<Segments, BTreeSet<Segments>>;

/// The length of the comment, string or character that `text` starts with, if it starts with one.
fn prose_length(text: &str) -> Option<usize> {
    let through = |start: usize, end: &str| Some(start + text[start..].find(end)? + end.len());
    if text.starts_with("//") {
        return through(0, "\n").or(Some(text.len()));
    }
    if text.starts_with("/*") {
        return through(2, "*/");
    }
    if let Some(raw) = text.trim_start_matches(['b', 'c']).strip_prefix('r')
        && let Some(body) = raw.trim_start_matches('#').strip_prefix('"')
    {
        let hashes = &raw[..raw.len() - body.len() - 1];
        return through(text.len() - body.len(), &format!("\"{hashes}"));
    }
    let mut characters = text.char_indices();
    let quote = characters.next()?.1;
    let is_character =
        quote == '\'' && (text[1..].starts_with('\\') || text.chars().nth(2) == Some('\''));
    if quote != '"' && !is_character {
        return None;
    }
    loop {
        match characters.next()? {
            (_, '\\') => drop(characters.next()),
            (at, character) if character == quote => return Some(at + 1),
            _ => {}
        }
    }
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Words, `::` and single marks, without comments, strings and characters.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        if let Some(length) = prose_length(text) {
            text = &text[length..];
            continue;
        }
        let length = match text.find(|character| !is_in_word(character)) {
            Some(0) if text.starts_with("::") => 2,
            Some(0) => first.len_utf8(),
            length => length.unwrap_or(text.len()),
        };
        tokens.extend((!first.is_whitespace()).then_some(&text[..length]));
        text = &text[length..];
    }
    tokens
}

/// What follows the item, field or statement that `tokens` start with.
fn after_item<'a>(tokens: &'a [&'a str]) -> &'a [&'a str] {
    let mut depth = 0;
    for (at, &token) in tokens.iter().enumerate() {
        match token {
            "(" | "[" | "{" => depth += 1,
            ")" | "]" | "}" => depth -= 1,
            _ => {}
        }
        if depth <= 0 && [";", "}"].contains(&token) {
            return &tokens[at + 1..];
        }
    }
    &[]
}

/// What one file names, as it is written there.
#[derive(Default)]
struct Module {
    children: Vec<String>,
    /// By the name that `use` gives it.
    imports: BTreeMap<String, Segments>,
    globs: Vec<Segments>,
    defined: BTreeSet<String>,
    /// Those in `use` and those in the code.
    paths: Vec<Segments>,
}

impl Module {
    fn parse(text: &str) -> Self {
        let (tokens, mut module) = (tokens(text), Self::default());
        let mut rest = &tokens[..];
        loop {
            rest = match rest {
                [] => return module,
                ["#", "[", "cfg", "(", "test", ..]
                | ["#", "[", "cfg", "(", "all", "(", "test", ..] => after_item(rest),
                ["mod", name, ";", more @ ..] => {
                    module.children.push(name.to_string());
                    more
                }
                [
                    "struct" | "enum" | "trait" | "type" | "const" | "static" | "fn",
                    name,
                    ..,
                ] => {
                    module.defined.insert(name.to_string());
                    &rest[1..]
                }
                ["use", more @ ..] => module.read_path(Vec::new(), more, true),
                [word, "::", ..] if word.starts_with(is_in_word) => {
                    module.read_path(Vec::new(), rest, false)
                }
                [_, more @ ..] => more,
            };
        }
    }

    /// Reads a path or a tree of paths below `path`, and returns what follows it.
    fn read_path<'a>(
        &mut self,
        mut path: Segments,
        tokens: &'a [&'a str],
        is_import: bool,
    ) -> &'a [&'a str] {
        let (alias, rest) = match tokens {
            ["{", ..] => {
                let mut rest = tokens;
                while let ["{" | ",", more @ ..] = rest {
                    rest = self.read_path(path.clone(), more, is_import);
                }
                return &rest[1..];
            }
            ["}", ..] => return tokens,
            ["*", rest @ ..] => {
                self.globs.push(path.clone());
                (None, rest)
            }
            [word, "::", rest @ ..] => {
                path.push(word.to_string());
                return self.read_path(path, rest, is_import);
            }
            [word, rest @ ..] => {
                path.extend((*word != "self").then(|| word.to_string()));
                match rest {
                    ["as", alias, rest @ ..] => (Some(alias.to_string()), rest),
                    _ => (path.last().cloned(), rest),
                }
            }
            [] => return tokens,
        };
        self.imports
            .extend(alias.filter(|_| is_import).map(|name| (name, path.clone())));
        self.paths.push(path);
        rest
    }
}

/// What a path leads to.
enum Target {
    Module(Segments),
    ItemOf(Segments),
}

struct Crate(BTreeMap<Segments, Module>);

fn child(parent: &[String], name: &str) -> Segments {
    [parent, &[name.to_owned()]].concat()
}

impl Crate {
    /// Follows the `mod` lines from `lib.rs`. `read` gives the text of a file under `src/`.
    fn load(read: impl Fn(&str) -> Option<String>) -> Self {
        let (mut modules, mut unread) = (BTreeMap::new(), vec![Segments::new()]);
        while let Some(path) = unread.pop() {
            let name = if path.is_empty() {
                "lib".to_owned()
            } else {
                path.join("/")
            };
            let text = read(&format!("{name}.rs")).or_else(|| read(&format!("{name}/mod.rs")));
            let module = Module::parse(&text.unwrap_or_else(|| panic!("cannot read {name}")));
            let children = module.children.iter().map(|name| child(&path, name));
            unread.extend(children.filter(|path| path != &[EXEMPT]));
            modules.insert(path, module);
        }
        Self(modules)
    }

    /// What `name` means in a module, if it is anything of this crate's. `seen` stops loops.
    fn look_up(&self, at: &Segments, name: &str, seen: &[Segments]) -> Option<Target> {
        let (module, full_name) = (&self.0[at], child(at, name));
        match name {
            "crate" => return Some(Target::Module(Vec::new())),
            "self" => return Some(Target::Module(at.clone())),
            "super" => return Some(Target::Module(at.split_last()?.1.to_vec())),
            _ if self.0.contains_key(&full_name) => return Some(Target::Module(full_name)),
            _ if seen.contains(&full_name) => return None,
            _ => {}
        }
        let seen = [seen, &[full_name]].concat();
        if let Some(path) = module.imports.get(name) {
            return self.resolve(at, path, &seen);
        }
        if module.defined.contains(name) {
            return Some(Target::ItemOf(at.clone()));
        }
        module
            .globs
            .iter()
            .find_map(|glob| match self.resolve(at, glob, &seen)? {
                Target::Module(other) => self.look_up(&other, name, &seen),
                Target::ItemOf(_) => None,
            })
    }

    /// Follows a path, through any re-exports, to the file that defines what it names.
    fn resolve(&self, from: &Segments, path: &[String], seen: &[Segments]) -> Option<Target> {
        let mut target = self.look_up(from, path.first()?, seen)?;
        for name in &path[1..] {
            let Target::Module(at) = target else { break };
            // A macro may define what no keyword shows.
            target = self.look_up(&at, name, seen).unwrap_or(Target::ItemOf(at));
        }
        Some(target)
    }

    /// For each file, the others that it imports from.
    fn imports(&self) -> Graph {
        let imports_of = |(from, module): (&Segments, &Module)| {
            let targets = module
                .paths
                .iter()
                .filter_map(|path| self.resolve(from, path, &[]));
            let files = targets.map(|(Target::Module(file) | Target::ItemOf(file))| file);
            (from.clone(), files.filter(|file| file != from).collect())
        };
        self.0.iter().map(imports_of).collect()
    }

    fn imports_from_below(&self) -> BTreeSet<String> {
        let row = |folder: &str| {
            let row = ROWS.iter().position(|row| row.contains(&folder));
            row.unwrap_or_else(|| panic!("give {folder} a place in ROWS"))
        };
        let mut faults = BTreeSet::new();
        for (from, files) in self.imports().iter().filter(|(from, _)| !from.is_empty()) {
            let own_row = row(&from[0]);
            // A lower folder may re-export what a higher one defines.
            let named = self.0[from].paths.iter().filter(|path| path[0] == "crate");
            let named = named
                .filter_map(|path| path.get(1))
                .filter(|name| self.0.contains_key(&child(&[], name)));
            let folders = files.iter().filter_map(|file| file.first()).chain(named);
            let below = folders.filter(|folder| row(folder) > own_row);
            faults.extend(below.map(|folder| format!("{} imports from {folder}", from.join("/"))));
        }
        faults
    }

    /// The shortest circle through each file, where it uses no import between a module and its children.
    fn circles(&self) -> BTreeSet<String> {
        let mut graph = self.imports();
        for (from, files) in &mut graph {
            files.retain(|file| !file.starts_with(from) && !from.starts_with(file));
        }
        let describe = |mut circle: Vec<String>| {
            let first = (0..circle.len()).min_by_key(|&at| &circle[at]).unwrap();
            circle.rotate_left(first);
            format!("{} -> {}", circle.join(" -> "), circle[0])
        };
        graph
            .keys()
            .filter_map(|start| shortest_circle(&graph, start))
            .map(describe)
            .collect()
    }
}

fn shortest_circle(graph: &Graph, start: &Segments) -> Option<Vec<String>> {
    let (mut ways, mut reached) = (VecDeque::from([vec![start]]), BTreeSet::new());
    while let Some(way) = ways.pop_front() {
        for next in &graph[*way.last()?] {
            if next == start {
                return Some(way.iter().map(|file| file.join("/")).collect());
            }
            if reached.insert(next) {
                ways.push_back([&way[..], &[next]].concat());
            }
        }
    }
    None
}

fn our_sources() -> Crate {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let sources = Crate::load(|file| fs::read_to_string(folder.join(file)).ok());
    let imports: usize = sources.imports().values().map(BTreeSet::len).sum();
    assert!(imports >= 800, "only {imports} imports were understood");
    sources
}

fn made_up(files: &[(&str, &str)]) -> Crate {
    Crate::load(|wanted| Some(files.iter().find(|file| file.0 == wanted)?.1.to_owned()))
}

#[test]
fn folders_import_only_from_above() {
    let faults = our_sources().imports_from_below();
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let circles = our_sources().circles();
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn an_import_from_below_is_found_except_in_tests_and_prose() {
    let sources = made_up(&[
        (
            "lib.rs",
            "mod cli; mod fuzz; mod packet; mod query; mod sketch; mod sys;",
        ),
        (
            "cli.rs",
            "pub use crate::sys::Log; use crate::query; pub fn run() {}",
        ),
        ("query.rs", "use crate::{cli::Log, sketch::{self, Key}};"),
        (
            "packet.rs",
            "fn f<'a>() { let _ = ('\"', '\\''); super::cli::run() }",
        ),
        (
            "sketch.rs",
            r##"use crate::packet::f; // crate::cli::run
            const TEXT: [&str; 2] = ["\" crate::cli::run", r#"" crate::cli::run"#];
            #[cfg(test)] mod tests { fn f() {} use crate::cli::run; }"##,
        ),
        (
            "sys.rs",
            "pub struct Log; #[cfg(test)] mod tests; use crate::sketch::*;",
        ),
    ]);
    assert_eq!(
        Vec::from_iter(sources.imports_from_below()),
        [
            "packet imports from cli",
            "query imports from cli",
            "sys imports from sketch"
        ]
    );
}

#[test]
fn a_circle_is_found_through_re_exports_but_not_between_parent_and_child() {
    let circles = |last: &str| {
        let sources = made_up(&[
            ("lib.rs", "mod sys;"),
            (
                "sys/mod.rs",
                "mod a; mod b; mod c; pub use a::A as First; pub use b::*; pub struct Shared(c::C);",
            ),
            ("sys/a.rs", "use super::{B, Shared}; pub struct A;"),
            ("sys/b.rs", "use super::c; pub struct B(c::C);"),
            ("sys/c.rs", last),
        ]);
        Vec::from_iter(sources.circles())
    };
    assert_eq!(
        circles("pub struct C(crate::sys::First);"),
        ["sys/a -> sys/b -> sys/c -> sys/a"]
    );
    assert_eq!(circles("pub struct C(crate::sys::Shared);"), [""; 0]);
}
