//! The answer to `eci_get_status`, and its views.

pub mod canvas;
mod figures;
pub mod table;
pub mod view;
pub mod watch;

use std::path::PathBuf;

use eci_engine::stats::{OpStats, Stats, VolumeStats};
use serde::{Deserialize, Serialize};

use crate::config::RuntimeKind;

/// The answer to `bdev_eci_get_stats`, with what only the daemon knows.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    #[serde(flatten)]
    pub stats: Stats,
    pub target: About,
    pub controllers: Vec<Controller>,
    pub not_served: Vec<NotServed>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct About {
    pub version: String,
    pub runtime: RuntimeKind,
    pub pid: u32,
    pub uptime_s: u64,
    pub config_file: String,
    pub metrics_url: Option<String>,
    pub stopping: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Controller {
    pub name: String,
    /// `None` once its bdev was deleted.
    pub bdev: Option<String>,
    pub socket: PathBuf,
    /// The most queues that a guest may use, if that was set.
    pub queues: Option<u64>,
    pub connected: bool,
}

/// A VM that should be served and is not.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NotServed {
    pub name: String,
    /// The cause, and the ways out.
    pub reason: String,
}

/// A volume's requests under the name of each operation.
pub fn by_op(volume: &VolumeStats) -> [(&'static str, &OpStats); 5] {
    let all = &volume.requests;
    [
        ("read", &all.read),
        ("write", &all.write),
        ("flush", &all.flush),
        ("discard", &all.discard),
        ("write_zeroes", &all.write_zeroes),
    ]
}
