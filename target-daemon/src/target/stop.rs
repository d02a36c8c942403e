//! Draining and stopping a target.

use eci_engine::admin::StopReport;
use futures::future::join_all;
use serde_json::json;

use super::Target;
use crate::progress::DrainProgress;

impl Target {
    /// Writes every volume's dirty data to its disk, and returns what went wrong.
    pub async fn drain(&self) -> Vec<String> {
        let volumes = match self.admin.stats().await {
            Ok(stats) => stats.volumes,
            Err(error) => return vec![error.message],
        };
        let flushes = join_all(
            volumes
                .iter()
                .map(|volume| self.call("bdev_eci_flush", json!({"name": volume.name}))),
        );
        let show_progress = async {
            let mut progress = DrainProgress::new();
            loop {
                if let Ok(stats) = self.admin.stats().await {
                    progress.show(stats.volumes.iter().map(|volume| volume.dirty_bytes).sum());
                }
                tokio::time::sleep(DrainProgress::PERIOD).await;
            }
        };
        tokio::select! {
            outcomes = flushes => outcomes.into_iter().filter_map(Result::err).map(|error| error.message).collect(),
            never = show_progress => never,
        }
    }

    /// The first step of a stop. Dirty data can still be drained after it.
    pub async fn stop_serving(&self) {
        if let Err(error) = self.remember().await {
            tracing::error!("{error}");
        }
        let written = self.written.lock().await;
        self.is_stopping.set(true);
        drop(written);
        self.framework.stop_controllers().await;
    }

    /// Commits every volume and ends all threads.
    pub async fn stop(&self) -> StopReport {
        if !self.is_stopping.get() {
            self.stop_serving().await;
        }
        let report = self.admin.stop(false).await;
        if let Some((admin, analyzer)) = self.control_plane.take() {
            let admin_ended = admin.await.is_ok();
            analyzer.thread().unpark();
            if !admin_ended || analyzer.join().is_err() {
                tracing::error!("the control plane had crashed");
            }
        }
        self.framework.shutdown();
        report
    }
}
