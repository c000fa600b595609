//! Makes a cluster's tokens and certificates.

use std::error::Error;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};

use crate::secrets::is_present;
use crate::tls::{CA_FILE, CERTIFICATE_FILE, KEY_FILE};
use crate::{Daemon, Role, SetupError, Token, read_pem, read_text};

const CA_KEY_FILE: &str = "ca-key.pem";
pub const S3_KEYS_FILE: &str = "s3.keys";
pub const MASTER_KEYS_FILE: &str = "encryption.keys";

type Outcome<T> = Result<T, Box<dyn Error>>;

/// Fills `directory` with whatever it lacks of: an authority, a token for each role, an S3 key, a
/// master key, and the subdirectories `coordinator` and `node` for the daemons and `monitor` for Prometheus.
/// Clients may reach a coordinator on loopback or as any of `hosts`. If `hosts` are given, the
/// coordinator's certificate is replaced.
pub fn create_secrets(directory: &Path, hosts: &[String]) -> Result<(), SetupError> {
    create(directory, hosts).map_err(|error| {
        SetupError(format!("cannot make secrets in {}: {error}", directory.display()))
    })
}

/// Unless the file `keys` is there, makes it with an admin key. That key also goes to
/// `s3.credentials` in `directory`, as the AWS tools read it.
pub fn create_s3_key(keys: &Path, directory: &Path) -> Result<(), SetupError> {
    add_s3_key(keys, directory)
        .map_err(|error| SetupError(format!("cannot make an S3 key: {error}")))
}

/// Unless the file `keys` is there, makes it with one master key.
pub fn create_master_key(keys: &Path) -> Result<(), SetupError> {
    add_master_key(keys).map_err(|error| SetupError(format!("cannot make a master key: {error}")))
}

fn add_master_key(keys: &Path) -> Outcome<()> {
    if is_present(keys) {
        return Ok(());
    }
    let (name, key) = (random_token()?, random_token()? + &random_token()?);
    let advice = "# NAME KEY. The first encrypts, and all decrypt. Back this file up: without it, encrypted data is lost.";
    write(keys, &format!("{advice}\nkey-{} {}\n", &name[..8], key.replace('\n', "")))
}

fn add_s3_key(keys: &Path, directory: &Path) -> Outcome<()> {
    if is_present(keys) {
        return Ok(());
    }
    let name = format!("RG{}", &random_token()?[..18]).to_ascii_uppercase();
    let secret = random_token()?;
    let secret = secret.trim();
    let profile =
        format!("[default]\naws_access_key_id = {name}\naws_secret_access_key = {secret}\n");
    write(&directory.join("s3.credentials"), &profile)?;
    write(
        keys,
        &format!("# ACCESS_KEY SECRET read|append|write|admin [POOL...]\n{name} {secret} admin\n"),
    )
}

fn create(directory: &Path, hosts: &[String]) -> Outcome<()> {
    if let Some(host) = hosts.iter().find(|host| !is_host(host)) {
        return Err(format!(
            "{host:?} is not a host name or an IP address (give no scheme and no port)"
        )
        .into());
    }
    check_nothing_is_replaced(directory)?;
    let [coordinator, node, monitor] =
        ["coordinator", "node", "monitor"].map(|name| directory.join(name));
    for path in [&coordinator, &node, &monitor] {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(at(path))?;
    }
    for role in Role::ALL {
        let name = role.file_name();
        let tokens = read_or_make(&coordinator.join(&name), read_text, random_token)?;
        if matches!(role, Role::Node | Role::Monitor) {
            write(&node.join(&name), &tokens)?;
        }
        // A client gets only the token to send, since other programs send the whole file.
        let first = Token::lines_of(&tokens).first().copied().unwrap_or_default();
        if role != Role::Node {
            write(&directory.join(&name), first)?;
        }
        if role == Role::Monitor {
            write(&monitor.join(&name), first)?;
        }
    }

    add_s3_key(&coordinator.join(S3_KEYS_FILE), directory)?;
    add_master_key(&coordinator.join(MASTER_KEYS_FILE))?;

    let ca_key_is_new = !is_present(&directory.join(CA_KEY_FILE));
    let ca_is_new = !is_present(&directory.join(CA_FILE));
    let ca_key = key_pair(&directory.join(CA_KEY_FILE))?;
    let mut authority = named("Regrow CA", Vec::new())?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let ca = read_or_make(&directory.join(CA_FILE), read_pem, || {
        Ok(authority.self_signed(&ca_key)?.pem())
    })?;
    write(&monitor.join(CA_FILE), &ca)?;
    let issuer = Issuer::new(authority, ca_key);

    let loopback = ["localhost", "127.0.0.1", "::1"].map(String::from);
    for (daemon, path, names, replace) in [
        (Daemon::Coordinator, &coordinator, [&loopback, hosts].concat(), !hosts.is_empty()),
        (Daemon::Node, &node, Vec::new(), false),
    ] {
        if ca_is_new || !is_present(&path.join(CA_FILE)) {
            write(&path.join(CA_FILE), &ca)?;
        }
        let key_is_new = !is_present(&path.join(KEY_FILE));
        let key = key_pair(&path.join(KEY_FILE))?;
        if replace || key_is_new || ca_key_is_new || !is_present(&path.join(CERTIFICATE_FILE)) {
            let mut leaf = named("Regrow", [vec![daemon.tls_name().to_owned()], names].concat())?;
            leaf.use_authority_key_identifier_extension = true;
            leaf.extended_key_usages =
                vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            write(&path.join(CERTIFICATE_FILE), &leaf.signed_by(&key, &issuer)?.pem())?;
        }
    }
    Ok(())
}

