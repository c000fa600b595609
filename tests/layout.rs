//! Dependencies point one way: no files of a crate use each other in a circle.
//!
//! A file uses another if it names an item that the other defines, directly or through re-exports.
//! Declaring a module or re-exporting an item is no use, and test modules are left out. The check
//! reads tokens and knows no types, so it does not see where a method is defined.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fs;
use std::path::{Path, PathBuf};

use proc_macro2::{Delimiter, Spacing, TokenStream, TokenTree};

/// The segments of a path, such as `crate::store::Guard`.
type Names = Vec<String>;

/// The files that each file uses, with an item that it takes from each.
type Uses<'a> = BTreeMap<&'a Path, BTreeMap<&'a Path, String>>;

enum Token {
    Word(String),
    /// The `::` of a path.
    Separator,
    Sign(char),
    Group(Delimiter, Vec<Token>),
    Literal,
}

use Token::{Group, Literal, Separator, Sign, Word};

fn tokenize(stream: TokenStream) -> Vec<Token> {
    let mut trees = stream.into_iter().peekable();
    let mut tokens = Vec::new();
    while let Some(tree) = trees.next() {
        tokens.push(match tree {
            TokenTree::Ident(word) => Word(word.to_string()),
            TokenTree::Group(group) => Group(group.delimiter(), tokenize(group.stream())),
            TokenTree::Literal(_) => Literal,
            TokenTree::Punct(sign) => {
                let may_separate = sign.as_char() == ':' && sign.spacing() == Spacing::Joint;
                let second = trees.next_if(|next| may_separate && next.to_string() == ":");
                if second.is_some() { Separator } else { Sign(sign.as_char()) }
            }
        });
    }
    tokens
}

/// Each path of a `use` tree, with the name that it binds.
fn imports(prefix: &[String], tree: &[Token]) -> Vec<(String, Names)> {
    let with = |name: &str| [prefix, &[name.to_owned()]].concat();
    match tree {
        [Word(name), Separator, rest @ ..] => imports(&with(name), rest),
        [Separator, rest @ ..] => imports(&with("::"), rest),
        [Word(name)] if name == "self" => vec![(prefix[prefix.len() - 1].clone(), prefix.to_vec())],
        [Word(name)] => vec![(name.clone(), with(name))],
        [Word(name), Word(_as), Word(alias)] => vec![(alias.clone(), with(name))],
        [Sign('*')] => vec![("*".to_owned(), with("*"))],
        [Group(_, list)] => {
            let branches = list.split(|token| matches!(token, Sign(',')));
            branches.flat_map(|branch| imports(prefix, branch)).collect()
        }
        _ => Vec::new(),
    }
}

/// Whether the tokens that precede an item end in `pub` or `pub(..)`.
fn is_public(before: &[Token]) -> bool {
    matches!(before, [.., Word(word)] | [.., Word(word), Group(Delimiter::Parenthesis, _)] if word == "pub")
}

/// Whether the tokens that precede an item end in `#[cfg(test)]`, with or without a visibility.
fn is_for_tests(before: &[Token]) -> bool {
    match before {
        [.., Sign('#'), Group(_, attribute)] => match &attribute[..] {
            [Word(name), Group(_, condition)] if name == "cfg" => {
                matches!(&condition[..], [Word(word)] if word == "test")
            }
            _ => false,
        },
        [rest @ .., Word(_) | Group(Delimiter::Parenthesis, _)] => is_for_tests(rest),
        _ => false,
    }
}

#[derive(Default)]
struct Module {
    file: PathBuf,
    /// Where the files of its children are.
    directory: PathBuf,
    parent: usize,
    children: BTreeMap<String, usize>,
    /// What each `use` binds, private or not.
    imports: BTreeMap<String, Names>,
    /// Every path in it, but for those of its re-exports.
    paths: BTreeSet<Names>,
}

/// The modules of a crate, of which the first is the root.
struct Crate(Vec<Module>);

impl Crate {
    fn read(root: &Path) -> Self {
        let directory = root.parent().unwrap().to_owned();
        let mut modules = Self(vec![Module { file: root.into(), directory, ..Module::default() }]);
        modules.scan_file(0);
        modules
    }

    fn scan_file(&mut self, module: usize) {
        let file = &self.0[module].file;
        let text = fs::read_to_string(file).unwrap_or_else(|error| panic!("{file:?}: {error}"));
        self.scan(module, &tokenize(text.parse().unwrap()));
    }

