//! The runtime's bdevs and controllers, and the calls that change them.

mod bdev;
mod bdev_rpc;
mod handle;
mod runtime;
mod vhost_rpc;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::{Arc, Mutex, MutexGuard};

use eci_engine::admin::AdminHandle;
use eci_engine::rpc::RpcError;
use serde_json::Value;

pub use self::bdev::{Backing, Bdev};
use self::handle::StopRequest;
pub use self::handle::{Handle, METHODS};
pub use self::runtime::EmbeddedRuntime;
use crate::vhost::Controller;
use crate::{Options, lock, reactor};

pub struct Control {
    options: Options,
    admin: AdminHandle,
    reactors: Vec<reactor::Thread>,
    registry: Mutex<Registry>,
    stop_request: StopRequest,
}

/// Its lock is never held across a wait.
#[derive(Default)]
struct Registry {
    /// In order of creation.
    bdevs: Vec<Entry>,
    controllers: BTreeMap<String, Arc<Controller>>,
    /// The calls that recreate the engine's caches and volumes.
    engine_config: Vec<Value>,
    /// Controllers have been stopped, and no more may start.
    stopping: bool,
}

struct Entry {
    bdev: Arc<Bdev>,
    /// What keeps an aio bdev's file open while nothing uses it.
    file: Option<Arc<crate::device::DeviceFile>>,
    /// While the engine has claimed it: what keeps the file open for the engine.
    claim: Option<Arc<crate::device::DeviceFile>>,
}

impl Control {
    pub fn new(options: Options, admin: AdminHandle, reactors: Vec<reactor::Thread>) -> Self {
        Self {
            options,
            admin,
            reactors,
            registry: Mutex::default(),
            stop_request: StopRequest::new(),
        }
    }

    fn registry(&self) -> MutexGuard<'_, Registry> {
        lock(&self.registry)
    }

    /// Sets a bdev's size, and tells its guests.
    fn resize(&self, bdev: &Arc<Bdev>, size_bytes: u64) {
        bdev.size_bytes
            .store(size_bytes, std::sync::atomic::Ordering::SeqCst);
        for controller in self.registry().controllers_of(bdev) {
            for connection in controller.connections() {
                connection.announce_config_change();
            }
        }
    }
}

impl Registry {
    /// The bdevs that have not been deleted. A deleted one stays listed until it is released.
    fn present(&self) -> impl Iterator<Item = &Entry> {
        self.bdevs.iter().filter(|entry| !entry.bdev.is_withdrawn())
    }

    fn find(&mut self, name: &str) -> Result<&mut Entry, RpcError> {
        (self.bdevs.iter_mut())
            .find(|entry| entry.bdev.name == name && !entry.bdev.is_withdrawn())
            .ok_or_else(|| system_error(libc::ENODEV, format_args!("there is no bdev {name:?}")))
    }

    fn forget_unused(&mut self) {
        (self.bdevs).retain(|entry| !entry.bdev.is_withdrawn() || entry.claim.is_some());
    }

    fn check_name_is_free(&self, name: &str) -> Result<(), RpcError> {
        match self.bdevs.iter().any(|entry| entry.bdev.name == name) {
            true => Err(system_error(
                libc::EEXIST,
                format_args!("there is a bdev {name:?} already"),
            )),
            false => Ok(()),
        }
    }

    fn controllers_of(&self, bdev: &Arc<Bdev>) -> impl Iterator<Item = &Arc<Controller>> {
        (self.controllers.values()).filter(|controller| Arc::ptr_eq(&controller.export.bdev, bdev))
    }
}

/// An error with SPDK's code and words for `errno`, followed by the particulars.
fn system_error(errno: i32, detail: impl Display) -> RpcError {
    let text = std::io::Error::from_raw_os_error(errno).to_string();
    let words = text.split(" (os error").next().unwrap_or_default();
    RpcError::new(-errno, format!("{words}: {detail}"))
}

/// SPDK's methods differ in the code that they give for the same fault.
fn with_code(code: i32) -> impl Fn(RpcError) -> RpcError {
    move |error| RpcError { code, ..error }
}
