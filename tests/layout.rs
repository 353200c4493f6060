//! Holds the code to the layout in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::visit::Visit;

/// Imports point down this list.
const LAYERS: &str = "main cli daemon receiver web manage engine cluster broker transport store registry replica config endpoint \
    protocol delivery event action fault files progress error secret text time mutex named";
const OWNERS: [(&str, &[&str]); 4] = [
    ("lapin", &["broker"]),
    ("tokio_postgres", &["cluster"]),
    ("reqwest", &["transport"]),
    ("rusqlite", &["store", "registry", "replica", "engine::features", "engine::record::apply"]),
];
const WITHOUT_IO: [&str; 4] = ["endpoint", "protocol", "delivery", "event"];
const IO: [&str; 5] = ["tokio", "tracing", "std::fs", "std::net", "std::process"];

type ModulePath = Vec<String>;

/// What one file names outside its tests, as paths from the root of a crate.
#[derive(Default)]
struct Module {
    path: ModulePath,
    children: BTreeSet<String>,
    imports: Vec<ModulePath>,
    /// A folder's `pub use` lines only pass names on, so they are followed and not counted.
    exports: BTreeMap<String, ModulePath>,
    /// Files that are compiled only for tests. No layer binds them, and they may form no circle.
    test_children: BTreeSet<String>,
}

fn is_for_tests(attributes: &[syn::Attribute]) -> bool {
    let is_test =
        |list: &syn::MetaList| list.path.is_ident("cfg") && list.tokens.to_string() == "test";
    attributes.iter().any(|attribute| attribute.meta.require_list().is_ok_and(is_test))
}

fn flatten(tree: &syn::UseTree, start: &[String]) -> Vec<ModulePath> {
    let with = |name: &syn::Ident| [start, &[name.to_string()]].concat();
    match tree {
        syn::UseTree::Path(path) => flatten(&path.tree, &with(&path.ident)),
        syn::UseTree::Name(name) => vec![with(&name.ident)],
        syn::UseTree::Rename(rename) => vec![with(&rename.ident)],
        syn::UseTree::Glob(_) => vec![[start, &["*".to_owned()]].concat()],
        syn::UseTree::Group(group) => {
            group.items.iter().flat_map(|item| flatten(item, start)).collect()
        }
    }
}

impl Module {
    fn absolute(&self, path: ModulePath) -> ModulePath {
        let ups = path.iter().take_while(|part| *part == "super").count();
        if ups == 0 && !self.children.contains(&path[0]) {
            return path;
        }
        [&self.path[..self.path.len() - ups], &path[ups..]].concat()
    }
}

impl Visit<'_> for Module {
    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        // The benchmark borrows the tests' support, which is checked with the tests.
        if item.content.is_some() || item.attrs.iter().any(|it| it.path().is_ident("path")) {
            return;
        }
        self.children.insert(item.ident.to_string());
        if is_for_tests(&item.attrs) {
            self.test_children.insert(item.ident.to_string());
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        for path in flatten(&item.tree, &[]) {
            let path = self.absolute(path);
            if matches!(item.vis, syn::Visibility::Public(_)) && !self.children.is_empty() {
                self.exports.insert(path.last().unwrap().clone(), path);
            } else {
                self.imports.push(path);
            }
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            let names = path.segments.iter().map(|segment| segment.ident.to_string());
            self.imports.push(self.absolute(names.collect()));
        }
        syn::visit::visit_path(self, path);
    }
}

#[derive(Clone, Copy, PartialEq)]
enum TestFiles {
    Include,
    LeaveOut,
}

type Modules = BTreeMap<ModulePath, Module>;

fn read_modules(root: &str, path: ModulePath, tests: TestFiles, all: &mut Modules) {
    let base = Path::new(env!("CARGO_MANIFEST_DIR")).join(root).join(path[1..].join("/"));
    let files = [base.join("main.rs"), base.join("mod.rs"), base.with_extension("rs")];
    let text = files.iter().find_map(|file| std::fs::read_to_string(file).ok()).unwrap();
    let mut module = Module { path: path.clone(), ..Module::default() };
    module.visit_file(&syn::parse_file(&text).unwrap());
    for child in &module.children {
        if tests == TestFiles::Include || !module.test_children.contains(child) {
            read_modules(root, [&path[..], std::slice::from_ref(child)].concat(), tests, all);
        }
    }
    all.insert(path, module);
}