    fn scan(&mut self, module: usize, tokens: &[Token]) {
        let mut position = 0;
        while position < tokens.len() {
            let (before, rest) = tokens.split_at(position);
            position += match rest {
                [Word(keyword), Word(name), body, ..] if keyword == "mod" => {
                    if !is_for_tests(before) {
                        self.scan_child(module, name, body);
                    }
                    3
                }
                // `use<..>` is a bound, and imports nothing.
                [Word(keyword), next, ..] if keyword == "use" && !matches!(next, Sign('<')) => {
                    let end = rest.iter().position(|token| matches!(token, Sign(';'))).unwrap();
                    for (name, path) in imports(&[], &rest[1..end]) {
                        if !is_public(before) || name == "*" {
                            self.0[module].paths.insert(path.clone());
                        }
                        self.0[module].imports.insert(name, path);
                    }
                    end
                }
                [Word(_), ..] => self.scan_path(module, before, rest),
                [Group(_, inner), ..] => {
                    self.scan(module, inner);
                    1
                }
                _ => 1,
            };
        }
    }

    fn scan_child(&mut self, parent: usize, name: &str, body: &Token) {
        let directory = self.0[parent].directory.join(name);
        let file = match body {
            Group(..) => self.0[parent].file.clone(),
            _ if directory.join("mod.rs").exists() => directory.join("mod.rs"),
            _ => directory.with_extension("rs"),
        };
        let child = self.0.len();
        self.0.push(Module { file, directory, parent, ..Module::default() });
        self.0[parent].children.insert(name.to_owned(), child);
        match body {
            Group(_, tokens) => self.scan(child, tokens),
            _ => self.scan_file(child),
        }
    }

    /// Notes the path that `tokens` start with, and returns how many tokens it has.
    fn scan_path(&mut self, module: usize, before: &[Token], tokens: &[Token]) -> usize {
        let mut path = Names::new();
        let mut rest = tokens;
        while let [Word(name), tail @ ..] = rest {
            path.push(name.clone());
            rest = tail;
            let [Separator, tail @ ..] = rest else { break };
            rest = tail;
        }
        let is_member = match before {
            [.., Sign('.'), Sign('.')] => false,
            [.., Sign('.') | Separator] => true,
            _ => false,
        };
        if !is_member {
            self.0[module].paths.insert(path);
        }
        tokens.len() - rest.len()
    }

    /// The module that defines the item at `path`, as seen from `module`, and the item's name. A
    /// path that ends at a module has none, and one into another crate stays where it leaves.
    fn resolve(&self, module: usize, path: &[String]) -> Option<(usize, String)> {
        let (name, rest) = path.split_first()?;
        let here = &self.0[module];
        match name.as_str() {
            "crate" => return self.resolve(0, rest),
            "super" => return self.resolve(here.parent, rest),
            "self" => return self.resolve(module, rest),
            "*" => panic!("a `*` hides what is taken from {:?}: name the items", here.file),
            _ => {}
        }
        // In `use search::search`, a module and a function share a name.
        match (here.children.get(name), here.imports.get(name)) {
            (Some(_), Some(import)) if rest.is_empty() => self.resolve(module, import),
            (Some(&child), _) => self.resolve(child, rest),
            (None, Some(import)) if import[0] != *name => {
                self.resolve(module, &[import, rest].concat())
            }
            (None, _) => Some((module, name.clone())),
        }
    }

    fn uses(&self) -> Uses<'_> {
        let mut uses = Uses::new();
        for (index, module) in self.0.iter().enumerate() {
            let used = uses.entry(&module.file).or_default();
            for (owner, item) in module.paths.iter().filter_map(|path| self.resolve(index, path)) {
                if self.0[owner].file != module.file {
                    used.insert(&self.0[owner].file, item);
                }
            }
        }
        uses
    }
}

/// The files of a shortest circle through `start`, if there is one.
fn shortest_circle<'a>(uses: &Uses<'a>, start: &'a Path) -> Option<Vec<&'a Path>> {
    let mut seen = BTreeSet::new();
    let mut routes = VecDeque::from([vec![start]]);
    while let Some(route) = routes.pop_front() {
        for &next in uses[route[route.len() - 1]].keys() {
            if next == start {
                return Some(route);
            }
            if seen.insert(next) {
                routes.push_back([&route[..], &[next]].concat());
            }
        }
    }
    None
}

