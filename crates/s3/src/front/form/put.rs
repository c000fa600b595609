//! Turns a form into a put, and the answer of that into the one that the form asks for.

use std::sync::Arc;

use hyper::header::{HeaderName, HeaderValue};
use hyper::http::request::Parts;
use hyper::{HeaderMap, Method, Response, StatusCode, Uri};
use percent_encoding::utf8_percent_encode;
use quick_xml::escape::escape;
use regrow_transport::Access;
use regrow_types::{ObjectKey, PoolName};
use s3s::Body;

use super::fields::{self, Fields};
use super::policy;
use crate::front::chunks::Data;
use crate::front::head::{self, is_header};
use crate::front::signature::{self, ESCAPED_IN_PATH};
use crate::keys::{Key, Keys};
use crate::operations::{tags_of_form, unsigned};
use crate::query::{Query, header};
use crate::refusal::{Code, Result, refuse};
use crate::values::set;

pub fn is_form(head: &Parts, query: &Query) -> bool {
    let content_type = header(&head.headers, "content-type").unwrap_or_default();
    // These are signed requests that merely have that type.
    let is_other = ["uploads", "uploadId", "delete"].iter().any(|name| query.get(name).is_some());
    head.method == Method::POST
        && content_type.to_ascii_lowercase().starts_with("multipart/form-data")
        && !is_other
}

/// A form whose signature and policy hold. Its file has not been read.
pub struct FormPut {
    pub signer: Arc<Key>,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub data: Data,
    pub reply: Reply,
}

pub struct Reply {
    fields: Fields,
    location: String,
}

impl FormPut {
    pub async fn read(
        head: &Parts,
        bucket: String,
        body: Data,
        keys: &Keys,
        access: &Access,
    ) -> Result<Self> {
        let (mut fields, file) =
            fields::read(body, header(&head.headers, "content-type").unwrap_or_default()).await?;
        let Some(key) = fields.get("key").map(|key| key.replace("${filename}", file.name())) else {
            return refuse(Code::InvalidArgument, "the form needs the field key, before its file");
        };
        let (_, _): (PoolName, ObjectKey) = (bucket.parse()?, key.parse()?);
        access.set("key", key.as_str());
        let escaped = |text| utf8_percent_encode(text, ESCAPED_IN_PATH).to_string();
        let location = format!("{}/{}", head.uri.path().trim_end_matches('/'), escaped(&key));
        let uri =
            format!("/{}/{}", escaped(&bucket), escaped(&key)).parse().expect("it is escaped");
        fields.extend([("key".to_owned(), key), ("bucket".to_owned(), bucket)]);

        let encoded = fields.get("policy").ok_or_else(unsigned)?;
        let signer =
            signature::check_form(encoded, |name| fields.get(name).map(String::as_str), keys)?;
        access.set("who", signer.name.as_str());
        let sizes = policy::check(encoded, &fields, regrow_cluster::unix_ms())?;
        let headers = headers_of(&fields)?;
        Ok(Self { signer, uri, headers, data: file.data(sizes), reply: Reply { fields, location } })
    }
}

fn headers_of(fields: &Fields) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for (name, value) in fields {
        let (name, value) = match name.as_str() {
            "acl" => ("x-amz-acl", value.clone()),
            "tagging" => ("x-amz-tagging", tags_of_form(value)?),
            // The first would make a copy of the put, and the others describe a body that is not this one.
            "x-amz-copy-source" | "x-amz-content-sha256" | "x-amz-trailer" => {
                return refuse(
                    Code::InvalidArgument,
                    format!("a form cannot have the field {name}"),
                );
            }
            name if is_header(name) || name == "expires" => (name, value.clone()),
            _ => continue,
        };
        let (name, value): (HeaderName, HeaderValue) = head::as_header(name, &value)?;
        headers.insert(name, value);
    }
    set(&mut headers, "transfer-encoding", "chunked");
    head::tidy(&mut headers);
    Ok(headers)
}

impl Reply {
    pub fn to(self, mut response: Response<Body>) -> Response<Body> {
        if response.status() != StatusCode::OK {
            return response;
        }
        let field = |name: &str| self.fields.get(name).map_or("", String::as_str);
        let etag = header(response.headers(), "etag").unwrap_or_default().to_owned();
        let (bucket, key) = (field("bucket"), field("key"));
        let mut redirects = [field("success_action_redirect"), field("redirect")].into_iter();
        let is_url = |it: &&str| {
            it.parse::<Uri>().is_ok_and(|it| matches!(it.scheme_str(), Some("http" | "https")))
        };
        set(response.headers_mut(), "location", &self.location);
        *response.status_mut() = match (redirects.find(is_url), field("success_action_status")) {
            (Some(url), _) => {
                let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
                let pairs = [("bucket", bucket), ("key", key), ("etag", &etag)];
                let query =
                    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
                let separator = if url.contains('?') { '&' } else { '?' };
                set(
                    response.headers_mut(),
                    "location",
                    format!("{url}{separator}{query}{fragment}"),
                );
                StatusCode::SEE_OTHER
            }
            (None, "200") => StatusCode::OK,
            (None, "201") => {
                let [location, bucket, key, etag] =
                    [&self.location, bucket, key, &etag].map(escape);
                *response.body_mut() = format!(r#"<?xml version="1.0" encoding="UTF-8"?><PostResponse><Location>{location}</Location><Bucket>{bucket}</Bucket><Key>{key}</Key><ETag>{etag}</ETag></PostResponse>"#).into();
                StatusCode::CREATED
            }
            (None, _) => StatusCode::NO_CONTENT,
        };
        response
    }
}