fn modules_of(root: &str, tests: TestFiles) -> Modules {
    let mut all = BTreeMap::new();
    read_modules(root, vec!["crate".into()], tests, &mut all);
    assert!(all.len() > 10);
    all
}

fn modules() -> Modules {
    modules_of("src", TestFiles::LeaveOut)
}

/// The module that defines what `path` names. `None` for another crate's item, or for a folder.
fn definer<'a>(all: &'a BTreeMap<ModulePath, Module>, path: &[String]) -> Option<&'a ModulePath> {
    let module = (1..=path.len()).rev().find_map(|length| all.get(&path[..length]))?;
    match path.get(module.path.len()).filter(|name| *name != "self") {
        Some(name) if module.exports.contains_key(name) => definer(all, &module.exports[name]),
        // The benchmark's `support`, which is not read.
        Some(name) if module.path.len() == 1 && name == "support" => None,
        None if !module.children.is_empty() => None,
        _ => Some(&module.path),
    }
}

fn layer(path: &[String]) -> &str {
    path.get(1).map_or("main", String::as_str)
}

#[test]
fn imports_point_down_the_list() {
    let place = |path: &[String]| {
        let found = LAYERS.split(' ').position(|name| name == layer(path));
        found.unwrap_or_else(|| panic!("{path:?} is not in the list"))
    };
    for module in modules().values() {
        for import in module.imports.iter().filter(|import| import[0] == "crate") {
            assert_ne!(import.last().unwrap(), "*", "{:?} hides what it imports", module.path);
            assert!(place(import) >= place(&module.path), "{:?} imports {import:?}", module.path);
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    for root in ["src", "benches/bench", "tests/integration"] {
        assert_no_circle(modules_of(root, TestFiles::Include));
    }
}

fn assert_no_circle(all: Modules) {
    let mut left: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
    for (path, module) in &all {
        let imported = module.imports.iter().filter_map(|import| definer(&all, import));
        left.insert(path, imported.filter(|other| *other != path).collect());
    }
    // What imports nothing that is left, or is imported by nothing that is left, is in no circle.
    while let Some(path) = left.keys().copied().find(|path| {
        left[path].iter().all(|other| !left.contains_key(other))
            || left.values().all(|imports| !imports.contains(path))
    }) {
        left.remove(path);
    }
    assert!(left.is_empty(), "{:?}", left.keys().map(|path| path.join("::")).collect::<Vec<_>>());
}

#[test]
fn each_outside_crate_stays_in_its_folder_and_decisions_do_no_io() {
    for module in modules().values() {
        let folder = layer(&module.path);
        for import in module.imports.iter().chain(module.exports.values()) {
            let is_in = |owner: &&str| module.path[1..].join("::").starts_with(owner);
            let is_misplaced =
                OWNERS.iter().any(|(name, owners)| import[0] == *name && !owners.iter().any(is_in));
            let is_io = IO.iter().any(|name| import.join("::").starts_with(name));
            assert!(
                !(is_misplaced || is_io && WITHOUT_IO.contains(&folder)),
                "{:?} names {import:?}",
                module.path
            );
        }
    }
}

/// `apply::row` is private to `apply`, so the compiler keeps every other caller out. It cannot read SQL.
#[test]
fn only_one_file_has_sql_that_writes_a_delivery() {
    let mut writers = Vec::new();
    for path in modules().keys().filter(|path| path.len() > 1) {
        let base = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(path[1..].join("/"));
        let files = [base.join("mod.rs"), base.with_extension("rs")];
        let text = files.iter().find_map(|file| std::fs::read_to_string(file).ok()).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let code = code.split_whitespace().collect::<Vec<_>>().join(" ");
        let writes = ["UPDATE deliveries", "INTO deliveries", "INTO attempts", "insert_row!("];
        if writes.iter().any(|sql| code.contains(sql)) {
            writers.push(path.join("::"));
        }
    }
    assert_eq!(writers, ["crate::engine::record::apply::row"]);
}

#[test]
fn commands_and_routes_change_nothing_by_themselves() {
    let writers = ["Log", "Transaction", "Registry", "Editor", "restore", "write_backup"];
    for module in modules().values().filter(|it| ["cli", "web"].contains(&layer(&it.path))) {
        let mut of_stores = module.imports.iter().filter(|path| {
            path.iter().take(2).any(|folder| ["store", "registry"].contains(&folder.as_str()))
        });
        let found = of_stores.find(|path| path.iter().any(|name| writers.contains(&name.as_str())));
        assert_eq!(found, None, "{:?} should call manage/", module.path);
    }
}
