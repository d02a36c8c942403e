//! The embedded runtime.

use async_trait::async_trait;
use eci_engine::admin;
use eci_engine::rpc::RpcError;
use eci_reactor::{Handle, Options, Started};
use serde_json::Value;

use super::{Framework, Launch, Running};

pub fn start(launch: Launch<'_>) -> anyhow::Result<Running> {
    let options = Options {
        cores: launch.config.reactor_cores.clone(),
        vhost_dir: launch.config.vhost_dir.clone(),
        socket_group: launch.socket_group,
    };
    let Started {
        runtime,
        rings,
        handle,
    } = eci_reactor::start(options, launch.admin)?;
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

    async fn stop_requested(&self) {
        Handle::stop_requested(self).await;
    }

    async fn stop_controllers(&self) {
        Handle::stop_controllers(self).await;
    }

    fn shutdown(&self) {
        Handle::shutdown(self.clone());
    }
}
