//! The flags that put the catalog on etcd.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use regrow_catalog::store::EtcdConfig;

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
        let mut config = EtcdConfig::new(address);
        config.ca = self.etcd_ca.map(|path| read_pem("--etcd-ca", &path)).transpose()?;
        if let Some((certificate, key)) = self.etcd_cert.zip(self.etcd_key) {
            config.identity =
                Some((read_pem("--etcd-cert", &certificate)?, read_pem("--etcd-key", &key)?));
        }
        if let Some((user, path)) = self.etcd_user.zip(self.etcd_password_file) {
            let text = read("--etcd-password-file", &path)?;
            let password = text.lines().next().unwrap_or_default();
            ensure!(!password.is_empty(), "--etcd-password-file {} is empty", path.display());
            config.login = Some((user, password.to_owned()));
        }
        Ok(Some(config))
    }
}

fn read(flag: &str, path: &Path) -> Result<String> {
    let text = fs::read_to_string(path)
        .with_context(|| format!("cannot read {flag} {}", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

fn read_pem(flag: &str, path: &Path) -> Result<Vec<u8>> {
    let text = read(flag, path)?;
    ensure!(text.contains("-----BEGIN "), "{flag} {} is not a PEM file", path.display());
    Ok(text.into_bytes())
}
