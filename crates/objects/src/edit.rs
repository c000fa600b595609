//! Changes the tags, the lock or the ACL of a version, by committing its whole entry with a later edit.

use std::sync::Arc;

use futures::FutureExt;
use futures::future::BoxFuture;
use regrow_catalog::model::{Version, VersionName};
use regrow_catalog::{Change, Right};
use regrow_cluster::{Error, Result};

use crate::objects::{ATTEMPTS, Objects};
use crate::open::OpenObject;

impl Objects {
    /// `edit` is called again if the version has changed meanwhile.
    pub fn edit(
        self: Arc<Self>,
        mut object: OpenObject,
        right: Right,
        edit: impl Fn(&mut Version) + Send + 'static,
    ) -> BoxFuture<'static, Result<()>> {
        let set = async move {
            self.check_no_lock_is_hidden(&object.pool).await?;
            for _ in 0..ATTEMPTS {
                let mut version = object.version.clone();
                edit(&mut version);
                let changes_lock = version.lock != object.version.lock;
                let change = Change::edit_of(object.place, object.slot(), object.stamp, version);
                if self.submit(&object.pool, change.by(right)).await?.is_made() {
                    return Ok(());
                }
                match self.open_again(&object).await? {
                    Some(again) => object = again,
                    // Its client must not believe that a version is locked which has gone.
                    None if changes_lock => {
                        let version = object.name().unwrap_or(VersionName::Null);
                        return Err(Error::NoSuchVersion {
                            pool: object.pool.name,
                            key: object.key,
                            version,
                        });
                    }
                    // As if it had been made just before the put or delete that has come between.
                    None => return self.committer.confirm(&object.slot()).await,
                }
            }
            Err(regrow_catalog::Error::Contended.into())
        };
        set.boxed()
    }
}
