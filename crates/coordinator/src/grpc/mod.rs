//! The gRPC services. They only translate, so that no protobuf type reaches the other parts.

mod admin;
mod answer;
mod export;
mod jobs;
mod membership;
mod objects;
mod put;
mod status_codes;

use std::sync::Arc;

use regrow_proto::admin_server::{self, AdminServer};
use regrow_proto::membership_server::{self, MembershipServer};
use regrow_proto::objects_server::{self, ObjectsServer};
use regrow_transport::bulk;
use regrow_types::limits;
use tonic::service::Routes;

use crate::parts::Parts;
use crate::status::Reporter;

/// For every request that carries no object data.
const SMALL_MESSAGE_BYTES: usize = 64 << 10;

pub const SERVICES: [&str; 3] =
    [objects_server::SERVICE_NAME, admin_server::SERVICE_NAME, membership_server::SERVICE_NAME];

pub fn routes(parts: &Arc<Parts>, reporter: Arc<Reporter>) -> Routes {
    let objects = ObjectsServer::new(objects::ObjectsService {
        objects: parts.objects.clone(),
        cluster: parts.cluster.clone(),
    });
    let admin = AdminServer::new(admin::AdminService::new(parts, reporter));
    let membership = MembershipServer::new(membership::MembershipService(parts.clone()));
    let mut routes = Routes::new(objects.max_decoding_message_size(limits::MESSAGE_BYTES))
        .add_service(admin.max_decoding_message_size(SMALL_MESSAGE_BYTES))
        .add_service(membership.max_decoding_message_size(SMALL_MESSAGE_BYTES));
    bulk::PUT.serve(&mut routes, &parts.objects, objects::put);
    bulk::GET.serve_one(&mut routes, &parts.objects, objects::get);
    routes
}
