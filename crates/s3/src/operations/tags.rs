//! The tags of objects and buckets. A bucket's are kept among its headers, each name behind a mark.

use regrow_catalog::model::Labels;

use s3s::S3Request;
use s3s::dto::*;
use s3s::xml::{DeResult, DeserializeContent, Deserializer};

use super::store::Store;
use crate::query::Query;
use crate::refusal::{Code, Result, refuse};

const MARK: &str = "tag:";
const MOST_OF_AN_OBJECT: usize = 10;
const MOST_OF_A_BUCKET: usize = 50;
const NAME_CHARACTERS: usize = 128;
const VALUE_CHARACTERS: usize = 256;

fn check<'a>(tags: impl Iterator<Item = (&'a str, &'a str)>, most: usize) -> Result<Labels> {
    let mut checked = Labels::new();
    for (name, value) in tags {
        let fits =
            name.chars().count() <= NAME_CHARACTERS && value.chars().count() <= VALUE_CHARACTERS;
        if name.is_empty() || !fits {
            return refuse(
                Code::InvalidTag,
                "a tag has a key of 1 to 128 characters, and a value of at most 256",
            );
        }
        if checked.insert(name.to_owned(), value.to_owned()).is_some() {
            return refuse(Code::InvalidTag, format!("the tag {name:?} is given twice"));
        }
        if checked.len() > most {
            return refuse(Code::InvalidTag, format!("there may be at most {most} tags"));
        }
    }
    Ok(checked)
}

pub fn parse(header: &str) -> Result<Labels> {
    check(Query::parse(header.as_bytes()).pairs(), MOST_OF_AN_OBJECT)
}

fn from_document(tags: &[Tag], most: usize) -> Result<Labels> {
    let tags = tags.iter();
    check(
        tags.map(|tag| {
            (tag.key.as_deref().unwrap_or_default(), tag.value.as_deref().unwrap_or_default())
        }),
        most,
    )
}

/// Those in the document of CreateBucket, which s3s skips.
pub fn of_new_bucket(document: &[u8]) -> Result<Labels> {
    struct Tags(Vec<Tag>);

    impl<'xml> DeserializeContent<'xml> for Tags {
        fn deserialize_content(reader: &mut Deserializer<'xml>) -> DeResult<Self> {
            reader.list_content("Tag").map(Self)
        }
    }

    if document.is_empty() {
        return Ok(Labels::new());
    }
    let lists = Deserializer::new(document)
        .named_element("CreateBucketConfiguration", |reader| reader.list_content::<Tags>("Tags"))
        .or_else(|_| refuse(Code::MalformedXML, "each Tag must have a Key and a Value"))?;
    from_document(&Vec::from_iter(lists.into_iter().flat_map(|list| list.0)), MOST_OF_A_BUCKET)
        .map(marked)
}

fn marked(tags: Labels) -> Labels {
    tags.into_iter().map(|(name, value)| (format!("{MARK}{name}"), value)).collect()
}

/// The labels whose names start with `mark`.
fn to_document(labels: &Labels, mark: &str) -> Vec<Tag> {
    let tag = |(name, value): (&String, &String)| {
        Some(Tag { key: Some(name.strip_prefix(mark)?.to_owned()), value: Some(value.clone()) })
    };
    labels.iter().filter_map(tag).collect()
}

pub async fn get_object_tagging(
    store: &Store,
    request: S3Request<GetObjectTaggingInput>,
) -> Result<GetObjectTaggingOutput> {
    let object = store.open(&request.input.bucket, &request.input.key).await?;
    let tag_set = to_document(&object.version.tags, "");
    Ok(GetObjectTaggingOutput { tag_set, version_id: None })
}

async fn tag_object(store: &Store, bucket: &str, key: &str, tags: Labels) -> Result<()> {
    let object = store.open(bucket, key).await?;
    Ok(store.objects.clone().set_tags(object, tags).await?)
}

pub async fn put_object_tagging(
    store: &Store,
    request: S3Request<PutObjectTaggingInput>,
) -> Result<PutObjectTaggingOutput> {
    let PutObjectTaggingInput { bucket, key, tagging, .. } = &request.input;
    tag_object(store, bucket, key, from_document(&tagging.tag_set, MOST_OF_AN_OBJECT)?).await?;
    Ok(PutObjectTaggingOutput::default())
}

pub async fn delete_object_tagging(
    store: &Store,
    request: S3Request<DeleteObjectTaggingInput>,
) -> Result<DeleteObjectTaggingOutput> {
    tag_object(store, &request.input.bucket, &request.input.key, Labels::new()).await?;
    Ok(DeleteObjectTaggingOutput::default())
}

pub async fn get_bucket_tagging(
    store: &Store,
    request: S3Request<GetBucketTaggingInput>,
) -> Result<GetBucketTaggingOutput> {
    let pool = store.pool(&request.input.bucket).await?;
    let tag_set = to_document(&store.objects.pool_headers(&pool).await?, MARK);
    if tag_set.is_empty() {
        return refuse(Code::NoSuchTagSet, "the bucket has no tags");
    }
    Ok(GetBucketTaggingOutput { tag_set })
}

async fn tag_bucket(store: &Store, bucket: &str, tags: Labels) -> Result<()> {
    let pool = store.pool(bucket).await?;
    let mut headers = store.objects.pool_headers(&pool).await?;
    headers.retain(|name, _| !name.starts_with(MARK));
    headers.extend(marked(tags));
    Ok(store.objects.clone().set_pool_headers(pool, headers).await?)
}

pub async fn put_bucket_tagging(
    store: &Store,
    request: S3Request<PutBucketTaggingInput>,
) -> Result<PutBucketTaggingOutput> {
    let tags = from_document(&request.input.tagging.tag_set, MOST_OF_A_BUCKET)?;
    tag_bucket(store, &request.input.bucket, tags).await?;
    Ok(PutBucketTaggingOutput::default())
}

pub async fn delete_bucket_tagging(
    store: &Store,
    request: S3Request<DeleteBucketTaggingInput>,
) -> Result<DeleteBucketTaggingOutput> {
    tag_bucket(store, &request.input.bucket, Labels::new()).await?;
    Ok(DeleteBucketTaggingOutput::default())
}
