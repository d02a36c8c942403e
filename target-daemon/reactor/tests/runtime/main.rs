//! The embedded runtime from outside: its sockets and its RPC methods, serving files with no cache.

mod devices;
mod driver;
mod hostile_front_end;
mod hostile_guest;
mod protocol;
mod rpc;
mod target;
