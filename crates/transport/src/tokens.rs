//! The tokens that a daemon takes, and how it reads them from its directory.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::Path;

use tonic::Status;

use crate::{Role, SetupError, Token};

/// A role may have several, so that one can replace another daemon by daemon. No token is of two roles.
#[derive(Clone, Default)]
pub struct Tokens(BTreeMap<Role, Vec<Token>>);

impl Tokens {
    /// Reads a directory that has `node.token`, and any other role's token.
    pub fn load(directory: &Path) -> Result<Self, SetupError> {
        let mut tokens = Self::default();
        for role in Role::ALL.into_iter().filter(|&role| !is_left_out(directory, role)) {
            let own = Token::all_in_file(&directory.join(role.file_name())).map_err(|error| {
                SetupError(format!(
                    "{error}. `regrow secrets DIR` makes DIR/coordinator and DIR/node for --secrets"
                ))
            })?;
            if let Some(twin) = own.iter().find_map(|token| tokens.twin(role, token)) {
                return Err(twins(directory, role, twin));
            }
            tokens.0.insert(role, own);
        }
        Ok(tokens)
    }

    /// Each file counts by itself: a role keeps its old tokens only if its own file is faulty.
    pub fn reload(&self, directory: &Path, faults: &mut Vec<String>) -> Self {
        let kept =
            |error, role: Role| format!("{error}. The old {} token stays in force", role.name());
        // A directory that is gone, or not mounted, revokes nothing.
        if Role::ALL.iter().all(|role| is_absent(&directory.join(role.file_name()))) {
            let directory = directory.display();
            faults.push(format!("{directory} holds no token file. The old tokens stay in force"));
            return self.clone();
        }
        let mut new = self.clone();
        for role in Role::ALL {
            let path = directory.join(role.file_name());
            if is_left_out(directory, role) {
                faults.extend(new.0.remove(&role).map(|_| {
                    format!(
                        "{} is gone, so its token no longer works. If that is meant, reload once more",
                        path.display()
                    )
                }));
                continue;
            }
            match Token::all_in_file(&path) {
                Ok(own) => drop(new.0.insert(role, own)),
                Err(error) => faults.push(kept(error, role)),
            }
        }
        // Of two roles with one token, the one that has just got it is at fault.
        while let Some((role, twin)) = Role::ALL.into_iter().find_map(|role| {
            let mut gained = new.of(role).iter().filter(|token| !self.has(role, token));
            Some((role, gained.find_map(|token| new.twin(role, token))?))
        }) {
            faults.push(kept(twins(directory, role, twin), role));
            new.0.insert(role, self.of(role).to_vec());
        }
        new.0.retain(|_, own| !own.is_empty());
        new
    }

    /// The first is the one to send.
    pub fn of(&self, role: Role) -> &[Token] {
        self.0.get(&role).map_or(&[], Vec::as_slice)
    }

    fn has(&self, role: Role, token: &Token) -> bool {
        self.of(role).iter().any(|own| own.same_as(token))
    }

    /// Another role that has `token`.
    fn twin(&self, role: Role, token: &Token) -> Option<Role> {
        Role::ALL.into_iter().find(|&other| other != role && self.has(other, token))
    }

    pub fn role_of(&self, offered: &[u8]) -> Option<Role> {
        let found = self.0.iter().find(|(_, own)| own.iter().any(|token| token.matches(offered)));
        found.map(|(role, _)| *role)
    }

    /// Decides a call that `allowed` roles may make.
    pub fn authorize(&self, offered: Option<&[u8]>, allowed: &[Role]) -> Result<(), Status> {
        let offered = offered.ok_or_else(|| Status::unauthenticated("this call needs a token"))?;
        match self.role_of(offered) {
            None => Err(Status::unauthenticated("the token is not one of this cluster's")),
            Some(role) if allowed.contains(&role) => Ok(()),
            Some(role) => {
                let names: Vec<_> = allowed.iter().map(|role| role.name()).collect();
                Err(Status::permission_denied(format!(
                    "this call needs the {} token, and got the {} token",
                    names.join(" or "),
                    role.name()
                )))
            }
        }
    }
}

/// A link that leads nowhere is not absent but faulty, and so is a file that may not be looked at.
fn is_absent(path: &Path) -> bool {
    path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}

fn is_left_out(directory: &Path, role: Role) -> bool {
    role != Role::Node && is_absent(&directory.join(role.file_name()))
}

fn twins(directory: &Path, role: Role, twin: Role) -> SetupError {
    SetupError(format!(
        "{} is the same as {}: give each role its own token",
        directory.join(role.file_name()).display(),
        twin.file_name()
    ))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// Each letter stands for a token. Returns those of admin, read and node, and the faults.
    fn after_reload(files: [Option<&str>; 3]) -> ([String; 3], Vec<String>) {
        const ROLES: [Role; 3] = [Role::Admin, Role::Read, Role::Node];
        let token = |letter: char| letter.to_string().repeat(16);
        let directory = tempfile::tempdir().unwrap();
        let save = |files: [Option<&str>; 3]| {
            for (role, letters) in ROLES.into_iter().zip(files) {
                let path = directory.path().join(role.file_name());
                let lines = |letters: &str| Vec::from_iter(letters.chars().map(token)).join("\n");
                letters
                    .map_or_else(|| fs::remove_file(&path), |it| fs::write(&path, lines(it)))
                    .unwrap();
            }
        };
        save([Some("a"), Some("r"), Some("n")]);
        let old = Tokens::load(directory.path()).unwrap();
        save(files);
        let mut faults = Vec::new();
        let new = old.reload(directory.path(), &mut faults);
        let opens = |role, letter| new.authorize(Some(token(letter).as_bytes()), &[role]).is_ok();
        (ROLES.map(|role| ('a'..='z').filter(|&letter| opens(role, letter)).collect()), faults)
    }

    #[test]
    fn a_faulty_file_holds_back_only_its_own_role() {
        for (files, expected, named) in [
            ([Some("b"), Some("rs"), Some("on")], ["b", "rs", "no"], &[][..]),
            ([Some(""), Some("s"), Some("é")], ["a", "s", "n"], &["admin.token", "node.token"]),
            ([Some("b"), None, None], ["b", "", "n"], &["read.token is gone", "node.token"]),
            ([None, None, None], ["a", "r", "n"], &["holds no token file"]),
            ([Some("r"), Some("r"), Some("o")], ["a", "r", "o"], &["admin.token is the same"]),
            ([Some("a"), Some("a"), Some("n")], ["a", "r", "n"], &["read.token is the same"]),
            ([Some("n"), Some("a"), Some("n")], ["a", "r", "n"], &["admin.token", "read.token"]),
            ([Some("r"), Some("a"), Some("n")], ["r", "a", "n"], &[]),
        ] {
            let (tokens, faults) = after_reload(files);
            assert_eq!(tokens, expected, "{files:?}");
            assert_eq!(faults.len(), named.len(), "{faults:?}");
            assert!(
                faults.iter().zip(named).all(|(fault, name)| fault.contains(name)),
                "{faults:?}"
            );
        }
    }
}
