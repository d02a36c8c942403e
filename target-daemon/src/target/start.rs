//! Starting a target.

use std::cell::{Cell, RefCell};
use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, chown};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Context;
use eci_engine::admin;
use eci_engine::inspect;
use eci_engine::rpc::RpcError;
use eci_engine::units::format_size;

use nix::sys::stat::{Mode, umask};
use serde_json::Value;
use tokio::sync::{Notify, mpsc};
use tokio::task::{LocalSet, spawn_local};

use super::objects::Attempt;
use super::roster::Roster;
use super::{Recover, Target, methods};
use crate::config::{Config, RuntimeKind};
use crate::failure::Failure;
use crate::machine;
use crate::plan::{CREATE_CACHE, CREATE_VOLUME, Key, Kind, Plan};
use crate::platform::{Ledger, Linux};
use crate::preflight::device::Found;
use crate::preflight::{Findings, Preflight};

use crate::runtime::{self, Launch, Reply};
use crate::state::{self, Saved, StateDir};

const TICK: Duration = Duration::from_secs(1);

/// Runs `task` with the calling thread as the control thread.
pub fn block_on<T>(task: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let executor = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    LocalSet::new().block_on(&executor, task)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Serve,
    /// Opens the volumes with no controllers, makes no file and remembers nothing.
    Drain,
}

/// A target that has passed its checks and has written nothing yet.
pub struct Start {
    purpose: Purpose,
    config_file: PathBuf,
    config: Config,
    saved: Saved,
    ledger: Ledger,
    findings: Findings,
    attempt: Attempt,
}

