//! What the tests of commands, guards and reloads do as an operator would.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::harness::process::{run, succeed};
use crate::harness::{MIB, Target, Variant};

/// How much [`Target::write`] writes.
pub const DATA_BYTES: usize = 256 << 10;

/// A stopped target whose VMs are write-back, and keep their dirty data for as long as a test lasts.
pub fn hoarding(variant: Variant, vms: &[&str]) -> Target {
    let target = Target::new(
        variant,
        "cache: {scheme: static, dirty_ratio: 0.9, dirty_age_max: 1h}",
    );
    vms.iter()
        .fold(target, |target, vm| target.vm(vm, 8 * MIB, "policy: wb"))
}

#[track_caller]
pub fn assert_says(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no {word:?} in:\n{text}");
    }
}

/// The size, time and mode of everything under `directory`.
pub fn listing(directory: &Path) -> BTreeMap<PathBuf, (u64, i64, i64, u32)> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(directory).unwrap().map(Result::unwrap) {
        let metadata = entry.metadata().unwrap();
        files.insert(
            entry.path(),
            (
                metadata.len(),
                metadata.mtime(),
                metadata.mtime_nsec(),
                metadata.mode(),
            ),
        );
        if metadata.is_dir() {
            files.extend(listing(&entry.path()));
        }
    }
    files
}

impl Target {
    /// Runs a command that must succeed, and returns its output.
    #[track_caller]
    pub fn says(&self, args: &[&str]) -> String {
        succeed(&mut self.command(args))
    }

    /// Runs a command that must exit with `code`, and say each of `words` on standard error.
    #[track_caller]
    pub fn fails(&self, args: &[&str], code: i32, words: &[&str]) {
        let mut process = run(&mut self.command(args));
        assert_eq!(process.wait().code(), Some(code), "{args:?}");
        assert_says(&process.stderr(), words);
    }

    /// Starts it with further arguments.
    #[track_caller]
    pub fn start_with(&mut self, args: &[&str]) {
        self.try_start(|command| _ = command.args(args)).unwrap();
    }

    /// Fills the start of a VM's disk with `byte`, as its guest, and flushes.
    #[track_caller]
    pub fn write(&self, vm: &str, byte: u8) {
        let mut disk = self.connect(vm);
        disk.queue().write(0, &vec![byte; DATA_BYTES]).unwrap();
        disk.queue().flush().unwrap();
    }

    /// The same, and the data must be on the SSD alone afterwards.
    #[track_caller]
    pub fn write_dirty(&self, vm: &str, byte: u8) {
        // A start may begin to write back what it finds dirty.
        self.rpc("bdev_eci_flush", serde_json::json!({"name": vm}));
        self.write(vm, byte);
        assert_eq!(self.volume(vm).dirty_bytes, DATA_BYTES as u64);
    }

    /// The byte that a VM's guest finds there.
    #[track_caller]
    pub fn guest_byte(&self, vm: &str) -> u8 {
        let mut data = vec![0; DATA_BYTES];
        self.connect(vm).queue().read(0, &mut data).unwrap();
        sole_byte(&data)
    }

    /// The byte that a VM's image holds there.
    #[track_caller]
    pub fn image_byte(&self, vm: &str) -> u8 {
        let mut data = vec![0; DATA_BYTES];
        File::open(self.image(vm))
            .unwrap()
            .read_exact_at(&mut data, 0)
            .unwrap();
        sole_byte(&data)
    }

    /// Fills the same part of the image behind the target's back.
    pub fn tamper(&self, vm: &str, byte: u8) {
        // File times advance in ticks of up to 10 ms.
        std::thread::sleep(std::time::Duration::from_millis(25));
        let image = File::options().write(true).open(self.image(vm)).unwrap();
        image.write_all_at(&vec![byte; DATA_BYTES], 0).unwrap();
    }

    #[track_caller]
    pub fn served(&self) -> Vec<String> {
        let mut names: Vec<String> = self
            .stats()
            .volumes
            .into_iter()
            .map(|volume| volume.name)
            .collect();
        names.sort();
        names
    }

    /// Why `vm` is not served, which `status`, the metrics and the log must all tell.
    #[track_caller]
    pub fn refusal(&mut self, vm: &str) -> String {
        let status = self.rpc("eci_get_status", Value::Null);
        let entry = status["not_served"]
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| entry["name"] == vm);
        let reason = entry.unwrap_or_else(|| panic!("{vm} is not refused: {status:#}"))["reason"]
            .as_str()
            .unwrap();
        assert_says(
            &self.says(&["status"]),
            &[&format!("{vm} is NOT SERVED: {reason}")],
        );
        assert_says(&self.process().stderr(), &[reason]);
        assert_eq!(self.metric("eci_vm_up", &[&format!("vm=\"{vm}\"")]), 0.0);
        assert!(std::os::unix::net::UnixStream::connect(self.socket(vm)).is_err());
        reason.into()
    }
}

#[track_caller]
fn sole_byte(data: &[u8]) -> u8 {
    assert!(
        data.iter().all(|&byte| byte == data[0]),
        "the data is a mixture"
    );
    data[0]
}
