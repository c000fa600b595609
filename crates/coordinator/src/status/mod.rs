//! What the coordinator says of the cluster and its jobs, as gRPC, the page and the metrics show it.

mod cluster;
pub mod jobs;
mod order;
mod protection;
mod room;
mod warnings;

pub use cluster::Reporter;
pub use order::natural_order;
pub use protection::Guards;
pub use warnings::unused_code_flag;
