//! The cache's data path, on-SSD format and control plane, for any host.

#![deny(unsafe_code)]

pub mod checksum;
pub mod directory;
pub mod host;
pub mod mask;
pub mod stats;
pub mod units;
