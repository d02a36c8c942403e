//! `bdev_eci_create` and `bdev_eci_set`: puts a disk behind the cache.

use std::rc::Rc;

use serde_json::Value;

use super::Control;
use super::caches::{commit, shown};
use super::guard::{Applicant, Ruling, judge};
use super::handle::Event;
use super::params::{Create, Params, PolicyChoice, Recover, VolumeOptions};
use super::state::{Served, State};
use crate::analysis::{CacheId, Command};
use crate::device::{Bdev, Device};
use crate::format::record::Kind;
use crate::format::root::{DiskMark, Root};
use crate::format::tail::Tail;
use crate::host::{Host, IoError};
use crate::journal::Journal;
use crate::partition::Partition;
use crate::platform::{Custody, DiskFacts, Platform};
use crate::rpc::{RpcError, check_name};
use crate::runtime::{DeviceInfo, Runtime, VolumeBdev};
use crate::shard::Shard;
use crate::units::{Block, VolumeId, format_size};
use crate::volume::{Counters, Setup, Volume, sample};

impl<R: Runtime, P: Platform> Control<R, P> {
    pub(super) async fn create(&self, spec: Create) -> Result<Value, RpcError> {
        check_name("volume", &spec.name)?;
        let _lock = self.exclusive().await?;
        let name = spec.name.clone();
        {
            let state = self.state.borrow();
            if state.volume_id(&name).is_ok()
                || state
                    .waiting_volumes
                    .iter()
                    .any(|waiting| waiting.name == name)
            {
                return Err(RpcError::new(
                    RpcError::EXISTS,
                    format!("a volume named {name} exists"),
                ));
            }
        }
        self.attach_or_wait(spec).await?;
        Ok(name.into())
    }

    pub(super) async fn attach_or_wait(&self, spec: Create) -> Result<(), RpcError> {
        let cache = self.state.borrow().cache_id(&spec.cache_name);
        let (cache, hdd) =
            match async { Ok::<_, RpcError>((cache?, self.claim(&spec.base_bdev_name).await?)) }
                .await
            {
                Err(error) if error.code == RpcError::NO_DEVICE && spec.wait => {
                    self.state.borrow_mut().waiting_volumes.push(spec);
                    return Ok(());
                }
                found => found?,
            };
        let (id, bdev) = match self.attach(cache, spec, hdd.clone()).await {
            Ok(attached) => attached,
            Err(error) => {
                self.runtime.release(hdd.claim).await;
                return Err(error);
            }
        };
        // The guest's first request finds a partition.
        self.plan(cache, None).await;
        self.await_partition(id).await;
        let registered = self.runtime.register(bdev).await;
        if registered.is_err() {
            self.detach(id, false).await;
            self.plan(cache, None).await;
        }
        registered
    }

