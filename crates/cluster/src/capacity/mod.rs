//! Decides how much more the nodes can take, and which failures would stop puts.
//!
//! The sum of the free space says little, since each segment needs room on n nodes at once.

mod filling;
mod rebalance;
mod rooms;
mod solve;
#[cfg(test)]
mod tests;
mod whole;

pub use rebalance::shares;
pub use whole::{Capacity, Obstacle, Shape, Survival, ZoneRisk};
