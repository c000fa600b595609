//! Reads without a signature, and CORS.

use super::{setup, start, version, versioning, warns};
use crate::s3::client::{Answer, S3};

pub const POLICY: &str = r#"{"Statement": [{"Effect": "Allow", "Principal": "*",
    "Action": "s3:GetObject", "Resource": "arn:aws:s3:::default/img/*"}]}"#;

pub fn cors(origin: &str) -> String {
    let methods = String::from_iter(
        ["GET", "PUT", "POST"].map(|it| format!("<AllowedMethod>{it}</AllowedMethod>")),
    );
    format!(
        "<CORSConfiguration><CORSRule><AllowedOrigin>{origin}</AllowedOrigin>{methods}\
             <AllowedHeader>content-*</AllowedHeader><ExposeHeader>ETag</ExposeHeader></CORSRule></CORSConfiguration>"
    )
}

async fn unsigned(s3: &S3, method: &'static str, target: &str) -> Answer {
    s3.request(method, target).send_as_it_is().await
}

#[tokio::test]
async fn only_what_was_made_public_is_served_and_only_with_the_flag() {
    let (mut cluster, s3) = start(setup("rs:2+1").variable("REGROW_S3_PUBLIC", "true")).await;
    let publish = |target| s3.request("PUT", target).header("x-amz-acl", "public-read").send();
    s3.put("/default?versioning", versioning("Enabled")).await;
    let older = format!(
        "/default/img/a?versionId={}",
        version(&s3.put("/default/img/a", "withdrawn").await)
    );
    s3.put("/default/img/a", "shown").await;
    publish("/default/open").await.ok();
    s3.request("PUT", "/default/copy")
        .header("x-amz-copy-source", "default/open")
        .send()
        .await
        .ok();
    unsigned(&s3, "GET", "/default/img/a").await.fails(403, "AccessDenied");
    s3.put("/default?policy", POLICY).await;
    assert_eq!(s3.get("/default?policy").await.body, POLICY.as_bytes());

    let image = unsigned(&s3, "GET", "/default/img/a").await.ok();
    assert_eq!(
        (&image.body[..], image.header("content-security-policy")),
        (&b"shown"[..], "sandbox")
    );
    unsigned(&s3, "HEAD", "/default/open").await.ok();
    for target in
        ["/", "/default", "/default/copy", "/default/none", &older, "/default/open?tagging"]
    {
        unsigned(&s3, "GET", target).await.fails(403, "AccessDenied");
    }
    unsigned(&s3, "GET", "/default/open?response-content-type=text%2Fhtml")
        .await
        .fails(400, "InvalidRequest");
    s3.with_key("writer")
        .request("PUT", "/default?acl")
        .header("x-amz-acl", "public-read")
        .send()
        .await
        .fails(403, "AccessDenied");
    publish("/default?acl").await.ok();
    assert_eq!(unsigned(&s3, "GET", "/default").await.texts("Key"), ["copy", "img/a", "open"]);
    for (method, target) in [
        ("GET", "/default/copy"),
        ("GET", "/default?versions"),
        ("PUT", "/default/open"),
        ("DELETE", "/default/open"),
    ] {
        unsigned(&s3, method, target).await.fails(403, "AccessDenied");
    }

    cluster.coordinator.terminate().await;
    cluster.coordinator.environment.retain(|(name, _)| name != "REGROW_S3_PUBLIC");
    cluster.coordinator.start();
    warns(&cluster, "serves none without --s3-public").await;
    for target in ["/default", "/default/open", "/default/img/a"] {
        unsigned(&s3, "GET", target).await.fails(403, "AccessDenied");
    }
    publish("/default/other").await.fails(403, "AccessDenied");
    s3.send("PUT", "/default?policy", POLICY).await.fails(403, "AccessDenied");
}

#[tokio::test]
async fn a_page_is_let_in_only_by_a_rule_and_can_read_an_error_too() {
    let (_cluster, s3) = start(setup("rs:2+1")).await;
    s3.put("/default?cors", cors("https://*.example.com")).await;
    let ask = |origin, method, names| {
        let headers = [
            ("origin", origin),
            ("access-control-request-method", method),
            ("access-control-request-headers", names),
        ];
        s3.request("OPTIONS", "/default/a").headers(&headers).send_as_it_is()
    };
    let origin = "https://app.example.com";
    assert_eq!(
        ask(origin, "PUT", "Content-Type").await.ok().header("access-control-allow-origin"),
        origin
    );
    for (origin, method, names) in [
        ("https://example.com.evil", "PUT", ""),
        (origin, "DELETE", ""),
        (origin, "PUT", "content-type, x-other"),
    ] {
        let answer = ask(origin, method, names).await;
        answer.fails(403, "AccessDenied");
        assert_eq!(answer.header("access-control-allow-origin"), "");
    }
    let missing = s3.request("GET", "/default/a").header("origin", origin).send().await;
    missing.fails(404, "NoSuchKey");
    assert_eq!(missing.header("access-control-expose-headers"), "ETag");
}
