//! An async client for a Regrow storage cluster.
//!
//! ```no_run
//! # async fn example() -> Result<(), regrow_client::Error> {
//! use regrow_client::Client;
//!
//! let client = Client::builder().coordinator("http://127.0.0.1:7400").build()?;
//! client.put_bytes("greeting", "hello").await?;
//! assert_eq!(client.get("greeting").await?.into_vec().await?, b"hello");
//! # Ok(())
//! # }
//! ```
//!
//! It needs a Tokio runtime. Data moves as [`Bytes`], and a put takes a `Stream` of `futures` 0.3.
//! The types that it returns serialise to the JSON that the `regrow` command prints.

#![warn(missing_docs)]

mod admin;
mod cluster;
mod connect;
mod error;
mod objects;
mod report;

pub use admin::{CatalogExport, PoolOptions, RepairOptions, Watch};
pub use bytes::Bytes;
pub use cluster::{
    Health, Node, NodeState, Pool, Recovery, Status, Steering, Strays, Versioning, Waiting, Writes,
};
pub use connect::{Builder, Client};
pub use error::{Error, ErrorKind};
pub use objects::{Column, Deleted, Download, Object, Page, PutOptions, Segment, Stat, Stored};
pub use report::{Helper, JobKind, JobState, Method, ObjectName, Report};

/// Declares an enum of the protocol's, with a name for each variant and room for later ones.
macro_rules! wire_enum {
    ($(#[$doc:meta])* $name:ident from $wire:ident { $($(#[$variant_doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $text)] $variant,)*
            /// A value of a later release.
            #[serde(rename = "unknown")]
            Unknown,
        }

        impl $name {
            pub(crate) fn from_wire(number: i32) -> Self {
                $(if number == regrow_proto::$wire::$variant as i32 {
                    return Self::$variant;
                })*
                Self::Unknown
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(match self {
                    $(Self::$variant => $text,)*
                    Self::Unknown => "unknown",
                })
            }
        }
    };
}

/// Declares a struct that mirrors a message. A field is the message's of the same name, unless it
/// is given as `= expression` of `$message`.
macro_rules! wire_struct {
    ($(#[$doc:meta])* $name:ident from $message:ident: $wire:ty {
        $($(#[$field_doc:meta])* $field:ident: $type:ty $(= $value:expr)?,)*
    }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, serde::Serialize)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl $name {
            pub(crate) fn from_wire($message: $wire) -> Self {
                Self { $($field: $crate::wire_struct!(@value $message.$field $(, $value)?),)* }
            }
        }
    };
    (@value $plain:expr) => { $plain };
    (@value $plain:expr, $value:expr) => { $value };
}

use {wire_enum, wire_struct};

fn each<W, T>(messages: Vec<W>, convert: fn(W) -> T) -> Vec<T> {
    messages.into_iter().map(convert).collect()
}
