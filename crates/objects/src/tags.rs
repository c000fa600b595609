//! Changes the tags of a version, by committing its whole entry with a later edit.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::model::{Entry, Labels, Stamp, Value, Version};
use regrow_catalog::{Change, Outcome};
use regrow_cluster::Result;

use crate::objects::{ATTEMPTS, Objects};
use crate::open::OpenObject;

impl Objects {
    pub fn set_tags(
        self: Arc<Self>,
        mut object: OpenObject,
        tags: Labels,
    ) -> BoxFuture<'static, Result<()>> {
        let set = async move {
            for _ in 0..ATTEMPTS {
                let value =
                    Value::Version(Version { tags: tags.clone(), ..object.version.clone() });
                let stamp = Stamp { edited: Stamp::PENDING, ..object.stamp };
                let change =
                    Change::revision_of(object.place, Entry { slot: object.slot(), stamp, value });
                if self.submit(&object.pool, change).await? == Outcome::Made {
                    return Ok(());
                }
                match self.open_again(&object).await? {
                    Some(again) => object = again,
                    // As if the tags had been set just before the put or delete that has come between.
                    None => return self.committer.confirm(&object.slot()).await,
                }
            }
            Err(regrow_catalog::Error::Contended.into())
        };
        set.boxed()
    }
}
