//! The codec through its public API. One binary, so that it links once.

mod decode;
mod repair;
mod stripe;