    async fn attach(
        &self,
        cache: CacheId,
        mut spec: Create,
        hdd: Bdev<R::Host>,
    ) -> Result<(VolumeId, VolumeBdev), RpcError> {
        let info = hdd.info.clone();
        let (ssd, shared, limits) = {
            let mut state = self.state.borrow_mut();
            check_options(&state, cache, &spec.name, &spec.options, &info)?;
            let cache = state.cache(cache);
            (
                cache.ssd()?,
                cache.shared.clone(),
                cache.spec.options.limits(),
            )
        };
        let (layout, reactor) = (shared.layout, self.choose_reactor(spec.core)?);
        if info.size_bytes == 0 || info.size_bytes / layout.bytes(1) >= Block::LIMIT {
            let message = format!(
                "{} has {}; a disk needs at least one sector, and under 2^40 blocks",
                shown(&info),
                format_size(info.size_bytes)
            );
            return Err(RpcError::new(RpcError::INVALID, message));
        }

        let (facts, size_bytes) = (self.platform.examine(&info), info.size_bytes);
        let sampled = self
            .on_device(reactor, hdd.clone(), async move |shard, disk| {
                sample(shard, disk, size_bytes).await
            })
            .await?;
        let sampled = sampled.map_err(|error| {
            RpcError::new(
                RpcError::IO,
                format!("cannot read {}: {error}", shown(&info)),
            )
        })?;
        let root = self
            .prepare(
                cache,
                &spec,
                &info,
                &facts,
                mark(&facts, size_bytes, sampled),
            )
            .await?;

        // From here on a failure leaves the volume parked.
        let unsaved = |cause: String| {
            RpcError::new(
                RpcError::IO,
                format!("cannot keep the state of volume {}: {cause}", spec.name),
            )
        };
        let memory = self
            .platform
            .open_tail(shared.uuid, root, Tail::words(layout.block_bytes()))
            .map_err(unsaved)?;
        let tail_key = self.platform.random() as u64 | 1;
        let mut partition = self.unpark(cache, root);
        let new = &mut partition.journal.root;
        new.set_name(&spec.name);
        (new.disk, new.stopped, new.tail_key) = (mark(&facts, size_bytes, sampled), 0, tail_key);
        partition.journal.tail = Some(Tail::new(memory, &layout, tail_key));
        let bdev = ssd.clone();
        let enlist = async move |shard: &Rc<Shard<R::Host>>| {
            let result = match Device::open(shard, &bdev) {
                Ok(device) => enlist(shard, &device, &mut partition)
                    .await
                    .map_err(|error| format!("the SSD cannot be written: {error}")),
                Err(cause) => Err(cause),
            };
            (partition, result)
        };
        let (partition, enlisted) = self.on_reactor(reactor, enlist).await?;
        let custody = Custody {
            cache_uuid: shared.uuid,
            volume: spec.name.clone(),
        };
        let witness = match enlisted.and_then(|()| self.platform.take_custody(&info, &custody)) {
            Ok(witness) => witness,
            Err(cause) => {
                self.state
                    .borrow_mut()
                    .cache(cache)
                    .park(partition, self.platform.now());
                return Err(unsaved(cause));
            }
        };

        let (id, handle, held_blocks) = (
            VolumeId(self.state.borrow_mut().take_id()),
            self.handle.clone(),
            partition.owned,
        );
        let readonly = spec.readonly || info.readonly;
        if let Some(device) = [&ssd.info, &info]
            .into_iter()
            .find(|device| !device.flushable)
        {
            tracing::warn!(
                vm = spec.name,
                "{} has a volatile cache that cannot be flushed, so write-back is off",
                shown(device)
            );
        }
        let surrender = Box::new(move |slots| {
            handle.send(Event::Surrendered {
                cache,
                volume: id,
                slots,
            })
        });
        let setup = Setup {
            id,
            name: spec.name.clone(),
            ssd,
            hdd: hdd.clone(),
            readonly,
            limits,
            witness,
            surrender,
        };
        let start = async move |shard: &Rc<Shard<R::Host>>| Volume::start(shard, setup, partition);
        if let Err((partition, cause)) = self.on_reactor(reactor, start).await? {
            self.state
                .borrow_mut()
                .cache(cache)
                .park(*partition, self.platform.now());
            return Err(RpcError::new(RpcError::IO, cause));
        }

        self.command(Command::AddVolume {
            cache,
            volume: id,
            settings: spec.options.settings(&layout, size_bytes),
            held_blocks,
        });
        let bdev = VolumeBdev {
            name: spec.name.clone(),
            id,
            reactor,
            size_bytes,
            block_bytes: layout.block_bytes(),
            readonly,
            cache_name: spec.cache_name.clone(),
            base_bdev_name: spec.base_bdev_name.clone(),
        };
        spec.recover = Recover::Refuse;
        let served = Served {
            spec,
            cache,
            reactor,
            claim: hdd.claim,
            info,
            held_blocks,
            decision: None,
            leaving: false,
            counters: Counters::default(),
            hit_ratio: 0.0,
            trace_dropped: None,
        };
        self.state.borrow_mut().volumes.insert(id, served);
        Ok((id, bdev))
    }

