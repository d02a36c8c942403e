//! The two runtimes, behind one face.

mod embedded;
#[cfg(feature = "spdk")]
mod spdk;

use std::sync::Arc;

use async_trait::async_trait;
use eci_engine::admin::{AdminHandle, Analysis, Inbox};
use eci_engine::rpc::RpcError;
use futures::future::LocalBoxFuture;
use serde_json::Value;
use tokio::sync::Notify;

use crate::config::{Config, RuntimeKind};
use crate::platform::Linux;

pub const NO_SPDK: &str = "runtime: this eci-target was built without SPDK. Install SPDK v26.01 where pkg-config finds it \
    and run `cargo build --release --features spdk`, or use `runtime: embedded`";

/// Receives a call's outcome, on the control thread.
pub type Reply = Box<dyn FnOnce(Result<Value, RpcError>) + Send>;

/// Hands a call from any thread to the daemon.
pub type Dispatch = Arc<dyn Fn(&str, Value, Reply) + Send + Sync>;

/// What a runtime is started with.
#[cfg_attr(
    not(feature = "spdk"),
    expect(dead_code, reason = "only SPDK has an RPC server of its own")
)]
pub struct Launch<'a> {
    pub config: &'a Config,
    pub socket_group: Option<u32>,
    pub admin: AdminHandle,
    pub inbox: Inbox,
    pub platform: Linux,
    /// For a runtime with an RPC server of its own: the methods that it must pass to `dispatch`.
    pub methods: Vec<&'static str>,
    pub dispatch: Dispatch,
    /// For the same: to be notified when another method may have changed a bdev or controller.
    pub changed: Arc<Notify>,
}

/// A runtime whose reactors are running.
pub struct Running {
    pub framework: Box<dyn Framework>,
    /// The engine's control plane, for the control thread to drive.
    pub admin: LocalBoxFuture<'static, ()>,
    pub analysis: Analysis,
}

/// Everything around the engine: the other bdevs, and the controllers.
#[async_trait(?Send)]
pub trait Framework {
    /// Any method but the engine's and the daemon's.
    async fn call(&self, method: &str, params: Value) -> Result<Value, RpcError>;

    /// Applies the runtime's own configuration, once the control plane runs and before the YAML.
    async fn configure(&self) -> anyhow::Result<()> {
        Ok(())
    }

    /// Opens the runtime's own RPC server; `false` if it has none.
    async fn serve_rpc(&self) -> anyhow::Result<bool> {
        Ok(false)
    }

    /// Returns when `spdk_kill_instance` was called.
    async fn stop_requested(&self);

    /// Takes no more requests from guests, in such a way that they can reconnect later.
    async fn stop_controllers(&self);

    /// Ends the reactors, after the engine has stopped.
    fn shutdown(&self);
}

pub fn start(launch: Launch<'_>) -> anyhow::Result<Running> {
    match launch.config.runtime {
        RuntimeKind::Embedded => embedded::start(launch),
        #[cfg(feature = "spdk")]
        RuntimeKind::Spdk => spdk::start(launch),
        #[cfg(not(feature = "spdk"))]
        RuntimeKind::Spdk => anyhow::bail!(NO_SPDK),
    }
}
