//! Takes `REGROW_*` variables as they were meant, whatever file they came from.

use std::env;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use regrow_types::tidy;

/// Unsets each empty variable, and tidies the others. No safe call changes the variables of a
/// running process, so if there is anything to change, this one starts again in place.
pub fn tidy_up() {
    let Ok(program) = env::current_exe() else { return };
    let mut again = Command::new(program);
    for (name, value) in env::vars_os() {
        let Some((name, value)) = name.to_str().zip(value.to_str()) else { continue };
        match meaning(name, value) {
            None => _ = again.env_remove(name),
            Some(meant) if meant != value => _ = again.env(name, meant),
            Some(_) => {}
        }
    }
    if again.get_envs().len() > 0 {
        let mut arguments = env::args_os();
        let error = again.arg0(arguments.next().unwrap_or_default()).args(arguments).exec();
        crate::output::warn(format_args!("the variables are taken as they are: {error}"));
    }
}

/// `None` for a variable that counts as unset.
fn meaning<'a>(name: &str, value: &'a str) -> Option<&'a str> {
    if !name.starts_with("REGROW_") {
        return Some(value);
    }
    // A directory may have been made under the untidy name, and holds data.
    let is_a_path_in_use = value != tidy(value) && Path::new(value).symlink_metadata().is_ok();
    match tidy(value) {
        _ if is_a_path_in_use => Some(value),
        "" => None,
        // Only the coordinator knows whether the quotes belong to these.
        _ if matches!(name, "REGROW_POOL" | "REGROW_TOKEN") => Some(value),
        meant => Some(meant),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_variables_are_tidied_and_a_path_in_use_stays() {
        assert_eq!(meaning("REGROW_REPAIR", "\"auto\"\r"), Some("auto"));
        assert_eq!(["", "\r", "''"].map(|empty| meaning("REGROW_POOL", empty)), [None; 3]);
        assert_eq!(meaning("OTHER", " "), Some(" "));

        let directory = tempfile::tempdir().unwrap();
        let untidy = format!("{}/data\r", directory.path().display());
        assert_eq!(meaning("REGROW_DATA", &untidy), Some(untidy.trim_end()));
        std::fs::create_dir(&untidy).unwrap();
        assert_eq!(meaning("REGROW_DATA", &untidy), Some(&*untidy));
    }
}
