//! What the coordinator says of the cluster and its jobs, as gRPC, the page and the metrics show it.

mod cluster;
pub mod jobs;
mod order;
mod room;
mod warnings;

pub use cluster::Reporter;
pub use order::natural_order;
pub use room::Room;
pub use warnings::unused_code_flag;
