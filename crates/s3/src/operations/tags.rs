//! The tags of objects and buckets. A bucket's are kept among its headers, each name behind a mark.

use regrow_catalog::model::{Labels, PoolSettings};

use s3s::S3Request;
use s3s::dto::*;
use s3s::xml::{DeResult, DeserializeContent, Deserializer};

use super::documents;
use super::store::{Store, right, version_id};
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

/// Those of a form, as `x-amz-tagging` would have them.
pub fn of_form(document: &str) -> Result<String> {
    let Tagging { tag_set } = documents::read(document)?;
    let tags = from_document(&tag_set, MOST_OF_AN_OBJECT)?;
    Ok(form_urlencoded::Serializer::new(String::new()).extend_pairs(tags).finish())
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
    let input = &request.input;
    let object = store.open(&input.bucket, &input.key, &input.version_id).await?;
    let tag_set = to_document(&object.version.tags, "");
    Ok(GetObjectTaggingOutput { tag_set, version_id: version_id(object.name()) })
}

pub async fn put_object_tagging(
    store: &Store,
    request: S3Request<PutObjectTaggingInput>,
) -> Result<PutObjectTaggingOutput> {
    let input = &request.input;
    let tags = from_document(&input.tagging.tag_set, MOST_OF_AN_OBJECT)?;
    let object = store.open(&input.bucket, &input.key, &input.version_id).await?;
    let version_id = version_id(object.name());
    store.objects.clone().edit(object, right(&request)?, move |it| it.tags = tags.clone()).await?;
    Ok(PutObjectTaggingOutput { version_id })
}

pub async fn delete_object_tagging(
    store: &Store,
    request: S3Request<DeleteObjectTaggingInput>,
) -> Result<DeleteObjectTaggingOutput> {
    let input = &request.input;
    let object = store.open(&input.bucket, &input.key, &input.version_id).await?;
    let version_id = version_id(object.name());
    store.objects.clone().edit(object, right(&request)?, |it| it.tags.clear()).await?;
    Ok(DeleteObjectTaggingOutput { version_id })
}

pub async fn get_bucket_tagging(
    store: &Store,
    request: S3Request<GetBucketTaggingInput>,
) -> Result<GetBucketTaggingOutput> {
    let tag_set = to_document(&store.settings(&request.input.bucket).await?.headers, MARK);
    if tag_set.is_empty() {
        return refuse(Code::NoSuchTagSet, "the bucket has no tags");
    }
    Ok(GetBucketTaggingOutput { tag_set })
}

async fn tag_bucket(store: &Store, bucket: &str, tags: Labels) -> Result<()> {
    let tags = marked(tags);
    let replace = |PoolSettings { headers, .. }: &mut PoolSettings| {
        headers.retain(|name, _| !name.starts_with(MARK));
        headers.extend(tags.clone());
    };
    store.configure(bucket, replace).await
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
