//! vhost-user-blk.
//!
//! A [`Controller`] accepts connections, and each has a thread that speaks the protocol
//! (`session`, `protocol`). It hands started virtqueues to a reactor, which polls them (`guest`,
//! `queue`, `ring`) and parses their requests (`chain`). Everything that comes from a front end or
//! lies in guest memory is untrusted, and is read once.

mod chain;
mod config;
mod connection;
mod controller;
mod guest;
mod inflight;
mod mapping;
mod memory;
mod protocol;
mod queue;
mod request;
mod ring;
mod session;
mod socket;

pub use controller::{Controller, Export};
pub use guest::Guests;
pub use mapping::report_fault;
pub use request::GuestRequest;
