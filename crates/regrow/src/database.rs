//! The flags that put the catalog on PostgreSQL or etcd.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use regrow_catalog::store::{EtcdConfig, PostgresConfig, SharedConfig};
use regrow_types::{Printable, tidy};

use crate::{output, parse};

#[derive(clap::Args)]
pub struct DatabaseArguments {
    /// Where the catalog is: `postgres://USER@HOST:PORT,…/DATABASE`, or `etcd://HOST:PORT,…[/NAME]`.
    #[arg(long, env = "REGROW_CATALOG", value_name = "URL", hide_env_values = true)]
    catalog: Option<String>,
    /// Speak TLS to PostgreSQL, and trust this authority.
    #[arg(long, env = "REGROW_POSTGRES_CA", value_name = "FILE", requires = "catalog")]
    postgres_ca: Option<PathBuf>,
    /// A file whose first line is the password for PostgreSQL [default: the variable PGPASSWORD].
    #[arg(long, env = "REGROW_POSTGRES_PASSWORD_FILE", value_name = "FILE", requires = "catalog")]
    postgres_password_file: Option<PathBuf>,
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

impl DatabaseArguments {
    /// `None` without `--catalog`.
    pub fn load(self) -> Result<Option<SharedConfig>> {
        let Some(address) = &self.catalog else { return Ok(None) };
        // The list of hosts may end in a comma, before the name too.
        let address = Vec::from_iter(parse::list(address)).join(",").replace(",/", "/");
        Ok(Some(match address.split_once("://").map(|(scheme, _)| scheme) {
            Some("postgres" | "postgresql") => SharedConfig::Postgres(self.for_postgres(address)?),
            Some("etcd") => SharedConfig::Etcd(self.for_etcd(address)?),
            // It is not quoted, since it may hold a password.
            _ => bail!(
                "--catalog is not an address like etcd://HOST:PORT,HOST:PORT or postgres://USER@HOST:PORT/DATABASE"
            ),
        }))
    }

    fn for_postgres(self, address: String) -> Result<PostgresConfig> {
        ensure!(
            self.etcd_ca.is_none() && self.etcd_user.is_none(),
            "the catalog is on PostgreSQL, for which there are --postgres-ca and --postgres-password-file. Remove the flags of etcd"
        );
        let ca = self.postgres_ca.map(|path| read_pem("--postgres-ca", &path)).transpose()?;
        let password = match self.postgres_password_file {
            Some(path) => Some(read_password("--postgres-password-file", &path)?),
            // A file of variables may have been saved with carriage returns.
            None => std::env::var("PGPASSWORD").ok().map(|it| it.trim_end_matches('\r').to_owned()),
        };
        Ok(PostgresConfig { address, ca, password })
    }

    fn for_etcd(self, address: String) -> Result<EtcdConfig> {
        ensure!(
            self.postgres_ca.is_none() && self.postgres_password_file.is_none(),
            "the catalog is on etcd, for which there are --etcd-ca and --etcd-user. Remove the flags of PostgreSQL"
        );
        let mut config = EtcdConfig::new(address);
        config.ca = self.etcd_ca.map(|path| read_pem("--etcd-ca", &path)).transpose()?;
        if let Some((certificate, key)) = self.etcd_cert.zip(self.etcd_key) {
            config.identity =
                Some((read_pem("--etcd-cert", &certificate)?, read_pem("--etcd-key", &key)?));
        }
        if let Some((user, path)) = self.etcd_user.zip(self.etcd_password_file) {
            config.login = Some((user, read_password("--etcd-password-file", &path)?));
        }
        Ok(config)
    }
}

/// The first line that is not blank. Spaces and quotes stay, since a password may have them.
fn read_password(flag: &str, path: &Path) -> Result<String> {
    let file = format!("{flag} {}", path.display());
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
