//! A running target: the engine in a runtime, with the objects that the YAML and RPC calls ask for.

mod growth;
mod methods;
mod objects;
mod reload;
mod roster;
mod start;
mod stop;
mod vms;

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::thread;
use std::time::Instant;

use eci_engine::admin::AdminHandle;
use eci_engine::rpc::RpcError;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::sync::Mutex;

use roster::Roster;
pub use start::{Purpose, Start, block_on};

use crate::config::Config;
use crate::plan::{CREATE_VOLUME, Call, Key, Plan, text};
use crate::platform::Ledger;
use crate::runtime::Framework;
use crate::state::{Saved, StateDir};

/// A way out of a refusal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
#[value(rename_all = "snake_case")]
pub enum Recover {
    /// This is the right disk, and the cache's dirty data is newer than anything on it
    #[value(alias = "keep-dirty")]
    KeepDirty,
    /// Serve the disk as it is, and give up the dirty data for good
    #[value(alias = "discard-dirty")]
    DiscardDirty,
}

/// It lives on the control thread.
pub struct Target {
    purpose: Purpose,
    config_file: PathBuf,
    config: RefCell<Rc<Config>>,
    admin: AdminHandle,
    framework: Box<dyn Framework>,
    ledger: Rc<Ledger>,
    state_dir: StateDir,
    roster: RefCell<Roster>,
    /// What `state_dir` holds. The lock keeps the runtime's reports in order.
    written: Mutex<Saved>,
    /// Held through each of the daemon's own changes that takes several calls.
    changing: Mutex<()>,
    is_stopping: Cell<bool>,
    control_plane: Cell<Option<(tokio::task::JoinHandle<()>, thread::JoinHandle<()>)>>,
    started: Instant,
    metrics_url: Option<String>,
}

impl Target {
    pub fn config(&self) -> Rc<Config> {
        self.config.borrow().clone()
    }

    pub fn config_file(&self) -> &Path {
        &self.config_file
    }

    /// Whether the disk of a VM that is not served may lack data that some cache holds.
    pub fn may_have_dirty_data(&self, vm: &str) -> bool {
        let roster = self.roster.borrow();
        let disk = roster.saved.wanted.device_of(&Key::new(CREATE_VOLUME, vm));
        let file = disk.and_then(|(_, params)| text(params, "filename"));
        file.is_none_or(|file| self.ledger.custody_at(Path::new(file)).is_some())
    }

    pub fn framework(&self) -> &dyn Framework {
        &*self.framework
    }

    /// Makes one call on the engine or the runtime, and remembers nothing of it.
    async fn call(&self, method: &str, params: Value) -> Result<Value, RpcError> {
        if eci_engine::rpc::METHODS.contains(&method) {
            self.admin.call(method, params).await
        } else {
            self.framework.call(method, params).await
        }
    }

    async fn live_plan(&self) -> Result<Plan, RpcError> {
        let mut calls: Vec<Call> = Vec::new();
        for subsystem in ["bdev", "vhost_blk"] {
            let report = self
                .call("framework_get_config", json!({"name": subsystem}))
                .await?;
            calls.extend(
                serde_json::from_value::<Option<Vec<Call>>>(report)
                    .map_err(internal)?
                    .unwrap_or_default(),
            );
        }
        Ok(calls.into())
    }

    /// Brings the roster and `state_dir` up to date with what exists now.
    async fn remember(&self) -> Result<(), RpcError> {
        let mut written = self.written.lock().await;
        // Objects that vanish because the target is stopping were not deleted.
        if self.is_stopping.get() {
            return Ok(());
        }
        let live = self.live_plan().await?;
        let mut roster = self.roster.borrow_mut();
        roster.absorb(live);
        if self.purpose == Purpose::Serve && roster.saved != *written {
            self.state_dir.save(&roster.saved).map_err(|error| {
                RpcError::new(
                    RpcError::IO,
                    format!("the change was made, but a restart would undo it: {error:#}"),
                )
            })?;
            written.clone_from(&roster.saved);
        }
        Ok(())
    }
}

fn internal(cause: impl ToString) -> RpcError {
    RpcError::new(RpcError::INTERNAL, cause.to_string())
}

fn invalid(cause: impl ToString) -> RpcError {
    RpcError::new(RpcError::INVALID, cause.to_string())
}
