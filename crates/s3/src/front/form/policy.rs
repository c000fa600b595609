//! Checks the fields of a form against the policy that was signed for it. It does no I/O.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::Value;

use super::fields::Fields;
use crate::refusal::{Code, Refusal, Result, refuse};
use crate::values::parse_iso;

fn invalid(cause: &str) -> Refusal {
    Refusal::new(Code::InvalidPolicyDocument, format!("the policy is invalid: {cause}"))
}

/// These cannot be known when the policy is made, or change nothing that is stored.
pub fn is_free(name: &str) -> bool {
    matches!(name, "policy" | "signature" | "x-amz-signature" | "awsaccesskeyid")
        || name.starts_with("x-ignore-")
        || name.starts_with("x-amz-checksum-")
}

/// Returns the sizes that the file may have. `fields` has the bucket too.
pub fn check(encoded: &str, fields: &Fields, now_unix_ms: u64) -> Result<RangeInclusive<u64>> {
    let text = STANDARD.decode(String::from_iter(encoded.split_whitespace())).unwrap_or_default();
    // Amazon lets a policy escape a dollar, which JSON does not.
    let text = Vec::from_iter(
        String::from_utf8_lossy(&text).split(r"\\").map(|it| it.replace(r"\$", "$")),
    )
    .join(r"\\");
    let policy: Value =
        serde_json::from_str(&text).map_err(|_| invalid("it is not JSON in base64"))?;
    let expiration = policy["expiration"].as_str().and_then(parse_iso);
    let expiration = expiration.ok_or_else(|| invalid("it needs an expiration in ISO 8601"))?;
    let conditions =
        policy["conditions"].as_array().ok_or_else(|| invalid("it needs conditions"))?;

    let mut sizes = 0..=u64::MAX;
    let mut demands = Vec::new();
    for condition in conditions {
        let operator = condition[0].as_str().map(str::to_ascii_lowercase);
        match (operator.as_deref(), condition.as_array().map(Vec::as_slice), condition.as_object())
        {
            (Some("content-length-range"), Some([_, least, most]), _) => {
                let number = |it: &Value| it.as_u64().or_else(|| it.as_str()?.parse().ok());
                let (least, most) = number(least)
                    .zip(number(most))
                    .ok_or_else(|| invalid("a length is no size"))?;
                sizes = least.max(*sizes.start())..=most.min(*sizes.end());
            }
            (Some(operator @ ("eq" | "starts-with")), Some([_, Value::String(name), value]), _) => {
                let name = name
                    .strip_prefix('$')
                    .ok_or_else(|| invalid("a field's name starts with $"))?;
                demands.push((name, operator == "eq", value));
            }
            (_, _, Some(pairs)) if !pairs.is_empty() => {
                demands.extend(pairs.iter().map(|(name, value)| (name.as_str(), true, value)))
            }
            _ => return Err(invalid("a condition is not eq, starts-with or content-length-range")),
        }
    }
    let deny =
        |cause: String| refuse(Code::AccessDenied, format!("Invalid according to Policy: {cause}"));
    if expiration <= now_unix_ms {
        return deny("Policy expired".to_owned());
    }
    let mut covered = BTreeSet::new();
    for (name, is_exact, wanted) in demands {
        let name = name.to_ascii_lowercase();
        let wanted = wanted.as_str().map_or_else(|| wanted.to_string(), String::from);
        let given = fields.get(&name).map_or("", String::as_str);
        let is_met = match is_exact {
            true => given == wanted,
            // A browser goes by the last of several types.
            false if name == "content-type" => {
                given.split(',').all(|it| it.trim().starts_with(&wanted))
            }
            false => given.starts_with(&wanted),
        };
        if !is_met {
            return deny(format!("the condition on {name:.80?} is not met"));
        }
        covered.insert(name);
    }
    match fields.keys().find(|name| !is_free(name) && !covered.contains(*name)) {
        Some(name) => deny(format!("no condition covers the field {name:.80?}")),
        None => Ok(sizes),
    }
}
