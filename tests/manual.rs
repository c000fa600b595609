//! What can be checked of the manual without a cluster.

use std::fs;
use std::path::{Path, PathBuf};

use regrow_harness::files_under;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

fn files_ending_in(extension: &str, directory: &str) -> impl Iterator<Item = PathBuf> {
    let files = files_under(&root().join(directory)).into_iter();
    files.filter(move |path| path.extension().is_some_and(|own| own == extension))
}

fn pages() -> impl Iterator<Item = PathBuf> {
    files_ending_in("md", "docs").chain([root().join("README.md")])
}

/// What stands between backticks.
fn literals(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

/// Whether `link` leads to a file, and to a heading if it names one.
fn leads_somewhere(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.to_owned() } else { page.with_file_name(file) };
    let is_named = |line: &str| {
        let title = line.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        let letters = title.chars().filter(|letter| letter.is_alphanumeric() || *letter == '-');
        line.starts_with('#') && letters.eq(anchor.chars())
    };
    target.exists() && (anchor.is_empty() || read(target).lines().any(is_named))
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    let mut broken = Vec::new();
    for page in pages().chain([root().join("CHANGELOG.md")]) {
        for rest in read(&page).split("](").skip(1) {
            let link = rest.split_once(')').unwrap().0;
            if !link.starts_with("http") && !leads_somewhere(&page, link) {
                broken.push(format!("{link} in {}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
    for page in files_ending_in("md", "docs") {
        let link = format!("](docs/{}) |", page.file_name().unwrap().display());
        assert!(read("README.md").contains(&link), "{link}");
    }
}

#[test]
fn every_alert_has_a_runbook() {
    for alert in read("deploy/monitoring/alerts.yml").split("- alert: ").skip(1) {
        let link = alert.lines().find_map(|line| line.trim().strip_prefix("runbook: "));
        assert!(link.is_some_and(|it| leads_somewhere(&root().join("README.md"), it)), "{alert}");
    }
}

#[test]
fn the_runbooks_quote_what_status_says() {
    let source = String::from_iter(files_ending_in("rs", "crates").map(read));
    let page = read("docs/runbooks.md");
    let index = page.split_once("\n## ").unwrap().0.split_once("|---|---|").unwrap().1;
    let unsaid = Vec::from_iter(literals(index).filter(|phrase| !source.contains(phrase)));
    assert!(literals(index).count() > 0 && unsaid.is_empty(), "{unsaid:?}");
}

#[test]
fn the_architecture_names_files_that_exist() {
    let page = read("docs/architecture.md");
    let paths = Vec::from_iter(literals(&page).filter(|text| text.contains("/src/")));
    let exists =
        |path: &str| root().join("crates").join(path.trim_start_matches("crates/")).exists();
    let missing = Vec::from_iter(paths.iter().filter(|path| !exists(path)));
    assert!(!paths.is_empty() && missing.is_empty(), "{missing:?}");
}
