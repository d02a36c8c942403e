//! Holds a configuration against the machine, before anything is written.

mod capacity;
pub mod device;

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;

use eci_engine::inspect::{self, Contents};
use eci_engine::units::format_size;
use nix::unistd::{AccessFlags, access};

pub use capacity::{Capacity, DEFAULT_BLOCK_BYTES};
use device::{Found, NewImage};

use crate::config::{Config, Device, RuntimeKind, Size, Vm};
use crate::machine;
use crate::plan::{CREATE_VOLUME, Key, Plan, text};
use crate::platform::{Ledger, resolve};

pub struct Preflight<'a> {
    pub config: &'a Config,
    pub ledger: &'a Ledger,
    /// The objects of the last run, or of the running target.
    pub earlier: &'a Plan,
    /// Whether a target is running, which holds the devices of `earlier` and has the cache's RAM.
    pub is_running: bool,
    /// Whether the SSD will be formatted whatever it holds.
    pub format: bool,
    /// The VMs for which the operator has chosen a way out of a refusal.
    pub recovering: &'a [String],
}

#[derive(Default)]
pub struct Findings {
    pub new_images: Vec<NewImage>,
    /// VMs that were served before and cannot be now, with the reason. The others need not wait for them.
    pub unavailable: Vec<(String, String)>,
    pub warnings: Vec<String>,
    /// `None` if only SPDK can tell the SSD's size.
    pub capacity: Option<Capacity>,
}

impl Findings {
    /// Logs the warnings and makes the images: the first things that are written.
    pub fn carry_out(&self) -> Result<(), String> {
        self.warnings
            .iter()
            .for_each(|warning| tracing::warn!("{warning}"));
        self.new_images.iter().try_for_each(NewImage::create)
    }
}

