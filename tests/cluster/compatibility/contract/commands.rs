//! Commands, arguments, flags, variables and defaults, as `--help` gives them.

use std::path::Path;

use super::listing::{Listing, NEEDS};

/// Clap indents the continuation of an entry at least this far.
const CONTINUATION: &str = "          ";

pub async fn survey(listing: &mut Listing, binary: &Path) {
    let mut global_flags = Vec::new();
    let mut pending = vec!["regrow".to_owned()];
    while let Some(command) = pending.pop() {
        let arguments = command.split(' ').skip(1).chain(["--help"]);
        let help = regrow_harness::run(binary, arguments).await.text();
        let subject = format!("command {command}");
        listing.add(&subject, demands(&help));
        let mut position = 0;
        for (heading, entry) in entries(&help) {
            let first_word = entry.split(' ').next().unwrap();
            match heading {
                "Commands" if first_word == "help" => {}
                "Commands" => pending.push(format!("{command} {first_word}")),
                "Arguments" => {
                    position += 1;
                    listing.add(&format!("{subject} argument {position}"), notes(&entry));
                }
                _ => {
                    let flag = Flag::parse(&entry);
                    if global_flags.contains(&flag) {
                        listing.add(&subject, [flag.name]);
                        continue;
                    }
                    listing.add(&format!("{subject} {}", flag.name), &flag.properties);
                    if command == "regrow" {
                        global_flags.push(flag);
                    }
                }
            }
        }
    }
}

/// What must be given: the flags and the numbers of the arguments that the usage has outside brackets.
fn demands(help: &str) -> Vec<String> {
    let usage = help.lines().find_map(|line| line.strip_prefix("Usage: ")).unwrap();
    let mut demands = Vec::new();
    let mut position = 0;
    let mut words = usage.split(' ').peekable();
    while let Some(word) = words.next() {
        if word.starts_with('-') {
            words.next_if(|value| value.starts_with('<'));
            demands.push(format!("{NEEDS}{word}"));
        } else if word.starts_with('<') {
            position += 1;
            demands.push(format!("{NEEDS}argument-{position}"));
        }
    }
    demands
}

/// Each entry of the help on one line, with the heading that it is under.
fn entries(help: &str) -> Vec<(&str, String)> {
    let mut entries: Vec<(&str, String)> = Vec::new();
    let mut heading = None;
    for line in help.lines().skip_while(|line| !line.starts_with("Usage: ")) {
        let text = line.split_whitespace().collect::<Vec<_>>().join(" ");
        match heading {
            _ if text.is_empty() => {}
            _ if !line.starts_with(' ') => heading = line.strip_suffix(':'),
            Some(_) if line.starts_with(CONTINUATION) => {
                entries.last_mut().unwrap().1 += &format!(" {text}");
            }
            Some(heading) => entries.push((heading, text)),
            None => {}
        }
    }
    entries
}

#[derive(PartialEq)]
struct Flag {
    name: String,
    properties: Vec<String>,
}

impl Flag {
    /// From an entry such as `-r, --recursive Text` or `--pool <POOL> Text [default: default]`.
    fn parse(entry: &str) -> Self {
        let mut words = entry.split(' ').peekable();
        let short = words.next_if(|word| word.ends_with(','));
        let name = words.next().unwrap().to_owned();
        let takes_value = words.next().is_some_and(|word| word.starts_with('<'));
        let mut properties = notes(entry);
        properties.push(if takes_value { "takes-value" } else { "switch" }.to_owned());
        properties.extend(short.map(|short| format!("short={}", short.trim_end_matches(','))));
        Self { name, properties }
    }
}

/// The variable, the default and the possible values of an entry.
fn notes(entry: &str) -> Vec<String> {
    let note = |start: &str| Some(entry.split_once(start)?.1.split_once(']')?.0);
    let mut notes = Vec::new();
    notes.extend(note("[env: ").map(|name| format!("variable={}", name.trim_end_matches('='))));
    // A default of several words is a description, which may be reworded.
    let default = note("[default: ").filter(|default| !default.contains(' '));
    notes.extend(default.map(|default| format!("default={default}")));

    let in_brackets = note("[possible values: ").into_iter().flat_map(|list| list.split(", "));
    let bullets = entry.split_once("Possible values:").map_or("", |(_, list)| list);
    let in_bullets = bullets.split(" - ").skip(1).filter_map(|item| item.split([':', ' ']).next());
    notes.extend(in_brackets.chain(in_bullets).map(|value| format!("value={value}")));
    notes
}
