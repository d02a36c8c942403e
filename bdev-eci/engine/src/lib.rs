//! The cache's data path, on-SSD format and control plane, for any host.

pub mod checksum;
pub mod host;
pub mod stats;
