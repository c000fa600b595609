//! Makes a cluster's tokens and certificates.

use std::error::Error;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};

use crate::secrets::{CA_FILE, CERTIFICATE_FILE, KEY_FILE};
use crate::{Daemon, Role, SetupError};

type Outcome<T> = Result<T, Box<dyn Error>>;

/// Fills `directory` with whatever it lacks of: an authority, a token for each role, and the
/// subdirectories `coordinator` and `node` for the daemons and `monitor` for Prometheus.
/// Clients may reach a coordinator on
/// loopback or as any of `hosts`. If `hosts` are given, the coordinator's certificate is replaced.
pub fn create_secrets(directory: &Path, hosts: &[String]) -> Result<(), SetupError> {
    create(directory, hosts).map_err(|error| {
        SetupError(format!("cannot make secrets in {}: {error}", directory.display()))
    })
}

fn create(directory: &Path, hosts: &[String]) -> Outcome<()> {
    if let Some(host) = hosts.iter().find(|host| !is_host(host)) {
        return Err(format!(
            "{host:?} is not a host name or an IP address (give no scheme and no port)"
        )
        .into());
    }
    let (coordinator, node) = (directory.join("coordinator"), directory.join("node"));
    let monitor = directory.join("monitor");
    for path in [&coordinator, &node, &monitor] {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    }
    for role in Role::ALL {
        let name = role.file_name();
        let token = read_or_make(&coordinator.join(&name), random_token)?;
        write(&if role == Role::Node { node.join(&name) } else { directory.join(&name) }, &token)?;
        if role == Role::Monitor {
            write(&node.join(&name), &token)?;
            write(&monitor.join(&name), &token)?;
        }
    }

    let ca_key_path = directory.join("ca-key.pem");
    if directory.join(CA_FILE).exists() && !ca_key_path.exists() {
        return Err(format!("{CA_FILE} is there without ca-key.pem: put the key back, or start in an empty directory").into());
    }
    let ca_key = KeyPair::from_pem(&read_or_make(&ca_key_path, || {
        Ok(KeyPair::generate()?.serialize_pem())
    })?)?;
    let mut authority = named("Regrow CA", Vec::new())?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let ca = read_or_make(&directory.join(CA_FILE), || Ok(authority.self_signed(&ca_key)?.pem()))?;
    write(&monitor.join(CA_FILE), &ca)?;
    let issuer = Issuer::new(authority, ca_key);

    let loopback = ["localhost", "127.0.0.1", "::1"].map(String::from);
    for (daemon, path, names, replace) in [
        (Daemon::Coordinator, &coordinator, [&loopback, hosts].concat(), !hosts.is_empty()),
        (Daemon::Node, &node, Vec::new(), false),
    ] {
        write(&path.join(CA_FILE), &ca)?;
        let key = KeyPair::from_pem(&read_or_make(&path.join(KEY_FILE), || {
            Ok(KeyPair::generate()?.serialize_pem())
        })?)?;
        if replace || !path.join(CERTIFICATE_FILE).exists() {
            let mut leaf = named("Regrow", [vec![daemon.tls_name().to_owned()], names].concat())?;
            leaf.use_authority_key_identifier_extension = true;
            leaf.extended_key_usages =
                vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
            write(&path.join(CERTIFICATE_FILE), &leaf.signed_by(&key, &issuer)?.pem())?;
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

fn read_or_make(path: &Path, make: impl FnOnce() -> Outcome<String>) -> Outcome<String> {
    if !path.exists() {
        write(path, &make()?)?;
    }
    Ok(fs::read_to_string(path)?)
}

/// Replaces `path` in one step with a file that only its owner can read.
fn write(path: &Path, text: &str) -> Outcome<()> {
    let temporary = path.with_extension("new");
    let mut file =
        OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(temporary, path)?;
    Ok(File::open(path.parent().unwrap_or(path))?.sync_all()?)
}
