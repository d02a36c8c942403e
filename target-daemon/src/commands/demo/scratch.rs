//! `eci-target run` as a child process, on files of its own.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use serde_json::json;

use super::guests::{DISK_BYTES, GUESTS};
use crate::failure::Failure;
use crate::rpc::client::Client;

pub const CACHE_MIB: u64 = 96;

/// It is killed when dropped: nothing on its files is worth a clean stop.
pub struct ScratchTarget {
    process: Child,
    directory: PathBuf,
    pub client: Client,
}

impl ScratchTarget {
    /// Returns when it serves the guests' disks, from a new directory in `parent`.
    pub fn start(parent: &Path, scheme: &str) -> Result<Self, Failure> {
        let directory = parent.join(scheme);
        fs::create_dir(&directory)?;
        let vms = GUESTS.map(|guest| json!({"name": guest.name, "disk": {"path": format!("{}.img", guest.name), "size": DISK_BYTES}}));
        let config = json!({
            "vhost_dir": ".",
            "metrics_listen": "off",
            "cache": {
                "device": {"path": "ssd.img", "size": CACHE_MIB << 20},
                "scheme": scheme,
                "interval": "500ms",
                // Measured, both would be those of the one file system.
                "ssd_latency": "100us",
                "hdd_latency": "5ms",
            },
            "vms": vms,
        });
        let (config_file, log_file) = (directory.join("eci.yaml"), directory.join("log"));
        fs::write(&config_file, serde_yaml_ng::to_string(&config)?)?;

        let mut command = Command::new(std::env::current_exe()?);
        command
            .args(["run", "--log", "warn", "--config"])
            .arg(config_file)
            .env_remove("NOTIFY_SOCKET");
        // In a group of its own it does not get the terminal's Ctrl-C before the guests have stopped.
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(File::create(&log_file)?)
            .process_group(0);
        // SAFETY: between fork and exec it makes one system call, and allocates nothing.
        unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?)) };
        let mut target = Self {
            process: command.spawn()?,
            client: Client::new(&directory.join("eci.sock")),
            directory,
        };

        let mut lines = target
            .process
            .stdout
            .take()
            .into_iter()
            .flat_map(|stdout| BufReader::new(stdout).lines());
        if lines.any(|line| line.is_ok_and(|line| line == "ready")) {
            return Ok(target);
        }
        let log = fs::read_to_string(log_file)?;
        Err(Failure::other(format!(
            "the target did not start. TMPDIR says where its files go.\n{}",
            log.trim_end()
        )))
    }

    pub fn socket(&self, vm: &str) -> PathBuf {
        self.directory.join(vm)
    }
}

impl Drop for ScratchTarget {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