/// Refuses a directory in which filling the gaps would put new secrets in place of some in use.
fn check_nothing_is_replaced(directory: &Path) -> Outcome<()> {
    let has = |name: &str| is_present(&directory.join(name));
    let refuse = |problem: String, missing: &str| {
        Err(format!("{problem}: put {missing} back, or start in an empty directory").into())
    };
    let mut tokens = Role::ALL.into_iter().map(Role::file_name);
    if let Some(token) = tokens.find(|token| has(token))
        && !has("coordinator")
    {
        return refuse(format!("{token} is there without coordinator/"), "that");
    }
    if has(CA_FILE) && !has(CA_KEY_FILE) {
        return refuse(format!("{CA_FILE} is there without {CA_KEY_FILE}"), "the key");
    }
    // Without the certificate but with its key, it is made again and the daemons' stay valid.
    if has(CA_KEY_FILE) && !has(CA_FILE) {
        return Ok(());
    }
    let read = |name: &str| read_pem(&directory.join(name)).map_err(at(Path::new(name)));
    let ours = has(CA_FILE).then(|| read(CA_FILE)).transpose()?;
    for copy in ["coordinator", "node"].map(|daemon| format!("{daemon}/{CA_FILE}")) {
        if has(&copy) {
            let trusted = read(&copy)?;
            let trusts_ours = ours.as_ref().is_some_and(|ours| trusted.contains(ours));
            if !trusts_ours {
                return refuse(
                    format!("{copy} is of another authority"),
                    "its ca.pem and ca-key.pem",
                );
            }
        }
    }
    Ok(())
}

fn is_host(text: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty()
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_*".contains(&byte))
    };
    text.parse::<std::net::IpAddr>().is_ok() || text.split('.').all(is_label)
}

fn named(common_name: &str, alternative_names: Vec<String>) -> Outcome<CertificateParams> {
    let mut parameters = CertificateParams::new(alternative_names)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::CommonName, common_name);
    Ok(parameters)
}

fn random_token() -> Outcome<String> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| error.to_string())?;
    Ok(format!("{:032x}\n", u128::from_le_bytes(bytes)))
}

fn key_pair(path: &Path) -> Outcome<KeyPair> {
    let pem = read_or_make(path, read_pem, || Ok(KeyPair::generate()?.serialize_pem()))?;
    KeyPair::from_pem(&pem).map_err(at(path))
}

fn read_or_make(
    path: &Path,
    read: fn(&Path) -> io::Result<String>,
    make: impl FnOnce() -> Outcome<String>,
) -> Outcome<String> {
    if !is_present(path) {
        write(path, &make()?)?;
    }
    read(path).map_err(at(path))
}

/// Replaces `path` in one step. A new file is for its owner alone. An old one keeps its owner and
/// mode, since a daemon may depend on them.
fn write(path: &Path, text: &str) -> Outcome<()> {
    if read_text(path).is_ok_and(|old| old == text) {
        return Ok(());
    }
    let temporary = path.with_extension("new");
    let replace = || {
        let mut file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&temporary)?;
        if let Ok(old) = fs::metadata(path) {
            fchown(&file, Some(old.uid()), Some(old.gid()))?;
            file.set_permissions(old.permissions())?;
        }
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        File::open(path.parent().unwrap_or(path))?.sync_all()
    };
    replace().map_err(at(path))
}

fn at<E: Error>(path: &Path) -> impl FnOnce(E) -> Box<dyn Error> {
    move |error| format!("{}: {error}", path.display()).into()
}