impl Start {
    pub fn check(
        purpose: Purpose,
        config_file: &Path,
        config: Config,
        format: bool,
        recover: &[(String, Recover)],
    ) -> Result<Self, Failure> {
        let in_file =
            |problem: String| Failure::usage(format!("{}: {problem}", config_file.display()));
        let (saved, ledger) = (
            Saved::read(&config.state_dir)?,
            Ledger::read(&config.state_dir)?,
        );
        let recovering: Vec<String> = recover.iter().map(|(vm, _)| vm.clone()).collect();
        let preflight = Preflight {
            config: &config,
            ledger: &ledger,
            earlier: &saved.wanted,
            is_running: false,
            format,
            recovering: &recovering,
        };
        let mut findings = preflight.run().map_err(in_file)?;
        StateDir::check_free(&config.state_dir)?;
        if UnixStream::connect(&config.rpc_socket).is_ok() {
            let socket = config.rpc_socket.display();
            return Err(in_file(format!(
                "rpc_socket: another target is listening on {socket}. Choose another path"
            )));
        }
        let mut attempt = Attempt {
            format: format.then(|| config.cache.name.clone()),
            recover: recover.iter().cloned().collect(),
            unavailable: std::mem::take(&mut findings.unavailable),
        };
        if let Some(path) = config.cache.device.path().filter(|_| format) {
            check_format(path, &attempt)?;
        } else {
            let wanted = saved.merged(Plan::of_config(&config)).wanted;
            if let Some(vm) = recovering
                .iter()
                .find(|vm| !wanted.0.contains_key(&Key::new(CREATE_VOLUME, vm)))
            {
                return Err(Failure::usage(format!(
                    "--recover: there is no VM named {vm}"
                )));
            }
        }
        if purpose == Purpose::Drain {
            findings.warnings.clear();
            for image in findings.new_images.drain(..) {
                let vms = config
                    .vms
                    .iter()
                    .filter(|vm| vm.disk.path() == Some(&image.path));
                attempt.unavailable.extend(vms.map(|vm| {
                    (
                        vm.name.clone(),
                        format!("{} does not exist", image.path.display()),
                    )
                }));
            }
        }
        let config_file = std::path::absolute(config_file)?;
        Ok(Self {
            purpose,
            config_file,
            config,
            saved,
            ledger,
            findings,
            attempt,
        })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Returns when every VM that can be served is.
    pub async fn go(self, metrics_url: Option<String>) -> Result<Rc<Target>, Failure> {
        let Self {
            purpose,
            config_file,
            config,
            saved,
            ledger,
            findings,
            attempt,
        } = self;
        let socket_group = config.socket_group.as_deref().and_then(machine::group_id);
        umask(Mode::S_IRWXG | Mode::S_IRWXO);
        machine::raise_open_files_limit();
        create_vhost_dir(&config.vhost_dir, socket_group)
            .with_context(|| format!("vhost_dir: cannot create {}", config.vhost_dir.display()))?;
        let state_dir = StateDir::open(&config.state_dir)?;
        state::create_private_dir(config.rpc_socket.parent().unwrap_or(Path::new("/")))
            .with_context(|| {
                format!(
                    "rpc_socket: cannot create the directory of {}",
                    config.rpc_socket.display()
                )
            })?;
        findings.carry_out().map_err(Failure::usage)?;

        let (ledger, changed) = (Rc::new(ledger), Arc::new(Notify::new()));
        let (admin, inbox) = admin::channel();
        let (calls, incoming) = mpsc::unbounded_channel();
        let allowed_cores = machine::allowed_cores();
        let running = runtime::start(Launch {
            config: &config,
            socket_group,
            admin: admin.clone(),
            inbox,
            platform: Linux::new(&config.state_dir, ledger.clone(), &config.reactor_cores),
            methods: eci_engine::rpc::METHODS
                .iter()
                .chain(methods::METHODS)
                .copied()
                .collect(),
            dispatch: Arc::new(move |method, params, reply| {
                if let Err(mpsc::error::SendError((.., reply))) =
                    calls.send((method.to_owned(), params, reply))
                {
                    reply(Err(methods::stopping()));
                }
            }),
            changed: changed.clone(),
        })?;
        machine::avoid_cores(allowed_cores, &config.reactor_cores);
        let (mut analysis, started) = (running.analysis, Instant::now());
        let analyzer = thread::Builder::new()
            .name("eci-analyzer".into())
            .spawn(move || {
                while let Some(pause) = analysis.step(|| started.elapsed()) {
                    thread::park_timeout(pause);
                }
            })?;

        let target = Rc::new(Target {
            purpose,
            config_file,
            roster: RefCell::new(Roster {
                saved: saved.merged(Plan::of_config(&config)),
                ..Roster::default()
            }),
            config: RefCell::new(Rc::new(config)),
            admin,
            framework: running.framework,
            ledger,
            state_dir,
            written: saved.into(),
            changing: ().into(),
            is_stopping: Cell::new(false),
            control_plane: Cell::new(Some((spawn_local(running.admin), analyzer))),
            started,
            metrics_url,
        });
        spawn_local(answer_runtime(Rc::downgrade(&target), incoming));
        if let Err(failure) = target.populate(&attempt).await {
            target.is_stopping.set(true);
            target.stop().await;
            return Err(failure);
        }
        spawn_local(keep_watch(Rc::downgrade(&target), changed));
        Ok(target)
    }
}

/// `--format` left in a script must not cost dirty data at every later start.
fn check_format(path: &Path, attempt: &Attempt) -> Result<(), Failure> {
    let Ok(Some(found)) = Found::open(path, false) else {
        return Ok(());
    };
    let Ok(inspection) = inspect::inspect(found.size_bytes, found.reader(), false) else {
        return Ok(());
    };
    let is_given_up = |name: &String| attempt.recover.get(name) == Some(&Recover::DiscardDirty);
    // After a crash, a volume's last writes are known only to state_dir.
    let mut at_stake = inspection
        .volumes
        .iter()
        .filter(|volume| volume.dirty_bytes > 0 || !volume.stopped_cleanly);
    let Some(volume) = at_stake.find(|volume| !is_given_up(&volume.name)) else {
        return Ok(());
    };
    let holds = match volume.dirty_bytes {
        0 => "may hold".into(),
        dirty_bytes => format!("holds {} of", format_size(dirty_bytes)),
    };
    Err(Failure::usage(format!(
        "--format: {} {holds} dirty data for {}. Save it with `eci-target drain` first, or give it up by adding \
         `--recover {}=discard_dirty`",
        path.display(),
        volume.name,
        crate::output::shell_word(&volume.name)
    )))
}

/// Members of `group` may pass through the directories that this creates.
fn create_vhost_dir(path: &Path, group: Option<u32>) -> io::Result<()> {
    let missing: Vec<&Path> = path
        .ancestors()
        .take_while(|ancestor| !ancestor.exists())
        .collect();
    state::create_private_dir(path)?;
    if group.is_some() {
        // A directory of sockets alone that only we can enter is from a run without the group.
        let is_socket = |entry: io::Result<fs::DirEntry>| {
            entry
                .and_then(|entry| entry.file_type())
                .is_ok_and(|kind| kind.is_socket())
        };
        let is_private = fs::metadata(path)?.permissions().mode() & 0o077 == 0
            && fs::read_dir(path)?.all(is_socket);
        for directory in missing.into_iter().chain(is_private.then_some(path)) {
            chown(directory, None, group)?;
            fs::set_permissions(directory, Permissions::from_mode(0o750))?;
        }
        let admits = |metadata: fs::Metadata| {
            metadata.mode()
                & if Some(metadata.gid()) == group {
                    0o010
                } else {
                    0o001
                }
                != 0
        };
        if let Some(closed) = path
            .ancestors()
            .find(|directory| !directory.metadata().is_ok_and(admits))
        {
            tracing::warn!(
                "socket_group: its members may not enter {}, so they cannot reach the sockets",
                closed.display()
            );
        }
    }
    Ok(())
}

/// Answers the calls that arrive on a runtime's own RPC server.
async fn answer_runtime(
    target: Weak<Target>,
    mut incoming: mpsc::UnboundedReceiver<(String, Value, Reply)>,
) {
    while let (Some((method, params, reply)), Some(target)) =
        (incoming.recv().await, target.upgrade())
    {
        spawn_local(async move { reply(target.answer(&method, params).await) });
    }
}

/// SPDK's own methods never pass through the daemon, so their effects are looked for.
async fn keep_watch(target: Weak<Target>, changed: Arc<Notify>) {
    let mut was_failing = false;
    loop {
        let _ = tokio::time::timeout(TICK, changed.notified()).await;
        let Some(target) = target.upgrade() else {
            return;
        };
        target.ledger.vouch_for_slow_writes();
        if was_failing || target.config().runtime == RuntimeKind::Spdk {
            let outcome = target.remember().await;
            if let Some(error) = outcome.as_ref().err().filter(|_| !was_failing) {
                tracing::error!("{error}");
            }
            was_failing = outcome.is_err();
        }
    }
}

impl Target {
    async fn populate(&self, attempt: &Attempt) -> Result<(), Failure> {
        self.framework.configure().await?;
        let _changing = self.changing.lock().await;
        let live = self.live_plan().await?;
        self.roster.borrow_mut().live = live;
        self.roster
            .borrow()
            .saved
            .overrides()
            .iter()
            .for_each(|sentence| tracing::warn!("{sentence}"));

        let cache = Key::new(CREATE_CACHE, &self.config().cache.name);
        let errors = self
            .create_missing(attempt, |key| key.kind() <= Kind::Cache)
            .await;
        if let Some((_, error)) = errors.iter().find(|(key, _)| *key == cache) {
            let message = format!("{}: cache.device: {error}", self.config_file.display());
            let is_fault = [RpcError::IO, RpcError::INTERNAL].contains(&error.code);
            return Err(if is_fault {
                Failure::other(message)
            } else {
                Failure::usage(message)
            });
        }
        let last = if self.purpose == Purpose::Serve {
            Kind::Controller
        } else {
            Kind::Volume
        };
        self.create_missing(attempt, |key| (Kind::Volume..=last).contains(&key.kind()))
            .await;
        self.settle().await?;
        self.log_not_served();
        Ok(())
    }
}
