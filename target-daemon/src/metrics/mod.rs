//! `/metrics`, for Prometheus.

mod families;
mod http;
mod page;

pub use http::serve;
