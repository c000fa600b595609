//! Presigned POST forms.

use std::time::SystemTime;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use regrow_harness::data;
use regrow_harness::signing::Signer;
use serde_json::{Value, json};

use super::{setup, start, time_in};
use crate::MIB;
use crate::s3::client::{Request, S3};

pub type Fields = Vec<(String, String)>;

/// Those of a form for keys under `img/`, with `more` conditions.
pub fn signed_fields(key: &str, more: &[Value]) -> Fields {
    let signer = Signer::new(&format!("{key}-secret"), SystemTime::now());
    let credential = format!("{key}/{}", signer.scope);
    let signed = [
        ("x-amz-algorithm", "AWS4-HMAC-SHA256"),
        ("x-amz-credential", &credential),
        ("x-amz-date", &signer.date),
    ];
    let mut conditions =
        vec![json!({ "bucket": "default" }), json!(["starts-with", "$key", "img/"])];
    conditions.extend(
        signed.iter().map(|(name, value)| json!({ *name: value })).chain(more.iter().cloned()),
    );
    let policy = STANDARD
        .encode(json!({ "expiration": time_in(600), "conditions": conditions }).to_string());
    let others = [
        ("key", "img/${filename}"),
        ("policy", &policy),
        ("x-amz-signature", &signer.policy(&policy)),
    ];
    signed
        .into_iter()
        .chain(others)
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .collect()
}

pub fn with(mut fields: Fields, name: &str, value: &str) -> Fields {
    fields.retain(|(other, _)| other != name);
    fields.push((name.to_owned(), value.to_owned()));
    fields
}

pub fn form(s3: &S3, fields: &Fields, file: &[u8]) -> Request {
    let part =
        |name: &str| format!("--edge\r\nContent-Disposition: form-data; name={name}\r\n\r\n");
    let fields =
        fields.iter().map(|(name, value)| format!("{}{value}\r\n", part(&format!("\"{name}\""))));
    let start = String::from_iter(fields) + &part(r#""file"; filename="é <1>.png""#);
    let request =
        s3.request("POST", "/default").header("content-type", "multipart/form-data; boundary=edge");
    request.body([start.as_bytes(), file, b"\r\n--edge--\r\n"].concat())
}

#[tokio::test]
async fn a_form_stores_its_file_only_if_that_is_whole_and_within_its_policy() {
    let (cluster, s3) = start(setup("rs:2+1")).await;
    let bytes = data(1, 2 * MIB);
    let more = [
        json!(["content-length-range", 10, 2 * MIB]),
        json!(["starts-with", "$success_action_status", ""]),
    ];
    let fields = signed_fields("writer", &more);
    let post = async |fields: &Fields, file: &[u8]| form(&s3, fields, file).send_as_it_is().await;

    post(&fields, b"short").await.fails(400, "EntityTooSmall");
    post(&fields, &[&bytes[..], b"x"].concat()).await.fails(400, "EntityTooLarge");
    let mut cut = form(&s3, &fields, &bytes);
    cut.body.truncate(MIB);
    cut.send_as_it_is().await.fails(400, "MalformedPOSTRequest");
    let copying = signed_fields("writer", &[json!(["starts-with", "$x-amz-copy-source", ""])]);
    post(&with(copying, "x-amz-copy-source", "default/a"), b"").await.fails(400, "InvalidArgument");
    let long = with(fields.clone(), "x-ignore-this", &"x".repeat(70_000));
    post(&long, b"").await.fails(400, "MaxPostPreDataLengthExceededError");
    // These are refused while nearly all of the file has yet to be sent.
    for (fields, code) in [
        (with(fields.clone(), "key", "elsewhere"), "AccessDenied"),
        (with(fields.clone(), "x-amz-meta-a", "b"), "AccessDenied"),
        (with(fields.clone(), "x-amz-signature", "00"), "SignatureDoesNotMatch"),
        (signed_fields("reader", &[]), "AccessDenied"),
    ] {
        form(&s3, &fields, b"")
            .header("content-length", 1 << 30)
            .send_as_it_is()
            .await
            .fails(403, code);
    }
    cluster.verify().await;

    let answer = post(&with(fields, "success_action_status", "201"), &bytes).await;
    assert_eq!((answer.status, &*answer.text("Key")), (201, "img/é &lt;1&gt;.png"));
    assert!(cluster.get("img/é <1>.png").await.unwrap() == bytes);
}
