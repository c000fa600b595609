//! The methods that carry object data, and where their messages have it.

use bytes::Bytes;
use regrow_proto::{
    GetRequest, GetResponse, ProjectRequest, PutColumnRequest, PutColumnResponse, PutRequest,
    PutResponse, ReadColumnRequest, ReadSliceRequest, Stripe, get_response, put_column_request,
    put_request,
};

use super::message::Carrier;
use super::method::Method;

pub const PUT: Method<PutRequest, PutResponse> = Method::new("/regrow.v1.Objects/Put");
pub const GET: Method<GetRequest, GetResponse> = Method::new("/regrow.v1.Objects/Get");
pub const PUT_COLUMN: Method<PutColumnRequest, PutColumnResponse> =
    Method::new("/regrow.v1.StorageNode/PutColumn");
pub const READ_COLUMN: Method<ReadColumnRequest, Stripe> =
    Method::new("/regrow.v1.StorageNode/ReadColumn");
pub const PROJECT: Method<ProjectRequest, Stripe> = Method::new("/regrow.v1.StorageNode/Project");
pub const READ_SLICE: Method<ReadSliceRequest, Stripe> =
    Method::new("/regrow.v1.StorageNode/ReadSlice");

/// For a message whose payload is one case of its `oneof part`.
macro_rules! payload_in_part {
    ($message:ty, $case:path, $field:literal) => {
        impl Carrier for $message {
            const PAYLOAD_FIELD: Option<u8> = Some($field);

            fn take_payload(&mut self) -> Option<Bytes> {
                match self.part.take_if(|part| matches!(part, $case(_)))? {
                    $case(payload) => Some(payload),
                    _ => None,
                }
            }
        }
    };
}

payload_in_part!(PutRequest, put_request::Part::Data, 2);
payload_in_part!(GetResponse, get_response::Part::Data, 2);
payload_in_part!(PutColumnRequest, put_column_request::Part::Stripe, 2);

impl Carrier for Stripe {
    const PAYLOAD_FIELD: Option<u8> = Some(1);

    fn take_payload(&mut self) -> Option<Bytes> {
        Some(std::mem::take(&mut self.data)).filter(|data| !data.is_empty())
    }
}

impl Carrier for PutResponse {}
impl Carrier for GetRequest {}
impl Carrier for PutColumnResponse {}
impl Carrier for ReadColumnRequest {}
impl Carrier for ProjectRequest {}
impl Carrier for ReadSliceRequest {}
