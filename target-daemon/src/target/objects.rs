//! Creates, changes and deletes objects on the daemon's own account.

use std::collections::HashMap;
use std::path::Path;

use eci_engine::rpc::RpcError;
use serde_json::{Value, json};

use super::{Recover, Target};
use crate::config::RuntimeKind;
use crate::output::shell_word;
use crate::plan::{ATTACH_NVME, CREATE_AIO, Key, Kind, Params, text};
use crate::preflight::device::image_sector_bytes;

/// What applies to one attempt at creating objects, and is not remembered.
#[derive(Default)]
pub struct Attempt {
    /// The cache to format, whatever its SSD holds.
    pub format: Option<String>,
    /// By VM.
    pub recover: HashMap<String, Recover>,
    /// VMs whose disks are known to be unusable, and why.
    pub unavailable: Vec<(String, String)>,
}

impl Target {
    /// Creates each wanted object that `is_chosen` and does not exist. One that fails is noted in
    /// the roster, and returned; the others go ahead.
    pub(super) async fn create_missing(
        &self,
        attempt: &Attempt,
        is_chosen: impl Fn(&Key) -> bool,
    ) -> Vec<(Key, RpcError)> {
        let mut missing = self.roster.borrow().saved.wanted.in_order();
        missing.retain(|(key, _)| is_chosen(key) && !self.roster.borrow().live.0.contains_key(key));
        for (key, _) in &missing {
            let mut roster = self.roster.borrow_mut();
            roster.in_hand.insert(key.clone());
            roster.failures.shift_remove(key);
        }
        let mut errors = Vec::new();
        for (key, params) in missing {
            if let Err(error) = self.create(&key, params, attempt).await {
                self.roster
                    .borrow_mut()
                    .failures
                    .insert(key.clone(), with_ways_out(&key, &error));
                errors.push((key, error));
            }
        }
        errors
    }

    async fn create(
        &self,
        key: &Key,
        mut params: Params,
        attempt: &Attempt,
    ) -> Result<(), RpcError> {
        let known_obstacle = {
            let roster = self.roster.borrow();
            let is_disk_of = |vm: &str| {
                let device = roster
                    .saved
                    .wanted
                    .device_of(&Key::new(crate::plan::CREATE_VOLUME, vm));
                device.is_some_and(|(device, _)| device == key)
            };
            let unavailable = attempt.unavailable.iter().find(|(vm, _)| is_disk_of(vm));
            unavailable
                .map(|(_, reason)| reason.clone())
                .or_else(|| roster.obstacle(&params))
        };
        if let Some(reason) = known_obstacle {
            return Err(RpcError::new(RpcError::NO_DEVICE, reason));
        }
        self.fit_to_this_run(key, &mut params);
        if key.kind() == Kind::Cache && attempt.format.as_ref() == Some(&key.name) {
            params.insert("format".into(), true.into());
        }
        if let (Kind::Volume, Some(way)) = (key.kind(), attempt.recover.get(&key.name)) {
            params.insert("recover".into(), json!(way));
        }
        let file = text(&params, "filename").map(String::from);
        match (self.call(&key.method, params.into()).await, file) {
            (Err(error), Some(file)) if !error.message.contains(&file) => Err(RpcError::new(
                error.code,
                format!("cannot open {file}: {}", error.message),
            )),
            (outcome, _) => outcome.map(drop),
        }
    }

    /// Saved parameters may come from a run on other cores, or in the other runtime.
    fn fit_to_this_run(&self, key: &Key, params: &mut Params) {
        let config = self.config();
        let core = params.get("core").and_then(Value::as_u64);
        if core.is_some_and(|core| {
            !config
                .reactor_cores
                .iter()
                .any(|&reactor| u64::from(reactor) == core)
        }) {
            params.remove("core");
        }
        if config.runtime == RuntimeKind::Spdk {
            params.remove("num_queues");
            // SPDK detects the sector size of a block device, but not of a file.
            let file = text(params, "filename").filter(|_| key.method == CREATE_AIO);
            if let Some(sector_bytes) = file.and_then(|file| image_sector_bytes(Path::new(file))) {
                params.entry("block_size").or_insert(sector_bytes.into());
            }
        }
    }

    /// Deletes an object. `options` are further parameters of the call that does it.
    pub(super) async fn delete(&self, key: &Key, options: Value) -> Result<(), RpcError> {
        let (method, name) = match key.kind() {
            Kind::Controller => ("vhost_delete_controller".into(), "ctrlr"),
            _ if key.method == ATTACH_NVME => ("bdev_nvme_detach_controller".into(), "name"),
            _ => (key.method.replace("_create", "_delete"), "name"),
        };
        let mut params = options;
        params[name] = key.name.as_str().into();
        self.roster.borrow_mut().in_hand.insert(key.clone());
        self.call(&method, params).await?;
        self.roster.borrow_mut().live.0.shift_remove(key);
        Ok(())
    }

    /// Ends one of the daemon's own changes: from here on, what happens to its objects is news.
    pub(super) async fn settle(&self) -> Result<(), RpcError> {
        let remembered = self.remember().await;
        self.roster.borrow_mut().in_hand.clear();
        remembered
    }

    /// Closes the disks of VMs that are not being served, to be opened anew: the operator may have
    /// put other files in their places.
    pub(super) async fn close_idle_disks(&self, is_chosen: impl Fn(&Key) -> bool) {
        let idle: Vec<Key> = {
            let roster = self.roster.borrow();
            let volumes = roster
                .failures
                .keys()
                .filter(|key| key.kind() == Kind::Volume && is_chosen(key));
            let disks = volumes
                .filter_map(|volume| roster.saved.wanted.device_of(volume))
                .map(|(key, _)| key);
            let is_idle = |key: &Key| {
                roster.live.0.contains_key(key)
                    && !roster.live.0.values().any(|user| key.supports(user))
            };
            disks
                .filter(|key| key.method == CREATE_AIO && is_idle(key))
                .cloned()
                .collect()
        };
        for key in idle {
            self.delete_or_warn(&key).await;
        }
    }

    pub(super) async fn delete_or_warn(&self, key: &Key) {
        if let Err(error) = self.delete(key, json!({})).await {
            tracing::warn!("cannot delete {key}: {error}");
        }
    }

    pub(super) fn log_not_served(&self) {
        for (key, reason) in self.roster.borrow().not_served() {
            tracing::error!("{key} is not served: {reason}");
        }
    }
}

/// The engine names the ways out of a refusal as RPC parameters. This adds the commands.
fn with_ways_out(key: &Key, error: &RpcError) -> String {
    if key.kind() != Kind::Volume || error.code != RpcError::REFUSED {
        return error.message.clone();
    }
    let ways: Vec<&str> = ["keep_dirty", "discard_dirty"]
        .into_iter()
        .filter(|way| error.message.contains(way))
        .collect();
    let preamble = format!("volume {} is not served: ", key.name);
    let (message, name) = (
        error.message.trim_start_matches(&preamble),
        shell_word(&key.name),
    );
    let way = if let [only] = ways[..] { only } else { "WAY" };
    format!(
        "{message}. After putting things right, run `eci-target reload`. To take a way out, run `eci-target recover \
         {name} {way}`, or start once with `--recover {name}={way}`"
    )
}
