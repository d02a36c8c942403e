//! Reuse distances, hit curves, partitioning and write policy.

#![forbid(unsafe_code)]

mod policy;

pub use policy::{Scheme, WritePolicy};
