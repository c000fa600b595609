//! What happens to every gRPC call that a daemon serves, whichever service it is for.

mod deadline;
mod framing;
mod gate;
mod inflate;
mod status;

pub use self::gate::{Gate, Peer};