    /// Applies the guard's ruling. Returns the root of a parked volume that is fit to serve.
    async fn prepare(
        &self,
        id: CacheId,
        spec: &Create,
        disk: &DeviceInfo,
        facts: &DiskFacts,
        mark: DiskMark,
    ) -> Result<u32, RpcError> {
        let Ruling {
            keep,
            warm,
            discard,
            overridden,
        } = {
            let mut state = self.state.borrow_mut();
            let custodian_served = facts
                .custody
                .as_ref()
                .is_some_and(|custody| state.volume_id(&custody.volume).is_ok());
            let applicant = Applicant {
                name: &spec.name,
                disk_name: &shown(disk),
                facts,
                mark,
                custodian_served,
            };
            let cache = state.cache(id);
            // A start that is still serving volumes keeps the others warm.
            cache.postpone_parking(self.platform.now());
            judge(cache, &applicant, spec.recover).map_err(|refusal| {
                if let Some(parked) = cache
                    .parked
                    .values_mut()
                    .find(|parked| parked.name == spec.name)
                {
                    parked.refusal = Some(refusal.clone());
                }
                RpcError::new(RpcError::REFUSED, refusal)
            })?
        };
        for root in discard {
            self.forget(id, root).await?;
        }
        if let Some(objection) = overridden {
            let choice = if keep.is_some() {
                "keeping"
            } else {
                "discarding"
            };
            tracing::warn!(
                vm = spec.name,
                "{choice} dirty data as asked, although {objection}"
            );
            let damaged: Vec<u32> = self
                .state
                .borrow_mut()
                .cache(id)
                .damaged_roots
                .iter()
                .copied()
                .filter(|_| keep.is_none())
                .collect();
            for root in damaged {
                self.free_root(id, root, 0).await?;
                self.state
                    .borrow_mut()
                    .cache(id)
                    .damaged_roots
                    .remove(&root);
            }
        }
        match keep {
            Some(root) if warm => Ok(root),
            Some(root) => {
                self.drop_clean(id, root).await;
                Ok(root)
            }
            None => self.new_root(id, &spec.name).await,
        }
    }

    /// Parks an empty volume under a free root, or under that of a volume with nothing to lose.
    async fn new_root(&self, id: CacheId, name: &str) -> Result<u32, RpcError> {
        let spare = {
            let mut state = self.state.borrow_mut();
            let cache = state.cache(id);
            let idle = cache
                .parked
                .iter()
                .find(|(_, parked)| parked.dirty_bytes() == 0)
                .map(|(&root, _)| root);
            idle.filter(|_| cache.free_roots.is_empty())
        };
        if let Some(root) = spare {
            self.forget(id, root).await?;
        }
        let mut state = self.state.borrow_mut();
        let cache = state.cache(id);
        let Some((index, sequence)) = cache.free_roots.pop_first() else {
            let message = format!(
                "cache {} is full at {} volumes; it holds one for each 4 MiB of SSD, up to 1024",
                cache.spec.name,
                cache.layout().max_volumes()
            );
            return Err(RpcError::new(RpcError::NO_SPACE, message));
        };
        let mut root = Root::free(cache.shared.uuid, index, sequence);
        root.uid = self.platform.random() as u64 | 1;
        root.set_name(name);
        cache.park(
            Partition::new(Journal::new(cache.shared.clone(), root)),
            self.platform.now(),
        );
        Ok(index)
    }

    fn unpark(&self, id: CacheId, root: u32) -> Partition {
        self.state
            .borrow_mut()
            .cache(id)
            .parked
            .remove(&root)
            .expect("the root was just prepared")
            .partition
    }

