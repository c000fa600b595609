//! The codec through its public API. One binary, so that it links once.

mod allocation;
mod costs;
mod decode;
mod degraded;
mod dense;
mod golden;
mod misuse;
mod names;
mod repair;
mod stripe;
mod update;
