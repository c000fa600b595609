//! The flags that put the catalog on etcd.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use regrow_catalog::store::EtcdConfig;
use regrow_types::{Printable, tidy};

use crate::{output, parse};

#[derive(clap::Args)]
pub struct EtcdArguments {
    /// The catalog is on etcd: `etcd://HOST:PORT,HOST:PORT`, and `/NAME` if clusters share it.
    #[arg(long, env = "REGROW_CATALOG", value_name = "URL", hide_env_values = true)]
    catalog: Option<String>,
    /// Speak TLS to etcd, and trust this authority.
    #[arg(long, env = "REGROW_ETCD_CA", value_name = "FILE", requires = "catalog")]
    etcd_ca: Option<PathBuf>,
    /// The certificate to show to etcd.
    #[arg(long, env = "REGROW_ETCD_CERT", value_name = "FILE", requires_all = ["etcd_ca", "etcd_key"])]
    etcd_cert: Option<PathBuf>,
    /// The key of that certificate.
    #[arg(long, env = "REGROW_ETCD_KEY", value_name = "FILE", requires = "etcd_cert")]
    etcd_key: Option<PathBuf>,
    /// The user to log in to etcd as.
    #[arg(long, env = "REGROW_ETCD_USER", value_name = "NAME", requires_all = ["catalog", "etcd_password_file"])]
    etcd_user: Option<String>,
    /// A file whose first line is that user's password.
    #[arg(long, env = "REGROW_ETCD_PASSWORD_FILE", value_name = "FILE", requires = "etcd_user")]
    etcd_password_file: Option<PathBuf>,
}

impl EtcdArguments {
    /// `None` without `--catalog`.
    pub fn load(self) -> Result<Option<EtcdConfig>> {
        let Some(address) = self.catalog else { return Ok(None) };
        // The list of members may end in a comma, before the name too.
        let parts: Vec<&str> = parse::list(&address).collect();
        let mut config = EtcdConfig::new(parts.join(",").replace(",/", "/"));
        config.ca = self.etcd_ca.map(|path| read_pem("--etcd-ca", &path)).transpose()?;
        if let Some((certificate, key)) = self.etcd_cert.zip(self.etcd_key) {
            config.identity =
                Some((read_pem("--etcd-cert", &certificate)?, read_pem("--etcd-key", &key)?));
        }
        if let Some((user, path)) = self.etcd_user.zip(self.etcd_password_file) {
            config.login = Some((user, read_password(&path)?));
        }
        Ok(Some(config))
    }
}

/// The first line that is not blank. Spaces and quotes stay, since a password may have them.
fn read_password(path: &Path) -> Result<String> {
    let file = format!("--etcd-password-file {}", path.display());
    let text = regrow_transport::read_text(path).with_context(|| format!("cannot read {file}"))?;
    let password = text.lines().find(|line| !line.trim().is_empty());
    let password = password.with_context(|| format!("{file} is empty"))?;
    ensure!(
        !password.contains(char::REPLACEMENT_CHARACTER),
        "{file} is in an unknown encoding; save it as UTF-8"
    );
    if password != tidy(password) {
        output::warn(format_args!(
            "the spaces or quotes around the password in {} count as part of it",
            Printable(&file)
        ));
    }
    Ok(password.to_owned())
}

fn read_pem(flag: &str, path: &Path) -> Result<Vec<u8>> {
    let pem = regrow_transport::read_pem(path);
    Ok(pem.with_context(|| format!("cannot read {flag} {}", path.display()))?.into_bytes())
}
