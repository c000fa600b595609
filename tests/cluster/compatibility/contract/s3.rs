//! The S3 operations, and the status, headers and XML elements of their answers.

use regrow_harness::Daemon;

use super::listing::Listing;
use crate::compatibility::bucket::tagging;
use crate::s3::client::{Answer, S3, list_of_parts};

/// The headers that say something of the subject. How an answer is framed may change.
const HEADERS: [&str; 15] = [
    "accept-ranges",
    "cache-control",
    "content-range",
    "content-type",
    "etag",
    "last-modified",
    "location",
    "x-amz-bucket-region",
    "x-amz-checksum-crc32",
    "x-amz-checksum-type",
    "x-amz-meta-name",
    "x-amz-mp-parts-count",
    "x-amz-request-id",
    "x-amz-tagging-count",
    "x-amz-version-id",
];
const DIGITS: &str = "123456789";
/// The CRC32 is that of `DIGITS`.
const DESCRIPTION: [(&str, &str); 5] = [
    ("cache-control", "no-cache"),
    ("content-type", "text/plain"),
    ("x-amz-checksum-crc32", "y/Q5Jg=="),
    ("x-amz-meta-name", "value"),
    ("x-amz-tagging", "stage=put"),
];
const PRIVATE: [(&str, &str); 1] = [("x-amz-acl", "private")];
const SOURCE: [(&str, &str); 1] = [("x-amz-copy-source", "/bucket/a")];

struct Survey<'a> {
    listing: &'a mut Listing,
    s3: S3,
}

pub async fn survey(listing: &mut Listing, coordinator: &Daemon) {
    let mut survey = Survey { listing, s3: S3::at(coordinator) };
    survey.ask("CreateBucket", "PUT /bucket").await;
    survey.objects().await;
    survey.uploads().await;
    survey.listings().await;
    survey.tags_and_acls("Bucket", "/bucket").await;
    survey.tags_and_acls("Object", "/bucket/a").await;
    survey.refusals().await;
    survey.deletes().await;
}

