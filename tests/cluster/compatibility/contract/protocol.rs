//! The services, methods, messages, fields and enum values of the `.proto` files, by reflection.

use std::collections::BTreeSet;

use prost::Message;
use prost_types::field_descriptor_proto::Label;
use prost_types::{
    DescriptorProto, EnumDescriptorProto, FieldDescriptorProto, FileDescriptorProto,
    MethodDescriptorProto,
};
use regrow_harness::Daemon;
use tonic::transport::{Channel, Endpoint};
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use super::listing::Listing;

pub async fn survey(listing: &mut Listing, role: &str, daemon: &Daemon) {
    let channel = Endpoint::from_shared(daemon.url()).unwrap().connect().await.unwrap();
    let mut pending = vec![MessageRequest::ListServices(String::new())];
    let mut seen = BTreeSet::new();
    while let Some(request) = pending.pop() {
        match ask(&channel, request).await {
            MessageResponse::ListServicesResponse(list) => {
                let names = list.service.into_iter().map(|service| service.name);
                listing.add(&format!("grpc {role}"), names.clone());
                let own = names.filter(|name| name.starts_with("regrow."));
                pending.extend(own.map(MessageRequest::FileContainingSymbol));
            }
            MessageResponse::FileDescriptorResponse(files) => {
                for bytes in files.file_descriptor_proto {
                    let file = FileDescriptorProto::decode(&bytes[..]).unwrap();
                    describe_file(listing, &file);
                    let imports = file.dependency.into_iter();
                    let new = imports.filter(|name| seen.insert(name.clone()));
                    pending.extend(new.map(MessageRequest::FileByFilename));
                }
            }
            other => panic!("reflection answers {other:?}"),
        }
    }
}

async fn ask(channel: &Channel, request: MessageRequest) -> MessageResponse {
    let request = ServerReflectionRequest { host: String::new(), message_request: Some(request) };
    let mut client = ServerReflectionClient::new(channel.clone());
    let answers = client.server_reflection_info(tokio_stream::once(request)).await.unwrap();
    answers.into_inner().message().await.unwrap().unwrap().message_response.unwrap()
}

/// Subjects name the file, since generated code is imported by it.
fn describe_file(listing: &mut Listing, file: &FileDescriptorProto) {
    let scope = format!("proto {} {}", file.name(), file.package());
    for service in &file.service {
        listing.add(&format!("{scope}.{}", service.name()), service.method.iter().map(method));
    }
    describe_types(listing, &scope, &file.message_type, &file.enum_type);
}

fn describe_types(
    listing: &mut Listing,
    scope: &str,
    messages: &[DescriptorProto],
    enums: &[EnumDescriptorProto],
) {
    for message in messages {
        let subject = format!("{scope}.{}", message.name());
        listing.add(&subject, message.field.iter().map(|it| field(message, it)));
        describe_types(listing, &subject, &message.nested_type, &message.enum_type);
    }
    for enumeration in enums {
        let values = enumeration.value.iter().map(|it| format!("{}={}", it.name(), it.number()));
        listing.add(&format!("{scope}.{}", enumeration.name()), values);
    }
}

fn method(method: &MethodDescriptorProto) -> String {
    let side = |streams, name| format!("{}{}", if streams { "stream," } else { "" }, short(name));
    let input = side(method.client_streaming(), method.input_type());
    let output = side(method.server_streaming(), method.output_type());
    format!("{}({input})->({output})", method.name())
}

fn field(message: &DescriptorProto, field: &FieldDescriptorProto) -> String {
    let kind = match field.type_name() {
        "" => field.r#type().as_str_name().trim_start_matches("TYPE_").to_lowercase(),
        name => short(name).to_owned(),
    };
    let presence = match field.oneof_index {
        _ if field.label() == Label::Repeated => ",repeated".to_owned(),
        _ if field.proto3_optional() => ",optional".to_owned(),
        Some(index) => format!(",oneof-{}", message.oneof_decl[index as usize].name()),
        None => String::new(),
    };
    format!("{}={},{kind}{presence}", field.name(), field.number())
}

fn short(type_name: &str) -> &str {
    type_name.trim_start_matches(".regrow.v1.")
}
