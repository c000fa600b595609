//! Refuses, by their heads, the requests that are not worth checking a signature for.

use hyper::http::request::Parts;

use crate::query::{METADATA, Query};
use crate::refusal::{Code, Result, refuse};

/// Far above any real request, since 2 KiB hold about a thousand entries of metadata.
const MOST_PARAMETERS: usize = 1200;

pub fn check(head: &Parts, query: &Query) -> Result<()> {
    if query.pairs().count() > MOST_PARAMETERS {
        return refuse(Code::InvalidURI, format!("a URL has at most {MOST_PARAMETERS} parameters"));
    }
    check_nothing_repeats(head, query)
}

/// Of two values for what can have only one, either might be the one that was meant.
fn check_nothing_repeats(head: &Parts, query: &Query) -> Result<()> {
    let mut names: Vec<&str> = query.pairs().map(|(name, _)| name).collect();
    names.sort_unstable();
    let parameter = names.windows(2).find(|pair| pair[0] == pair[1]).map(|pair| pair[0]);
    let must_be_single = |name: &&str| {
        let is_list = name.starts_with(METADATA)
            || name.starts_with("x-amz-grant-")
            || name.ends_with("-match")
            || name.ends_with("-object-attributes");
        let is_ours = name.starts_with("x-amz-") || name.starts_with("if-");
        matches!(*name, "authorization" | "host" | "content-type" | "content-md5")
            || (is_ours && !is_list)
    };
    let mut headers = head.headers.keys().map(|name| name.as_str()).filter(must_be_single);
    let header = headers.find(|name| head.headers.get_all(*name).iter().count() > 1);
    match parameter.or(header) {
        Some(name) => refuse(Code::InvalidArgument, format!("{name:?} is given twice")),
        None => Ok(()),
    }
}
