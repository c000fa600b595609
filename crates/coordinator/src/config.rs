//! What a coordinator is started with.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use regrow_catalog::store::SharedConfig;
use regrow_codec::CodeSpec;
use regrow_transport::Security;
use regrow_types::Zone;

use crate::credentials::KeyFile;
use crate::parts::Settings;

#[derive(Debug, Clone)]
pub struct Config {
    pub data: PathBuf,
    /// Without it, the catalog is on sled in `data`.
    pub catalog: Option<SharedConfig>,
    pub listen: SocketAddr,
    /// Where it serves its metrics and the status page.
    pub http: Option<SocketAddr>,
    pub s3: Option<regrow_s3::Config>,
    pub zone: Zone,
    /// The code of the pool `default`, at first start.
    pub code: Option<CodeSpec>,
    pub dead_after: Duration,
    pub settings: Settings,
    pub security: Security,
    pub key_file: Option<KeyFile>,
    pub access_log: Option<PathBuf>,
}
