//! The SPDK runtime.

use async_trait::async_trait;
use eci_engine::admin;
use eci_engine::rpc::RpcError;
use eci_spdk::{Handle, Options, Started};
use serde_json::Value;

use super::{Framework, Launch, Running};

pub fn start(launch: Launch<'_>) -> anyhow::Result<Running> {
    let (config, changed) = (launch.config, launch.changed);
    let options = Options {
        cores: config.reactor_cores.clone(),
        vhost_dir: config.vhost_dir.clone(),
        socket_group: launch.socket_group,
        rpc_socket: config.rpc_socket.clone(),
        hugepages: config.spdk.hugepages,
        memory_bytes: config.spdk.memory.0,
        json_config: config.spdk.json_config.clone(),
        methods: launch.methods,
        dispatch: launch.dispatch,
        controllers_changed: Box::new(move || changed.notify_one()),
    };
    let Started {
        runtime,
        rings,
        handle,
    } = eci_spdk::start(options, launch.admin)?;
    let (admin, analysis) = admin::new(runtime, launch.platform, launch.inbox, rings);
    Ok(Running {
        framework: Box::new(handle),
        admin: Box::pin(admin.run()),
        analysis,
    })
}

#[async_trait(?Send)]
impl Framework for Handle {
    async fn call(&self, method: &str, params: Value) -> Result<Value, RpcError> {
        Handle::call(self, method, params).await
    }

    async fn configure(&self) -> anyhow::Result<()> {
        Ok(Handle::configure(self).await?)
    }

    async fn serve_rpc(&self) -> anyhow::Result<bool> {
        Handle::serve_rpc(self).await?;
        Ok(true)
    }

    /// SPDK's `spdk_kill_instance` sends the process a real signal.
    async fn stop_requested(&self) {
        std::future::pending().await
    }

    async fn stop_controllers(&self) {
        Handle::stop_controllers(self).await;
    }

    fn shutdown(&self) {
        Handle::shutdown(self.clone());
    }
}
