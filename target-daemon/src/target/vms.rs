//! A whole VM at a time: its disk's bdev, its volume and its controller.

use std::fs;
use std::path::Path;

use eci_engine::platform::Custody;
use eci_engine::rpc::RpcError;
use eci_engine::units::format_size;
use serde::Deserialize;
use serde_json::{Value, json};

use super::objects::Attempt;
use super::roster::Roster;
use super::{Recover, Target, invalid};
use crate::config::Vm;
use crate::plan::{ATTACH_NVME, CREATE_CONTROLLER, CREATE_VOLUME, Key, Kind, Plan};
use crate::preflight::device::Place;
use crate::preflight::{Findings, Preflight};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Removal {
    name: String,
    #[serde(default)]
    force: bool,
    #[serde(default)]
    keep_dirty: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Recovery {
    name: String,
    recover: Recover,
}

pub fn no_such_vm(name: &str) -> RpcError {
    RpcError::new(RpcError::NO_DEVICE, format!("there is no VM named {name}"))
}

/// A VM's controllers, volume and disk, in the order that they can be deleted.
fn parts_of(plan: &Plan, volume: &Key) -> Vec<Key> {
    let disk = plan.device_of(volume).map(|(key, _)| key);
    // An NVMe controller may carry other VMs' namespaces.
    let disk = disk.filter(|disk| plan.0.values().filter(|user| disk.supports(user)).count() == 1);
    plan.controllers_of(volume)
        .into_iter()
        .chain([volume.clone()])
        .chain(disk.cloned())
        .collect()
}

impl Target {
    /// Checks a VM's disk as a start would, and makes its image if that is asked for.
    fn prepare_disk(&self, vm: &Vm, recovering: &[String]) -> Result<Findings, RpcError> {
        let (config, roster) = (self.config(), self.roster.borrow());
        let earlier = &roster.saved.wanted;
        let preflight = Preflight {
            config: &config,
            ledger: &self.ledger,
            earlier,
            is_running: true,
            format: false,
            recovering,
        };
        let mut findings = Findings::default();
        preflight.check_vm(vm, &mut findings).map_err(invalid)?;
        findings.carry_out().map_err(invalid)?;
        Ok(findings)
    }

    /// Either all of the VM exists afterwards, or none of it.
    pub(super) async fn add_vm(&self, vm: Vm) -> Result<Value, RpcError> {
        let _changing = self.changing.lock().await;
        self.remember().await?;
        let config = self.config();
        config.validate_vm(&vm).map_err(invalid)?;
        let mut plan = Plan::of_vm(&vm, &config.cache.name, config.runtime);
        plan.0.retain(|key, _| {
            key.method != ATTACH_NVME || !self.roster.borrow().live.0.contains_key(key)
        });
        self.check_unused(&vm, &plan)?;
        let findings = self.prepare_disk(&vm, &[])?;
        self.roster
            .borrow_mut()
            .saved
            .wanted
            .0
            .extend(plan.0.clone());
        let errors = self
            .create_missing(&Attempt::default(), |key| plan.0.contains_key(key))
            .await;
        // A refused VM stays on the roster, where `status` shows it and `recover` finds it.
        if errors
            .first()
            .is_some_and(|(_, error)| error.code != RpcError::REFUSED)
        {
            for key in parts_of(&plan, &Key::new(CREATE_VOLUME, &vm.name)) {
                if !errors.iter().any(|(failed, _)| *failed == key) {
                    self.delete_or_warn(&key).await;
                }
                self.roster.borrow_mut().forget(&key);
            }
            for image in &findings.new_images {
                let _ = fs::remove_file(&image.path);
            }
        }
        self.conclude(&vm.name, errors).await
    }

    fn check_unused(&self, vm: &Vm, plan: &Plan) -> Result<(), RpcError> {
        let exists = |message| Err(RpcError::new(RpcError::EXISTS, message));
        let roster = self.roster.borrow();
        let is_taken = |key: &&Key| {
            roster.saved.wanted.0.contains_key(*key) || roster.live.0.contains_key(*key)
        };
        if let Some(key) = plan
            .0
            .keys()
            .filter(is_taken)
            .min_by_key(|key| key.kind() != Kind::Volume)
        {
            return exists(format!("name: the {key} exists already"));
        }
        let Some(path) = vm.disk.path() else {
            return Ok(());
        };
        if !path.is_absolute() {
            return Err(invalid(format!(
                "disk: {} is not an absolute path",
                path.display()
            )));
        }
        let mut files = roster.saved.wanted.files().chain(roster.live.files());
        match files.find(|(_, file)| Place::of(Path::new(file)) == Place::of(path)) {
            Some((key, _)) => exists(format!("disk: {} is in use as the {key}", path.display())),
            None => Ok(()),
        }
    }

    /// Answers with the VM's controller, or with the first of `errors`.
    async fn conclude(&self, name: &str, errors: Vec<(Key, RpcError)>) -> Result<Value, RpcError> {
        self.settle().await?;
        if let Some((key, error)) = errors.into_iter().next() {
            let explained = self.roster.borrow().failures.get(&key).cloned();
            return Err(RpcError::new(
                error.code,
                explained.unwrap_or(error.message),
            ));
        }
        let controllers = self.controllers().await?;
        Ok(json!(controllers.iter().find(
            |controller| controller.bdev.as_deref() == Some(name)
        )))
    }

    pub(super) async fn remove_vm(
        &self,
        Removal {
            name,
            force,
            keep_dirty,
        }: Removal,
    ) -> Result<Value, RpcError> {
        let volume = Key::new(CREATE_VOLUME, &name);
        // The drain comes first: other changes need not wait for it, and a VM whose data cannot be
        // saved stays as it was.
        if !force && !keep_dirty && self.roster.borrow().live.0.contains_key(&volume) {
            let controllers = self.roster.borrow().live.controllers_of(&volume);
            self.check_no_guests(&controllers).await?;
            self.call("bdev_eci_flush", json!({"name": name}))
                .await
                .map_err(with_ways_to_remove)?;
        }
        let _changing = self.changing.lock().await;
        self.remember().await?;
        let (parts, is_wanted, is_served, is_configured) = {
            let Roster { saved, live, .. } = &*self.roster.borrow();
            let is_served = live.0.contains_key(&volume);
            let mut parts = parts_of(&saved.wanted, &volume);
            parts.retain(|key| key.kind() != Kind::Controller || !live.0.contains_key(key));
            parts.splice(..0, live.controllers_of(&volume));
            (
                parts,
                saved.wanted.0.contains_key(&volume),
                is_served,
                saved.configured.0.contains_key(&volume),
            )
        };
        let parked = self.parked(&name).await?;
        let parked_bytes = parked.as_ref().map(|(_, dirty_bytes)| *dirty_bytes);
        if !is_wanted && !is_served && parked_bytes.is_none() {
            return Err(no_such_vm(&name));
        }
        self.check_no_guests(&parts).await?;
        if let Some(dirty_bytes) = parked_bytes.filter(|_| !force && !keep_dirty) {
            let dirty = format_size(dirty_bytes);
            let message = format!(
                "{name} is not being served, so its {dirty} of dirty data cannot be written to its disk"
            );
            return Err(with_ways_to_remove(RpcError::new(RpcError::BUSY, message)));
        }
        let mut outcome = Ok(());
        for key in &parts {
            let is_live = self.roster.borrow().live.0.contains_key(key);
            if *key == volume && (is_live || (force && parked_bytes.is_some())) {
                outcome = self
                    .delete(key, json!({"force": force, "keep_dirty": keep_dirty}))
                    .await;
            } else if is_live {
                outcome = self.delete(key, json!({})).await;
            }
            if outcome.is_err() {
                self.create_missing(&Attempt::default(), |key| parts.contains(key))
                    .await;
                break;
            }
            if key.kind() != Kind::Controller {
                let done = parts.iter().filter(|part| part.kind() >= key.kind());
                done.for_each(|part| self.roster.borrow_mut().forget(part));
            }
        }
        self.settle().await?;
        outcome?;
        if let Some((custody, _)) = parked.filter(|_| force) {
            self.ledger
                .end_unserved(&custody)
                .map_err(|error| RpcError::new(RpcError::IO, format!("{error:#}")))?;
        }
        let dirty_bytes = self
            .parked(&name)
            .await?
            .map_or(0, |(_, dirty_bytes)| dirty_bytes);
        Ok(json!({"in_config": is_configured, "dirty_bytes": dirty_bytes}))
    }

    /// Which cache keeps how many dirty bytes for a VM that is not served.
    async fn parked(&self, name: &str) -> Result<Option<(Custody, u64)>, RpcError> {
        Ok(self.stats().await?.caches.iter().find_map(|cache| {
            let parked = cache.parked.iter().find(|parked| parked.name == name)?;
            let cache_uuid = u128::from_str_radix(&cache.uuid.replace('-', ""), 16).ok()?;
            Some((
                Custody {
                    cache_uuid,
                    volume: name.into(),
                },
                parked.dirty_bytes,
            ))
        }))
    }

    /// Fails if any of `keys` is a controller that a guest is connected to.
    pub(super) async fn check_no_guests(&self, keys: &[Key]) -> Result<(), RpcError> {
        let controllers = self.controllers().await?;
        let is_chosen = |name: &str| keys.contains(&Key::new(CREATE_CONTROLLER, name));
        match controllers
            .iter()
            .find(|controller| controller.connected && is_chosen(&controller.name))
        {
            None => Ok(()),
            Some(busy) => Err(RpcError::new(
                RpcError::BUSY,
                format!(
                    "a guest is connected to {}. Shut it down, or unplug its disk, first",
                    busy.name
                ),
            )),
        }
    }

    pub(super) async fn recover_vm(
        &self,
        Recovery { name, recover }: Recovery,
    ) -> Result<Value, RpcError> {
        let _changing = self.changing.lock().await;
        self.remember().await?;
        let volume = Key::new(CREATE_VOLUME, &name);
        let parts = {
            let Roster { saved, live, .. } = &*self.roster.borrow();
            if live.0.contains_key(&volume) {
                return Err(invalid(format!(
                    "{name} is being served, so there is nothing to recover"
                )));
            }
            saved
                .wanted
                .0
                .get(&volume)
                .ok_or_else(|| no_such_vm(&name))?;
            parts_of(&saved.wanted, &volume)
        };
        let mut attempt = Attempt {
            recover: [(name.clone(), recover)].into(),
            ..Attempt::default()
        };
        if let Some(vm) = self.config().vms.iter().find(|vm| vm.name == name) {
            let recovering = if recover == Recover::DiscardDirty {
                vec![name.clone()]
            } else {
                Vec::new()
            };
            attempt.unavailable = self.prepare_disk(vm, &recovering)?.unavailable;
        }
        self.close_idle_disks(|key| *key == volume).await;
        let errors = self
            .create_missing(&attempt, |key| parts.contains(key))
            .await;
        self.conclude(&name, errors).await
    }

    /// Opens the disks of volumes that hold dirty data but are no longer configured, at the paths
    /// where they were last served from. The engine still checks that each is the right disk.
    pub async fn adopt_parked(&self) -> Result<(), RpcError> {
        let _changing = self.changing.lock().await;
        let mut adopted = Plan::default();
        for cache in self.stats().await?.caches {
            for parked in cache.parked {
                let is_wanted = self
                    .roster
                    .borrow()
                    .saved
                    .wanted
                    .0
                    .contains_key(&Key::new(CREATE_VOLUME, &parked.name));
                let Some(path) = self.ledger.path_of(&parked.name).filter(|_| !is_wanted) else {
                    continue;
                };
                let vm = serde_json::from_value(json!({"name": parked.name, "disk": path}))
                    .map_err(invalid)?;
                adopted
                    .0
                    .extend(Plan::of_vm(&vm, &cache.name, self.config().runtime).0);
            }
        }
        self.roster
            .borrow_mut()
            .saved
            .wanted
            .0
            .extend(adopted.0.clone());
        self.create_missing(&Attempt::default(), |key| {
            key.kind() != Kind::Controller && adopted.0.contains_key(key)
        })
        .await;
        self.settle().await
    }
}

fn with_ways_to_remove(error: RpcError) -> RpcError {
    let ways = "To remove it all the same, keep that data on the SSD with --keep-dirty, or give it up with --force";
    RpcError::new(
        error.code,
        format!("{}. {ways}", error.message.trim_end_matches('.')),
    )
}
