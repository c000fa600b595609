//! The gRPC status that says why a request failed.

use regrow_catalog::Error as CatalogError;
use regrow_cluster::Error;
use tonic::Status;

pub fn to_status(error: Error) -> Status {
    let message = error.to_string();
    match error {
        Error::Catalog(error) => match error {
            CatalogError::Unavailable(_) | CatalogError::Failed(_) | CatalogError::Deposed => {
                Status::unavailable(message)
            }
            CatalogError::Damaged(_) | CatalogError::Newer(_) => Status::internal(message),
            CatalogError::Contended
            | CatalogError::NowEncrypts(_)
            | CatalogError::UploadAbandoned
            | CatalogError::NodeClosed => Status::aborted(message),
            CatalogError::NoSuchPool(_) | CatalogError::NoSuchUpload => Status::not_found(message),
            CatalogError::PoolExists(_) => Status::already_exists(message),
            CatalogError::Invalid(_)
            | CatalogError::ConditionFailed
            | CatalogError::Forbidden(_)
            | CatalogError::NoLocks(_)
            | CatalogError::PoolState(_)
            | CatalogError::Retired(_)
            | CatalogError::PoolNotEmpty(_)
            | CatalogError::NodeNotEmpty(_) => Status::failed_precondition(message),
            CatalogError::TooMany(..) | CatalogError::Quota { .. } | CatalogError::Full(_) => {
                Status::resource_exhausted(message)
            }
        },
        Error::Invalid(_) => Status::invalid_argument(message),
        Error::NoSuchObject { .. }
        | Error::Deleted { .. }
        | Error::NoSuchVersion { .. }
        | Error::Marker { .. }
        | Error::NotFound(_) => Status::not_found(message),
        Error::OutOfRange(_) => Status::out_of_range(message),
        Error::Precondition(_) | Error::MasterKey(_) => Status::failed_precondition(message),
        Error::Unavailable(_) => Status::unavailable(message),
        Error::Exhausted(_) | Error::Busy(_) => Status::resource_exhausted(message),
        Error::Corrupt(_) => Status::data_loss(message),
        Error::Panicked(_) => Status::internal(message),
        Error::Stalled => Status::deadline_exceeded(message),
        Error::Client(cause) => match cause.downcast_ref::<Status>() {
            Some(status) => status.clone(),
            None => Status::cancelled(message),
        },
    }
}