/// The circles of the crate at `root`, each as `a.rs -(Item)-> b.rs -(Item)-> a.rs`. Every file
/// that is in a circle appears in at least one.
fn circles(root: &Path) -> BTreeSet<String> {
    let modules = Crate::read(root);
    let uses = modules.uses();
    let short = |file: &Path| file.strip_prefix(root.parent().unwrap()).unwrap().to_owned();
    let mut circles = BTreeSet::new();
    for mut files in uses.keys().filter_map(|start| shortest_circle(&uses, start)) {
        // A circle is found from each of its files, and is to read the same from all.
        let first = (0..files.len()).min_by_key(|&index| files[index]).unwrap();
        files.rotate_left(first);
        files.push(files[0]);
        let mut text = short(files[0]).display().to_string();
        for pair in files.windows(2) {
            text += &format!(" -({})-> {}", uses[pair[0]][pair[1]], short(pair[1]).display());
        }
        circles.insert(text);
    }
    circles
}

#[test]
fn no_files_of_the_product_use_each_other_in_a_circle() {
    let top = Path::new(env!("CARGO_MANIFEST_DIR"));
    let crates = fs::read_dir(top.join("crates")).unwrap().map(|entry| entry.unwrap().path());
    let mut found = Vec::new();
    for directory in crates.filter(|path| path.is_dir()).chain([top.join("proto")]) {
        let name = directory.strip_prefix(top).unwrap().display();
        let mut roots = vec![directory.join("src/lib.rs"), directory.join("src/main.rs")];
        roots.retain(|root| root.exists());
        assert!(!roots.is_empty(), "{name} has neither src/lib.rs nor src/main.rs");
        for root in roots {
            found.extend(circles(&root).iter().map(|circle| format!("{name}: {circle}")));
        }
    }
    assert!(found.is_empty(), "files use each other in a circle:\n{}", found.join("\n"));
}

/// The circles of a crate that consists of these files.
fn circles_among(files: &[(&str, &str)]) -> Vec<String> {
    let directory = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let file = directory.path().join(name);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        fs::write(file, text).unwrap();
    }
    circles(&directory.path().join("lib.rs")).into_iter().collect()
}

#[test]
fn a_circle_is_found_through_use_trees_inline_paths_and_macros() {
    let found = circles_among(&[
        ("lib.rs", "mod a; mod b; mod c;"),
        ("a.rs", "use crate::{b::{self as other}}; pub struct A(other::B);"),
        ("b.rs", "pub struct B { field: super::c::C }"),
        ("c.rs", "pub struct C; fn show() { dbg!(0..crate::a::A::LAST); }"),
    ]);
    assert_eq!(found, ["a.rs -(B)-> b.rs -(C)-> c.rs -(A)-> a.rs"]);
}

#[test]
fn a_circle_is_found_through_re_exports() {
    let found = circles_among(&[
        ("lib.rs", "mod a; mod b; pub use a::A; pub use b::search as find;"),
        ("a.rs", "use crate::find; pub struct A;"),
        ("b/mod.rs", "mod search; pub(crate) use search::search;"),
        ("b/search.rs", "pub fn search(_: crate::A) {}"),
    ]);
    assert_eq!(found, ["a.rs -(search)-> b/search.rs -(A)-> a.rs"]);
}

#[test]
fn a_circle_is_found_through_a_parent_module() {
    for parent in ["struct Parent(child::Child);", "pub use child::Child; struct Parent(Child);"] {
        let found = circles_among(&[
            ("lib.rs", &format!("mod child; {parent}")),
            ("child.rs", "use super::Parent; pub struct Child;"),
        ]);
        assert_eq!(found, ["child.rs -(Parent)-> lib.rs -(Child)-> child.rs"]);
    }
}

#[test]
fn declarations_re_exports_comments_and_tests_make_no_circle() {
    let found = circles_among(&[
        ("lib.rs", "mod a; mod b; pub use a::A; pub struct Error;"),
        ("a.rs", "use crate::{Error, b::B}; use anyhow::anyhow; pub struct A;"),
        ("b.rs", "/// See [`crate::A`].\npub struct B; #[cfg(test)] mod tests { use crate::A; }"),
    ]);
    assert!(found.is_empty(), "{found:?}");
}

#[test]
#[should_panic(expected = "name the items")]
fn a_glob_that_could_hide_a_circle_is_refused() {
    circles_among(&[("lib.rs", "mod a; pub use a::*;"), ("a.rs", "pub struct A;")]);
}
