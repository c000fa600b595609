//! `regrow code`, run as a user runs it, with no cluster.

use std::process::{Command, Output};

use serde_json::{Value, json};

fn regrow_code(arguments: &[&str]) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_regrow"));
    command.arg("code").args(arguments).output().unwrap()
}

fn text(arguments: &[&str]) -> String {
    let output = regrow_code(arguments);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn document(arguments: &[&str]) -> Value {
    serde_json::from_str(&text(&[arguments, &["--json"]].concat())).unwrap()
}

fn refusal(arguments: &[&str]) -> String {
    let output = regrow_code(arguments);
    assert!(!output.status.success() && output.stdout.is_empty(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

fn each(list: &Value, field: &str) -> Value {
    let items = list.as_array().unwrap().iter();
    items.map(|item| item[field].clone()).collect()
}

/// Whether some line has exactly these words, however the table spaces them.
fn has_row(text: &str, row: &str) -> bool {
    (text.lines()).any(|line| line.split_whitespace().eq(row.split_whitespace()))
}

#[test]
fn show_gives_the_costs_of_each_column() {
    let shown = document(&["show", "long:3+2"]);
    assert_eq!(["n", "k", "r", "l"].map(|field| &shown[field]), [5, 3, 2, 2]);
    assert_eq!(shown["access_ratio"], 2.0 / 3.0);
    let columns = &shown["columns"];
    assert_eq!(each(columns, "repair_traffic"), json!([2.0, 2.0, 2.0, 3.0, 3.0]));
    assert_eq!(each(columns, "repair_disk_reads"), json!([2.0, 2.0, 4.0, 3.0, 3.0]));
    assert_eq!(each(columns, "update_writes"), json!([3.5, 3.5, 3.0, null, null]));
    assert!(shown.get("parity_check").is_none() && shown.get("repair").is_none());
}

#[test]
fn show_prints_a_row_for_each_column_and_the_mean() {
    let shown = text(&["show", "long:3+2"]);
    for row in ["2 data 4 2.00 4.00 3.00", "4 parity 3 3.00 3.00 -", "mean 2.40 2.80 3.33"] {
        assert!(has_row(&shown, row), "{shown}");
    }
}

#[test]
fn the_matrices_of_compact_are_those_of_figure_1() {
    let shown = document(&["show", "compact:4+2", "--matrices"]);
    assert_eq!(shown["parity_check"][0], json!([[1, 0], [0, 1], [214, 1], [0, 215]]));
    assert_eq!(shown["parity_check"][5], json!([[0, 0], [0, 0], [1, 0], [0, 1]]));
    let t = json!([[1, 214]]);
    let t_plus_one = json!([[1, 215]]);
    assert_eq!(shown["repair"][3], json!([t, t, t, null, t, t_plus_one]));
    assert_eq!(shown["repair"][4], json!([null, null, null, null, null, null]));

    let shown = text(&["show", "compact:4+2", "--matrices"]);
    assert!(shown.contains("column 3, the matrix of helpers 0, 1, 2, 4:\n   1 d6\n"));
    assert!(shown.contains("column 3, the matrix of helper 5:\n   1 d7"));
}

#[test]
fn matrices_too_large_to_print_are_refused() {
    assert!(refusal(&["show", "21+4", "--matrices"]).contains("leave out --matrices"));
}

#[test]
fn compare_lists_the_families_beside_clay_and_the_bound() {
    let compared = document(&["compare", "10+4"]);
    assert_eq!(compared["clay_l"], 256);
    assert_eq!(compared["repair_traffic_bound"], 3.25);
    assert_eq!(each(&compared["codes"], "l"), json!([64, 256, 16, 64, 16, 1]));
    assert_eq!(each(&compared["unsupported"], "family"), json!(["update", "compact"]));
    assert_eq!(compared["codes"][0], document(&["show", "10+4"]));

    let compared = text(&["compare", "10+4"]);
    for row in ["rs 1 10.00 10.00 5.00", "(Clay) 256 3.25 3.25 -", "(bound) - 3.25 3.25 5.00"] {
        assert!(has_row(&compared, row), "{compared}");
    }
}

#[test]
fn the_costs_with_two_columns_away_are_shown() {
    let shown = text(&["show", "10+4"]);
    for row in ["one lost, one absent 5.41 6.00 4.00", "two lost 6.33 6.50 6.00"] {
        assert!(has_row(&shown, row), "{shown}");
    }
    let compared = text(&["compare", "6+3"]);
    for row in ["all-node 4.36 (worst 4.67) 5.02 (worst 5.33)", "(bound) 3.50 4.67"] {
        assert!(has_row(&compared, row), "{compared}");
    }
    assert_eq!(
        document(&["show", "6+2"])["two_lost"],
        json!({"mean": 6.0, "worst": 6.0, "bound": 6.0})
    );
    assert_eq!(document(&["show", "rs:6+1"])["one_absent"], Value::Null);
}

#[test]
fn the_time_on_both_kinds_of_disk_is_shown_for_fresh_and_settled_data() {
    // Ten columns at 125 MB/s, whatever the layout.
    let plain = document(&["show", "rs:10+4"]);
    let seconds = plain["settled"]["volume_seconds"].as_f64().unwrap();
    assert!((seconds - 10.0 * 1073.74 / 125.0).abs() < 0.01, "{seconds}");
    assert_eq!((&plain["fresh"], &plain["wide_from_bytes"]), (&plain["settled"], &Value::Null));

    let manual = std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/codes.md"));
    let manual = manual.unwrap();
    for name in ["rs:6+2", "all-node:6+2", "all-node-access:6+2", "all-node:10+4"] {
        let code = document(&["show", name]);
        let mut row = format!("| `{name}` |");
        for (state, disk) in
            ["fresh", "settled"].iter().flat_map(|it| [(it, "volume"), (it, "hard_disk")])
        {
            row += &format!(" {:.1} |", code[state][format!("{disk}_seconds")].as_f64().unwrap());
        }
        assert!(has_row(&manual, &row), "{row}");
    }
    assert!(has_row(&text(&["show", "10+4"]), "settled 39.9 45.3"));
}

#[test]
fn compare_takes_a_shape_that_the_default_family_lacks() {
    let compared = document(&["compare", "6+1"]);
    assert_eq!(each(&compared["codes"], "code"), json!(["rs:6+1"]));
    assert_eq!(compared["clay_l"], Value::Null);
}

#[test]
fn a_wrong_name_is_answered_with_what_to_type() {
    assert!(refusal(&["show", "clay:6+2"]).contains("use all-node, "));
    assert!(refusal(&["show", "6+1"]).contains("try all-node:6+2 or rs:6+1"));
    assert!(refusal(&["compare", "six"]).contains("such as 6+2"));
    assert!(refusal(&["compare", "40+2"]).contains("at most 32 columns"));
}

#[test]
fn the_manuals_table_of_costs_is_what_compare_counts() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/codes.md");
    let manual = std::fs::read_to_string(path).unwrap();
    let shapes = [document(&["compare", "6+2"]), document(&["compare", "10+4"])];
    for family in each(&shapes[0]["codes"], "family").as_array().unwrap() {
        let mut row = format!("| `{}` |", family.as_str().unwrap());
        for shape in &shapes {
            let mut codes = shape["codes"].as_array().unwrap().iter();
            let Some(code) = codes.find(|code| code["family"] == *family) else {
                row += " | | | |";
                continue;
            };
            row += &format!(" {} |", code["l"]);
            for cost in ["repair_traffic", "repair_disk_reads", "update_writes"] {
                let columns = code["columns"].as_array().unwrap().iter();
                let values: Vec<f64> = columns.filter_map(|c| c[cost].as_f64()).collect();
                row += &format!(" {:.2} |", values.iter().sum::<f64>() / values.len() as f64);
            }
        }
        assert!(has_row(&manual, &row), "{row}");
    }
}
