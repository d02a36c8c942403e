//! Block trace readers, analysis, simulation and replay.

mod request;
pub mod simulate;

pub use request::Request;
