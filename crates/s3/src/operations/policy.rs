//! Reads the one kind of bucket policy that there is: anyone may get the objects under some prefixes.

use serde_json::Value;

use crate::refusal::{Code, Result, refuse};

const MOST_BYTES: usize = 20 << 10;

/// The keys that a policy makes public.
#[derive(Debug, PartialEq)]
pub enum Scope {
    Prefix(String),
    Key(String),
}

impl Scope {
    pub fn covers(&self, key: &str) -> bool {
        match self {
            Self::Prefix(prefix) => key.starts_with(prefix),
            Self::Key(own) => own == key,
        }
    }
}

/// A policy has a single value wherever it could have a list of one.
fn each(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn has_only(value: &Value, names: &[&str]) -> bool {
    value.as_object().is_some_and(|fields| fields.keys().all(|name| names.contains(&name.as_str())))
}

fn unsupported<T>() -> Result<T> {
    let cause = r#"a policy can only Allow the Action "s3:GetObject" to the Principal "*", on a Resource like "arn:aws:s3:::BUCKET/PREFIX*""#;
    refuse(Code::NotImplemented, cause)
}

pub fn parse(bucket: &str, text: &str) -> Result<Vec<Scope>> {
    let policy = serde_json::from_str::<Value>(text).ok().filter(|_| text.len() <= MOST_BYTES);
    let Some(policy) = policy
        .filter(|it| has_only(it, &["Version", "Id", "Statement"]) && !it["Statement"].is_null())
    else {
        return refuse(
            Code::MalformedPolicy,
            "a policy is JSON of at most 20 KiB, with a Statement",
        );
    };
    let mut scopes = Vec::new();
    for statement in each(&policy["Statement"]) {
        let principal = &statement["Principal"];
        let is_for_all =
            principal == "*" || has_only(principal, &["AWS"]) && each(&principal["AWS"]) == ["*"];
        let is_a_get = matches!(each(&statement["Action"]), [Value::String(it)] if it.eq_ignore_ascii_case("s3:GetObject"));
        let is_plain = has_only(statement, &["Sid", "Effect", "Principal", "Action", "Resource"]);
        if !(is_plain && is_for_all && is_a_get && statement["Effect"] == "Allow") {
            return unsupported();
        }
        for resource in each(&statement["Resource"]) {
            let path = resource.as_str().and_then(|it| it.strip_prefix("arn:aws:s3:::"));
            let Some(pattern) = path.and_then(|it| it.strip_prefix(bucket)?.strip_prefix('/'))
            else {
                return refuse(
                    Code::MalformedPolicy,
                    "each Resource must name objects of this bucket",
                );
            };
            let start = pattern.strip_suffix('*');
            let fixed = start.unwrap_or(pattern);
            if fixed.contains(['*', '?']) || fixed.contains("${") {
                return unsupported();
            }
            scopes.push(if start.is_some() { Scope::Prefix } else { Scope::Key }(fixed.to_owned()));
        }
    }
    Ok(scopes)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn with(name: &str, value: Value) -> Result<Vec<Scope>> {
        let mut statement = json!({
            "Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::site/img/*"
        });
        statement[name] = value;
        parse("site", &json!({ "Version": "2012-10-17", "Statement": [statement] }).to_string())
    }

    #[test]
    fn it_takes_gets_for_all_in_each_spelling() {
        let prefix = [Scope::Prefix("img/".into())];
        assert_eq!(with("Principal", json!({ "AWS": ["*"] })).unwrap(), prefix);
        assert_eq!(with("Action", json!(["S3:getobject"])).unwrap(), prefix);
        assert_eq!(
            with("Resource", json!(["arn:aws:s3:::site/a"])).unwrap(),
            [Scope::Key("a".into())]
        );
    }

    #[test]
    fn it_refuses_whatever_it_would_not_enforce() {
        for (name, value) in [
            ("Effect", json!("Deny")),
            ("Condition", json!({ "IpAddress": { "aws:SourceIp": "10.0.0.0/8" } })),
            ("NotResource", json!("arn:aws:s3:::site/img/private/*")),
            ("Principal", json!({ "AWS": "arn:aws:iam::1:root" })),
            ("Action", json!(["s3:GetObject", "s3:PutObject"])),
            ("Resource", json!("arn:aws:s3:::site/*.png")),
            ("Resource", json!("arn:aws:s3:::site2/*")),
            ("Resource", json!("arn:aws:s3:::site/${aws:username}/*")),
        ] {
            assert!(with(name, value.clone()).is_err(), "{name}: {value}");
        }
    }
}