impl Preflight<'_> {
    /// An error starts with the key at fault, and ends with the remedy.
    pub fn run(&self) -> Result<Findings, String> {
        self.check_machine()?;
        self.check_distinct()?;
        let mut findings = Findings::default();
        let geometry = self
            .check_ssd(&mut findings)
            .map_err(|problem| format!("cache.{problem}"))?;
        let mut disks_bytes = Vec::new();
        for (index, vm) in self.config.vms.iter().enumerate() {
            disks_bytes.push(
                self.check_vm(vm, &mut findings)
                    .map_err(|problem| format!("vms[{index}].{problem}"))?,
            );
        }
        if let Some((device_bytes, block_bytes)) = geometry {
            let capacity = Capacity::of(self.config, device_bytes, block_bytes, &disks_bytes)?;
            if !self.is_running {
                capacity.check_ram(machine::available_ram_bytes())?;
            }
            findings.capacity = Some(capacity);
        }
        Ok(findings)
    }

    fn check_machine(&self) -> Result<(), String> {
        let config = self.config;
        if config.runtime == RuntimeKind::Spdk && !cfg!(feature = "spdk") {
            return Err(crate::runtime::NO_SPDK.into());
        }
        if let Some(core) = config
            .reactor_cores
            .iter()
            .find(|&&core| !machine::can_pin(core))
        {
            let allowed = machine::allowed_cores();
            return Err(format!(
                "reactor_cores: this process cannot run on core {core}. Choose among {allowed:?}"
            ));
        }
        if let Some(group) = &config.socket_group {
            machine::check_group(group).map_err(|problem| format!("socket_group: {problem}"))?;
        }
        if let Some(file) = &config.spdk.json_config {
            fs::File::open(file).map_err(|error| {
                format!("spdk.json_config: cannot read {}: {error}", file.display())
            })?;
        }
        check_directory("state_dir", &config.state_dir)?;
        check_directory("vhost_dir", &config.vhost_dir)?;
        check_directory(
            "rpc_socket",
            config.rpc_socket.parent().unwrap_or(Path::new("/")),
        )?;
        check_socket("rpc_socket", &config.rpc_socket)
    }

    /// No two keys may lead to one device, or to a path that the target itself needs.
    fn check_distinct(&self) -> Result<(), String> {
        let config = self.config;
        let own = [
            ("state_dir", &config.state_dir),
            ("vhost_dir", &config.vhost_dir),
            ("rpc_socket", &config.rpc_socket),
        ];
        let mut users: HashMap<_, String> = own
            .map(|(key, path)| (device::Place::of(path), key.into()))
            .into();
        let disks = config
            .vms
            .iter()
            .enumerate()
            .map(|(index, vm)| (format!("vms[{index}].disk"), &vm.disk));
        for (key, device) in [("cache.device".into(), &config.cache.device)]
            .into_iter()
            .chain(disks)
        {
            let Some(path) = device.path() else { continue };
            if let Some(other) = users.insert(device::Place::of(path), key.clone()) {
                return Err(format!(
                    "{key}: {} is used twice: it is also {other}. Give the cache and each VM a device of its own",
                    path.display()
                ));
            }
            if let Some(vm) = config
                .vms
                .iter()
                .find(|vm| config.vhost_dir.join(&vm.name) == path)
            {
                return Err(format!(
                    "{key}: {} is where the socket of {} goes. Move one",
                    path.display(),
                    vm.name
                ));
            }
        }
        Ok(())
    }

    fn was_used(&self, path: &Path) -> bool {
        let path = resolve(path);
        self.earlier
            .files()
            .any(|(_, file)| resolve(Path::new(file)) == path)
    }

    fn open(&self, path: &Path, readonly: bool) -> Result<Option<Found>, String> {
        let found = Found::open(path, readonly)?;
        if let Some(found) = found
            .as_ref()
            .filter(|_| !(self.is_running && self.was_used(path)))
        {
            found.check_free(readonly)?;
        }
        Ok(found)
    }

    /// The SSD's size and block size, if it has a path.
    fn check_ssd(&self, findings: &mut Findings) -> Result<Option<(u64, u32)>, String> {
        let cache = &self.config.cache;
        let Some(path) = cache.device.path() else {
            return Ok(None);
        };
        let in_device = |problem| format!("device: {problem}");
        let block_bytes = cache.block_size.map(|size| size.0 as u32);
        let Some(found) = self.open(path, false).map_err(in_device)? else {
            let image = NewImage::plan(path, cache.device.size()).map_err(in_device)?;
            if self.was_used(path) {
                findings.warnings.push(format!(
                    "cache.device: {} is gone, so a new, empty cache takes its place. A VM that may have had dirty \
                     data on the old one is not served",
                    path.display()
                ));
            }
            let size_bytes = image.size_bytes;
            findings.new_images.push(image);
            return Ok(Some((
                size_bytes,
                block_bytes.unwrap_or(DEFAULT_BLOCK_BYTES),
            )));
        };
        if let Some(size) = cache
            .device
            .size()
            .filter(|size| size.0 != found.size_bytes)
        {
            let (path, actual) = (path.display(), format_size(found.size_bytes));
            findings.warnings.push(format!(
                "cache.device: {path} has {actual}; `size: {size}` applies only to a new file"
            ));
        }
        let shown = path.display();
        let erase = "To erase it, start once with `eci-target run --format`";
        let contents = if self.format {
            Ok(Contents::Blank)
        } else {
            inspect::probe(found.size_bytes, found.reader())
        };
        match contents {
            Ok(Contents::Blank) => Ok(Some((
                found.size_bytes,
                block_bytes.unwrap_or(DEFAULT_BLOCK_BYTES),
            ))),
            Ok(Contents::Cache {
                block_bytes: actual,
                ..
            }) if block_bytes.is_none_or(|bytes| bytes == actual) => {
                Ok(Some((found.size_bytes, actual)))
            }
            Ok(Contents::Cache {
                block_bytes: actual,
                ..
            }) => Err(format!(
                "block_size: the cache on {shown} has blocks of {}. Keep that size, or `eci-target drain` the cache \
                 and start once with `eci-target run --format`",
                Size(actual.into())
            )),
            Ok(Contents::Foreign) => Err(format!(
                "device: {shown} holds data that is not a cache, and was left alone. {erase}"
            )),
            Err(error) => Err(format!("device: {shown}: {error}. {erase}")),
        }
    }

    /// The disk's size, or 0 if it is unknown. An error starts with the VM's key at fault.
    pub fn check_vm(&self, vm: &Vm, findings: &mut Findings) -> Result<u64, String> {
        check_socket("name", &self.config.vhost_dir.join(&vm.name))?;
        let Device::Path { path, .. } = &vm.disk else {
            return Ok(0);
        };
        let device = self.earlier.device_of(&Key::new(CREATE_VOLUME, &vm.name));
        let is_familiar = device
            .and_then(|(_, params)| text(params, "filename"))
            .is_some_and(|file| file == path);
        match self.check_disk(vm, path, findings) {
            Err(problem) if is_familiar => {
                findings.unavailable.push((vm.name.clone(), problem));
                Ok(0)
            }
            checked => checked.map_err(|problem| format!("disk: {problem}")),
        }
    }

    fn check_disk(&self, vm: &Vm, path: &Path, findings: &mut Findings) -> Result<u64, String> {
        let (name, shown) = (&vm.name, path.display());
        let Some(found) = self.open(path, vm.readonly)? else {
            if self.ledger.custody_at(path).is_some() && !self.recovering.contains(name) {
                return Err(format!(
                    "{shown} is gone, and the cache may hold dirty data for it. Put it back, or give that data up \
                     with `eci-target recover {} discard_dirty`",
                    crate::output::shell_word(name)
                ));
            }
            let image = NewImage::plan(path, vm.disk.size())?;
            if self.was_used(path) {
                findings.warnings.push(format!(
                    "VM {name}: {shown} is gone, so a new, empty disk takes its place"
                ));
            }
            let size_bytes = image.size_bytes;
            findings.new_images.push(image);
            return Ok(size_bytes);
        };
        // Once a guest has had the disk, its first sector is the guest's to fill as it likes.
        if !self.was_used(path) {
            found.check_raw()?;
        }
        if let Some(size) = vm
            .disk
            .size()
            .filter(|size| size.0 > found.size_bytes && !self.is_running)
        {
            let (actual, word) = (
                format_size(found.size_bytes),
                crate::output::shell_word(name),
            );
            findings.warnings.push(format!(
                "VM {name}: {shown} has only {actual}; `eci-target grow {word} {size}` grows it"
            ));
        }
        Ok(found.size_bytes)
    }
}

/// The directory must be writable, or else the nearest of its parents that exists.
fn check_directory(key: &str, path: &Path) -> Result<(), String> {
    let existing = path
        .ancestors()
        .find(|ancestor| ancestor.exists())
        .unwrap_or(path);
    let remedy = "Name a directory that this user may write to";
    if !existing.is_dir() {
        return Err(format!(
            "{key}: {} is not a directory. {remedy}",
            existing.display()
        ));
    }
    access(existing, AccessFlags::W_OK | AccessFlags::X_OK).map_err(|error| {
        format!(
            "{key}: cannot write to {}: {}. {remedy}",
            existing.display(),
            error.desc()
        )
    })
}

/// A stale socket is replaced. Anything else at its path would be destroyed.
fn check_socket(key: &str, path: &Path) -> Result<(), String> {
    match fs::symlink_metadata(path) {
        Ok(metadata) if !metadata.file_type().is_socket() => Err(format!(
            "{key}: {} exists and is not a socket. Move it away, or choose another path",
            path.display()
        )),
        _ => Ok(()),
    }
}
