//! The flags that say which cluster to talk to, and with what authority.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use regrow_client::{Client, ErrorKind};
use regrow_transport::Url;

use crate::parse;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The coordinator, or several with commas between them.
    #[arg(
        long = "coordinator",
        env = "REGROW_COORDINATOR",
        global = true,
        value_name = "URL",
        value_parser = parse::coordinators,
        default_value = "http://127.0.0.1:7400"
    )]
    coordinators: Vec<parse::Coordinators>,
    /// For clients: a file that holds a token. REGROW_TOKEN may hold the token itself.
    #[arg(long, env = "REGROW_TOKEN_FILE", global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// For clients: speak TLS, and trust this authority.
    #[arg(long, env = "REGROW_TLS_CA", global = true, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

impl Connection {
    /// Each one once, in the order given.
    pub fn coordinators(&self) -> Vec<Url> {
        let mut urls = Vec::new();
        for url in self.coordinators.iter().flat_map(|list| &list.0) {
            if !urls.contains(url) {
                urls.push(url.clone());
            }
        }
        urls
    }

    pub fn client(&self) -> Result<Client> {
        let mut builder = self
            .coordinators()
            .iter()
            .fold(Client::builder(), |builder, url| builder.coordinator(url.to_string()));
        // Not a flag, which other users could read in the list of processes.
        if let Some(token) = std::env::var("REGROW_TOKEN").ok().filter(|token| !token.is_empty()) {
            builder = builder.token(token);
        }
        if let Some(path) = &self.token_file {
            builder = builder.token_file(path);
        }
        if let Some(path) = &self.tls_ca {
            builder = builder.tls_ca_file(path);
        }
        Ok(builder.build()?)
    }

    /// Adds the flags that bear on an error, which the client library does not know of.
    pub fn advise(error: anyhow::Error) -> anyhow::Error {
        match error.downcast_ref::<regrow_client::Error>().map(regrow_client::Error::kind) {
            Some(ErrorKind::Unreachable) => anyhow!(
                "{error:#} (--coordinator or REGROW_COORDINATOR, and --tls-ca). `regrow dev` starts a local cluster"
            ),
            Some(ErrorKind::Denied) => {
                anyhow!("{error:#}. Give one with --token-file or REGROW_TOKEN")
            }
            _ => error,
        }
    }
}