    /// The reactor on `core`, or the one with the fewest volumes.
    fn choose_reactor(&self, core: Option<u32>) -> Result<usize, RpcError> {
        let (cores, state) = (self.runtime.cores(), self.state.borrow());
        let load = |reactor: &usize| {
            state
                .volumes
                .values()
                .filter(|volume| volume.reactor == *reactor)
                .count()
        };
        let candidates =
            (0..cores.len()).filter(|&reactor| core.is_none_or(|core| core == cores[reactor]));
        candidates.min_by_key(load).ok_or_else(|| {
            RpcError::invalid_params(format_args!(
                "core must be one of the reactors' cores, {cores:?}"
            ))
        })
    }

    pub(super) async fn set(&self, (name, params): (String, Params)) -> Result<Value, RpcError> {
        let cache = {
            let mut state = self.state.borrow_mut();
            let id = state.volume_id(&name)?;
            let volume = &state.volumes[&id];
            let (cache, options) = (volume.cache, volume.spec.options.with(params.0)?);
            check_options(&state, cache, &name, &options, &volume.info)?;
            let settings = options.settings(&state.caches[&cache].layout(), volume.info.size_bytes);
            state.volume(id).spec.options = options;
            self.command(Command::SetVolume {
                volume: id,
                settings,
            });
            cache
        };
        self.plan(cache, None).await;
        Ok(true.into())
    }
}

pub(super) fn mark(facts: &DiskFacts, size_bytes: u64, sample: u64) -> DiskMark {
    DiskMark {
        id: facts.id,
        label: facts.label,
        stamp: facts.stamp,
        size_bytes,
        sample,
    }
}

fn check_options<H: Host>(
    state: &State<H>,
    id: CacheId,
    name: &str,
    options: &VolumeOptions,
    disk: &DeviceInfo,
) -> Result<(), RpcError> {
    let cache = &state.caches[&id];
    if options.policy == PolicyChoice::Wb
        && let Some(device) = cache
            .ssd
            .iter()
            .map(|ssd| &ssd.info)
            .chain([disk])
            .find(|device| !device.flushable)
    {
        let message = format!(
            "policy wb is refused: {} has a volatile cache that cannot be flushed; turn that cache off, or use wt",
            shown(device)
        );
        return Err(RpcError::new(RpcError::INVALID, message));
    }
    let others = state
        .volumes_of(id)
        .filter(|(_, volume)| volume.spec.name != name);
    let minimums = others.fold(options.min_size.0, |sum, (_, volume)| {
        sum.saturating_add(volume.spec.options.min_size.0)
    });
    if minimums > cache.layout().cache_bytes() {
        let (minimums, space) = (
            format_size(minimums),
            format_size(cache.layout().cache_bytes()),
        );
        let message = format!(
            "the volumes' min_size adds up to {minimums}, and cache {} has {space}; lower min_size",
            cache.spec.name
        );
        return Err(RpcError::new(RpcError::NO_SPACE, message));
    }
    Ok(())
}

/// Makes the root durable, which now says that the volume is in use. What was salvaged from a
/// damaged journal first gets a sound one.
async fn enlist<H: Host>(
    shard: &Shard<H>,
    device: &Device<H>,
    partition: &mut Partition,
) -> Result<(), IoError> {
    if partition.journal.root.damaged != 0 {
        let (shared, mut chain) = (
            partition.journal.shared.clone(),
            partition.journal.new_chain(false),
        );
        let directory = &partition.directory;
        for slot in directory.overdue().chain(directory.by_age()) {
            chain.append(&shared.layout, &partition.record(Kind::Dirty, slot));
        }
        let written = async {
            device
                .write_durably(
                    shard,
                    &chain.render(&shared.layout, &shared.segments, device.sector_bytes)?,
                )
                .await
        };
        if let Err(error) = written.await {
            shared.segments.give_back(chain.into_segments());
            return Err(error);
        }
        chain.settle(&shared.layout, chain.end());
        partition.journal.replace_checkpoint(chain, 0);
        partition.journal.root.damaged = 0;
    }
    commit(shard, device, partition).await
}
