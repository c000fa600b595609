//! The settings of a pool in a record of format 3.

use prost::Message;
use regrow_types::PoolId;

use crate::model::{self, Expiry, Labels, Mode, Protection, Versioning};

#[derive(Message)]
pub struct PoolSettings {
    #[prost(bytes = "vec", tag = "1")]
    id: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    code: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    first_code: Vec<u8>,
    #[prost(uint64, tag = "4")]
    created_unix_ms: u64,
    #[prost(btree_map = "string, string", tag = "5")]
    headers: Labels,
    /// False if it is suspended, and absent if it has never been on.
    #[prost(bool, optional, tag = "6")]
    versioning: Option<bool>,
    #[prost(bool, tag = "7")]
    has_locks: bool,
    #[prost(message, optional, tag = "8")]
    default_retention: Option<DefaultRetention>,
    #[prost(bool, tag = "9")]
    encrypts: bool,
    #[prost(uint64, optional, tag = "10")]
    quota_bytes: Option<u64>,
    #[prost(bool, tag = "11")]
    is_public: bool,
    #[prost(fixed64, optional, tag = "12")]
    rules_edition: Option<u64>,
    #[prost(message, repeated, tag = "13")]
    rules: Vec<Rule>,
}

#[derive(Message)]
struct DefaultRetention {
    #[prost(bool, tag = "1")]
    is_compliance: bool,
    #[prost(uint32, tag = "2")]
    count: u32,
    #[prost(bool, tag = "3")]
    counts_years: bool,
}

#[derive(Message)]
struct Rule {
    #[prost(string, tag = "1")]
    id: String,
    #[prost(string, tag = "2")]
    prefix: String,
    #[prost(btree_map = "string, string", tag = "3")]
    tags: Labels,
    #[prost(uint64, optional, tag = "4")]
    larger_than: Option<u64>,
    #[prost(uint64, optional, tag = "5")]
    smaller_than: Option<u64>,
    #[prost(uint32, optional, tag = "6")]
    expiry_days: Option<u32>,
    #[prost(uint64, optional, tag = "7")]
    expiry_unix_ms: Option<u64>,
    #[prost(bool, tag = "8")]
    removes_lone_markers: bool,
    #[prost(uint32, optional, tag = "9")]
    covered_days: Option<u32>,
    #[prost(uint32, tag = "10")]
    covered_kept: u32,
    #[prost(uint32, optional, tag = "11")]
    upload_days: Option<u32>,
}

pub fn mode(is_compliance: bool) -> Mode {
    if is_compliance { Mode::Compliance } else { Mode::Governance }
}

impl From<model::PoolSettings> for PoolSettings {
    fn from(settings: model::PoolSettings) -> Self {
        let model::PoolSettings { id, code, first_code, created_unix_ms, headers, .. } = settings;
        let protection = settings.protection;
        Self {
            id: id.0.into(),
            code,
            first_code,
            created_unix_ms,
            headers,
            versioning: (protection.versioning != Versioning::Off)
                .then_some(protection.versioning == Versioning::On),
            has_locks: protection.has_locks,
            default_retention: protection.default_retention.map(|it| DefaultRetention {
                is_compliance: it.mode == Mode::Compliance,
                count: it.count,
                counts_years: it.counts_years,
            }),
            encrypts: protection.encrypts,
            quota_bytes: protection.quota_bytes,
            is_public: protection.is_public,
            rules_edition: protection.rules_edition,
            rules: settings.rules.into_iter().map(Rule::from).collect(),
        }
    }
}

impl PoolSettings {
    pub fn decoded(self) -> Option<model::PoolSettings> {
        let Self { id, code, first_code, created_unix_ms, headers, rules, .. } = self;
        let protection = Protection {
            versioning: match self.versioning {
                None => Versioning::Off,
                Some(true) => Versioning::On,
                Some(false) => Versioning::Suspended,
            },
            has_locks: self.has_locks,
            default_retention: self.default_retention.map(|it| model::DefaultRetention {
                mode: mode(it.is_compliance),
                count: it.count,
                counts_years: it.counts_years,
            }),
            encrypts: self.encrypts,
            quota_bytes: self.quota_bytes,
            rules_edition: self.rules_edition,
            is_public: self.is_public,
        };
        let id = PoolId::from_slice(&id).ok()?;
        let rules = rules.into_iter().map(Rule::decoded).collect();
        Some(model::PoolSettings {
            id,
            code,
            first_code,
            created_unix_ms,
            headers,
            protection,
            rules,
        })
    }
}

impl From<model::Rule> for Rule {
    fn from(rule: model::Rule) -> Self {
        let (expiry_days, expiry_unix_ms) = match rule.expiry {
            None => (None, None),
            Some(Expiry::Days(days)) => (Some(days), None),
            Some(Expiry::AtUnixMs(unix_ms)) => (None, Some(unix_ms)),
        };
        Self {
            id: rule.id,
            prefix: rule.prefix,
            tags: rule.tags,
            larger_than: rule.larger_than,
            smaller_than: rule.smaller_than,
            expiry_days,
            expiry_unix_ms,
            removes_lone_markers: rule.removes_lone_markers,
            covered_days: rule.covered_days,
            covered_kept: rule.covered_kept,
            upload_days: rule.upload_days,
        }
    }
}

impl Rule {
    fn decoded(self) -> model::Rule {
        model::Rule {
            id: self.id,
            prefix: self.prefix,
            tags: self.tags,
            larger_than: self.larger_than,
            smaller_than: self.smaller_than,
            expiry: self
                .expiry_days
                .map(Expiry::Days)
                .or(self.expiry_unix_ms.map(Expiry::AtUnixMs)),
            removes_lone_markers: self.removes_lone_markers,
            covered_days: self.covered_days,
            covered_kept: self.covered_kept,
            upload_days: self.upload_days,
        }
    }
}
