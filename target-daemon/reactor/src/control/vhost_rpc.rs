//! SPDK's `vhost_*` methods. They run on a thread of their own, and may wait.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use eci_engine::rpc::{RpcError, check_name, parse_params};
use serde::Deserialize;
use serde_json::{Value, json};

use super::bdev::{Bdev, Kind};
use super::{Control, Registry, system_error, with_code};
use crate::limits::QUEUES_MAX;
use crate::vhost::{Controller, Export};

const TRANSPORT: &str = "vhost_user_blk";

/// How long a deletion waits for the VM to disconnect.
const DISCONNECT_WAIT: Duration = Duration::from_secs(2);

/// As in SPDK, other keys are ignored. `packed_ring` is one: split rings serve every guest.
#[derive(Deserialize)]
struct Create {
    ctrlr: String,
    dev_name: String,
    cpumask: Option<String>,
    transport: Option<String>,
    #[serde(default)]
    readonly: bool,
    #[serde(alias = "queues")]
    num_queues: Option<u16>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Delete {
    ctrlr: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Get {
    name: Option<String>,
}

fn invalid(detail: impl std::fmt::Display) -> RpcError {
    system_error(libc::EINVAL, detail)
}

impl Control {
    pub(super) fn vhost_create_blk_controller(&self, params: Value) -> Result<Value, RpcError> {
        let params: Create = parse_params(params)?;
        let name = params.ctrlr;
        check_name("controller", &name)?;
        let queues = params.num_queues.unwrap_or(QUEUES_MAX);
        if !(1..=QUEUES_MAX).contains(&queues) {
            return Err(invalid(format_args!(
                "num_queues is {queues}; it must be 1 to {QUEUES_MAX}"
            )));
        } else if params
            .transport
            .is_some_and(|asked| !asked.eq_ignore_ascii_case(TRANSPORT))
        {
            return Err(invalid(format_args!("the only transport is {TRANSPORT}")));
        }
        let mut registry = self.registry();
        if registry.stopping {
            return Err(system_error(libc::EBUSY, "the target is stopping"));
        } else if registry.controllers.contains_key(&name) {
            let detail = format!("there is a controller {name:?} already");
            return Err(system_error(libc::EEXIST, detail));
        }
        let entry = registry.find(&params.dev_name)?;
        if entry.claim.is_some() {
            let detail = format!(
                "bdev {:?} belongs to a cache; serve its volume",
                params.dev_name
            );
            return Err(system_error(libc::EPERM, detail));
        }
        let bdev = entry.bdev.clone();
        let reactor = self.choose_reactor(&registry, &bdev, params.cpumask.as_deref())?;
        let path = self.options.vhost_dir.join(&name);
        let export = Export {
            name: name.clone(),
            readonly: params.readonly || bdev.readonly,
            bdev,
            queues,
            reactor,
            mailbox: self.reactors[reactor].mailbox.clone(),
        };
        let controller = Controller::start(export, path.clone(), self.options.socket_group)
            .map_err(|error| {
                system_error(
                    libc::EIO,
                    format_args!("socket {}: {error}", path.display()),
                )
            })?;
        registry.controllers.insert(name, controller);
        Ok(true.into())
    }

    /// A volume is served where it lives. A file goes to the least used reactor in the mask.
    fn choose_reactor(
        &self,
        registry: &Registry,
        bdev: &Bdev,
        mask: Option<&str>,
    ) -> Result<usize, RpcError> {
        let cores = &self.options.cores;
        let allowed = match mask {
            Some(mask) => parse_cpumask(mask)
                .filter(|asked| !asked.is_empty() && asked.iter().all(|core| cores.contains(core)))
                .ok_or_else(|| {
                    invalid(format_args!(
                        "cpumask {mask:?} must name reactors' cores: {cores:?}"
                    ))
                })?,
            None => cores.clone(),
        };
        if let Kind::Volume(volume) = &bdev.kind {
            return Ok(volume.reactor);
        }
        let load = |index: &usize| {
            let controllers = registry.controllers.values();
            controllers
                .filter(|controller| controller.export.reactor == *index)
                .count()
        };
        let candidates = (0..cores.len()).filter(|&index| allowed.contains(&cores[index]));
        Ok(candidates.min_by_key(load).unwrap_or(0))
    }

    fn find_controller(&self, name: &str) -> Result<Arc<Controller>, RpcError> {
        (self.registry().controllers.get(name).cloned()).ok_or_else(|| {
            system_error(
                libc::ENODEV,
                format_args!("there is no controller {name:?}"),
            )
        })
    }

    pub(super) fn vhost_delete_controller(&self, params: Value) -> Result<Value, RpcError> {
        let Delete { ctrlr: name } = parse_params(params)?;
        let controller = self.find_controller(&name)?;
        let deadline = Instant::now() + DISCONNECT_WAIT;
        while !controller.connections().is_empty() {
            if Instant::now() > deadline {
                let detail =
                    format!("a VM is connected to controller {name:?}; detach its disk first");
                return Err(system_error(libc::EBUSY, detail));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        controller.stop();
        (self.registry().controllers).retain(|_, other| !Arc::ptr_eq(other, &controller));
        Ok(true.into())
    }

    pub(super) fn vhost_get_controllers(&self, params: Value) -> Result<Value, RpcError> {
        let Get { name } = parse_params(params).map_err(with_code(RpcError::INTERNAL))?;
        let controllers = match name {
            Some(name) => vec![
                self.find_controller(&name)
                    .map_err(with_code(RpcError::INTERNAL))?,
            ],
            None => self.registry().controllers.values().cloned().collect(),
        };
        Ok(controllers
            .iter()
            .map(|controller| self.describe(controller))
            .collect())
    }

    fn describe(&self, controller: &Controller) -> Value {
        let export = &controller.export;
        let sessions: Vec<Value> = (controller.connections().iter())
            .map(|connection| {
                let queues = connection.running_queues.load(Ordering::Relaxed);
                json!({
                    "vid": connection.id,
                    "id": connection.id,
                    "name": format!("{}s{}", export.name, connection.id),
                    "started": queues > 0,
                    "max_queues": queues,
                    "inflight_task_cnt": connection.in_flight.load(Ordering::Relaxed),
                })
            })
            .collect();
        json!({
            "ctrlr": export.name,
            "cpumask": format_cpumask(self.reactors[export.reactor].core),
            "delay_base_us": 0,
            "iops_threshold": 0,
            "socket": controller.path.to_string_lossy(),
            "sessions": sessions,
            "backend_specific": {"block": {
                "readonly": export.readonly,
                "bdev": (!export.bdev.is_withdrawn()).then_some(&export.bdev.name),
                "transport": TRANSPORT,
            }},
        })
    }

    /// The calls that recreate the controllers. They name no core, so they outlive `reactor_cores`.
    pub(super) fn vhost_config(&self) -> Value {
        let registry = self.registry();
        let exports = registry
            .controllers
            .values()
            .map(|controller| &controller.export);
        let calls = exports
            .filter(|export| !export.bdev.is_withdrawn())
            .map(|export| {
                let mut params = json!({
                    "ctrlr": export.name,
                    "dev_name": export.bdev.name,
                    "readonly": export.readonly,
                    "transport": TRANSPORT,
                });
                if export.queues != QUEUES_MAX {
                    params["num_queues"] = export.queues.into();
                }
                json!({"method": "vhost_create_blk_controller", "params": params})
            });
        calls.collect()
    }
}

/// The cores of a mask such as `0x5`, or a list such as `[0,2-3]`.
fn parse_cpumask(mask: &str) -> Option<Vec<u32>> {
    let mask = mask.trim();
    let mut cores = Vec::new();
    if let Some(list) = mask.strip_prefix('[') {
        for item in list.strip_suffix(']')?.split(',') {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let core = |text: &str| {
                text.trim()
                    .parse::<u32>()
                    .ok()
                    .filter(|&n| n < libc::CPU_SETSIZE as u32)
            };
            cores.extend(core(first)?..=core(last)?);
            if cores.len() > libc::CPU_SETSIZE as usize {
                return None;
            }
        }
    } else {
        let digits = mask
            .strip_prefix("0x")
            .or(mask.strip_prefix("0X"))
            .unwrap_or(mask);
        for (place, digit) in (0..).zip(digits.chars().rev().filter(|&digit| digit != ',')) {
            let bits = digit.to_digit(16)?;
            cores.extend(
                (0..4)
                    .filter(|bit| bits >> bit & 1 == 1)
                    .map(|bit| 4 * place + bit),
            );
        }
    }
    Some(cores)
}

fn format_cpumask(core: u32) -> String {
    format!("0x{}{}", 1 << (core % 4), "0".repeat(core as usize / 4))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpumasks_are_read_as_spdk_writes_them() {
        assert_eq!(parse_cpumask("0x15"), Some(vec![0, 2, 4]));
        assert_eq!(parse_cpumask("2"), Some(vec![1]));
        assert_eq!(parse_cpumask("[0, 2-3]"), Some(vec![0, 2, 3]));
        assert_eq!(parse_cpumask(&format_cpumask(70)), Some(vec![70]));
        for bad in ["0xg", "[1", "[0-4000000000]"] {
            assert_eq!(parse_cpumask(bad), None, "{bad}");
        }
    }
}
