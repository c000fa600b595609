//! The codec through its public API. One binary, so that it links once.

mod allocation;
mod costs;
mod decode;
mod degraded;
mod dense;
mod fastest;
mod golden;
mod misuse;
mod names;
mod pieces;
mod repair;
mod stripe;
mod update;
