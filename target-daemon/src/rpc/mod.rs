//! JSON-RPC 2.0 over a Unix socket, framed as SPDK frames it.

pub mod client;
pub mod framing;
pub mod server;