impl Survey<'_> {
    async fn objects(&mut self) {
        self.send("PutObject", "PUT /bucket/a", &DESCRIPTION, DIGITS).await;
        self.send("CopyObject", "PUT /bucket/folder/copy", &SOURCE, "").await;
        for (name, method) in [("GetObject", "GET"), ("HeadObject", "HEAD")] {
            let line = &format!("{method} /bucket/a");
            self.send(name, line, &[("x-amz-checksum-mode", "ENABLED")], "").await;
            self.send(&format!("{name} of a range"), line, &[("range", "bytes=1-2")], "").await;
            self.send(&format!("{name} unchanged"), line, &[("if-none-match", "*")], "").await;
        }
        let presigned = self.s3.request("GET", "/bucket/a").presigned(3600);
        self.note("GetObject presigned", &presigned.send_as_it_is().await);
    }

    async fn uploads(&mut self) {
        let begun = self.ask("CreateMultipartUpload", "POST /bucket/parts?uploads").await;
        let upload = format!("/bucket/parts?uploadId={}", begun.text("UploadId"));
        let part = |number: u32| format!("PUT {upload}&partNumber={number}");
        let sent = self.send("UploadPart", &part(1), &[], DIGITS).await;
        let copied = self.send("UploadPartCopy", &part(2), &SOURCE, "").await;
        self.ask("ListParts", &format!("GET {upload}")).await;
        self.ask("ListParts", &format!("GET {upload}&max-parts=1")).await;
        let other = self.s3.begin("/bucket/aborted").await;
        self.ask("ListMultipartUploads", "GET /bucket?uploads&max-uploads=1").await;
        self.ask("AbortMultipartUpload", &format!("DELETE {other}")).await;
        self.ask("ListParts of no upload", &format!("GET {other}")).await;

        let parts = list_of_parts(&[(1, sent.header("etag").to_owned()), (2, copied.text("ETag"))]);
        self.send("CompleteMultipartUpload", &format!("POST {upload}"), &[], &parts).await;
        self.ask("GetObject of a part", "GET /bucket/parts?partNumber=2").await;
        let all =
            [("x-amz-object-attributes", "ETag,Checksum,ObjectParts,StorageClass,ObjectSize")];
        for line in ["GET /bucket/a?attributes", "GET /bucket/parts?attributes"] {
            self.send("GetObjectAttributes", line, &all, "").await;
        }
    }

    async fn listings(&mut self) {
        self.ask("ListBuckets", "GET /").await;
        self.ask("HeadBucket", "HEAD /bucket").await;
        self.ask("GetBucketLocation", "GET /bucket?location").await;
        self.ask("GetBucketVersioning", "GET /bucket?versioning").await;
        for (name, query) in [
            ("ListObjects", ""),
            ("ListObjectsV2", "list-type=2&fetch-owner=true&"),
            ("ListObjectVersions", "versions&"),
        ] {
            self.ask(name, &format!("GET /bucket?{query}delimiter=%2F&max-keys=2")).await;
        }
    }

    async fn tags_and_acls(&mut self, kind: &str, path: &str) {
        let line = |method: &str, resource: &str| format!("{method} {path}?{resource}");
        self.send(&format!("Put{kind}Tagging"), &line("PUT", "tagging"), &[], &tagging("new"))
            .await;
        self.ask(&format!("Get{kind}Tagging"), &line("GET", "tagging")).await;
        self.ask(&format!("Delete{kind}Tagging"), &line("DELETE", "tagging")).await;
        self.send(&format!("Put{kind}Acl"), &line("PUT", "acl"), &PRIVATE, "").await;
        self.ask(&format!("Get{kind}Acl"), &line("GET", "acl")).await;
    }

    /// Those on which programs act.
    async fn refusals(&mut self) {
        self.ask("GetObject of no key", "GET /bucket/none").await;
        self.ask("GetObject of no bucket", "GET /none/a").await;
        self.ask("DeleteBucket with objects", "DELETE /bucket").await;
        self.send("GetObject past the end", "GET /bucket/a", &[("range", "bytes=99-")], "").await;
        self.send("PutObject if absent", "PUT /bucket/a", &[("if-none-match", "*")], "").await;
        self.send("PutObject with a wrong checksum", "PUT /bucket/a", &DESCRIPTION, "other").await;
        let answer = self.s3.with_key("reader").send("PUT", "/bucket/a", "").await;
        self.note("PutObject by a reader", &answer);
    }

    async fn deletes(&mut self) {
        self.ask("DeleteObject", "DELETE /bucket/a").await;
        self.ask("DeleteObject of no key", "DELETE /bucket/a").await;
        let objects =
            ["folder/copy", "parts"].map(|key| format!("<Object><Key>{key}</Key></Object>"));
        let document = format!("<Delete>{}</Delete>", objects.concat());
        self.send("DeleteObjects", "POST /bucket?delete", &[], &document).await;
        self.ask("DeleteBucket", "DELETE /bucket").await;
    }

    async fn ask(&mut self, name: &str, line: &str) -> Answer {
        self.send(name, line, &[], "").await
    }

    /// `line` is a method and a target.
    async fn send(
        &mut self,
        name: &str,
        line: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> Answer {
        let (method, target) = line.split_once(' ').unwrap();
        let method = ["GET", "HEAD", "PUT", "POST", "DELETE"].into_iter().find(|it| *it == method);
        let request = self.s3.request(method.unwrap(), target).headers(headers);
        let answer = request.body(body.to_owned()).send().await;
        self.note(name, &answer);
        answer
    }

    fn note(&mut self, name: &str, answer: &Answer) {
        let subject = &format!("s3 {name}");
        self.listing.add(subject, [format!("(status={}{})", answer.status, error_code(answer))]);
        let headers = HEADERS.into_iter().filter(|name| !answer.header(name).is_empty());
        self.listing.add(subject, headers);
        self.listing.add(subject, elements(&String::from_utf8_lossy(&answer.body)));
    }
}

fn error_code(answer: &Answer) -> String {
    if answer.status >= 400 { format!(",{}", answer.code()) } else { String::new() }
}

/// The name of the root, and the path from it to each other element.
fn elements(document: &str) -> Vec<String> {
    let mut open = Vec::new();
    let mut paths = Vec::new();
    let tags = document.split('<').skip(1).map(|rest| rest.split_once('>').unwrap().0);
    for tag in tags.filter(|tag| !tag.starts_with('?')) {
        if !tag.starts_with('/') {
            open.push(tag.split([' ', '/']).next().unwrap());
            paths.push(match &open[..] {
                [root] => format!("<{root}>"),
                path => format!("/{}", path[1..].join("/")),
            });
        }
        if tag.starts_with('/') || tag.ends_with('/') {
            open.pop();
        }
    }
    paths
}
