//! `bdev_eci_flush`, `bdev_eci_delete` and the stop: takes disks out from behind the cache.

use futures::future::join_all;
use serde_json::Value;

use super::attach::mark;
use super::params::Params;
use super::{Control, StopReport};
use crate::analysis::{CacheId, Command};
use crate::platform::Platform;
use crate::rpc::RpcError;
use crate::runtime::Runtime;
use crate::units::{VolumeId, format_size};

/// A volume that has been parked.
pub(super) struct Detached {
    pub cache: CacheId,
    pub root: u32,
    pub errors: Vec<String>,
}

impl<R: Runtime, P: Platform> Control<R, P> {
    pub(super) async fn flush(&self, (name, params): (String, Params)) -> Result<Value, RpcError> {
        params.end()?;
        let id = self.state.borrow().volume_id(&name)?;
        self.drain(id, &name).await.map(|()| true.into())
    }

    async fn drain(&self, id: VolumeId, name: &str) -> Result<(), RpcError> {
        let drained = self
            .on_volume(id, async |volume| volume.drain().await)
            .await?;
        drained.map_err(|unsaved| {
            tracing::error!(vm = name, "the drain failed: {unsaved}");
            RpcError::new(
                RpcError::IO,
                format!("volume {name} could not be drained: {unsaved}"),
            )
        })
    }

    pub(super) async fn delete(
        &self,
        (name, mut params): (String, Params),
    ) -> Result<Value, RpcError> {
        let (force, keep_dirty): (bool, bool) =
            (params.optional("force")?, params.optional("keep_dirty")?);
        params.end()?;
        if force && keep_dirty {
            return Err(RpcError::invalid_params(
                "force gives dirty data up and keep_dirty keeps it; pass one of them",
            ));
        }
        let drain = async |id| match if keep_dirty {
            Ok(())
        } else {
            self.drain(id, &name).await
        } {
            Err(error) if !force => Err(RpcError::new(
                error.code,
                format!(
                    "{error}. force deletes it all the same, and keep_dirty leaves the data on the SSD"
                ),
            )),
            _ => Ok(()),
        };
        // The long drain comes first, while the guest and other calls go on.
        let served = self.state.borrow().volume_id(&name);
        if let Ok(id) = served {
            drain(id).await?;
        }
        let _lock = self.exclusive().await?;
        let served = self.state.borrow().volume_id(&name);
        let id = match served {
            Ok(id) => id,
            Err(missing) => return self.delete_unserved(&name, force, missing).await,
        };
        self.runtime.unregister(&name).await;
        let drained = async {
            self.on_volume(id, async |volume| volume.wait_for_requests().await)
                .await?;
            drain(id).await
        };
        let drained = drained.await;
        let disk = self.state.borrow().volumes[&id].info.clone();
        let Some(Detached {
            cache,
            root,
            errors,
        }) = self.detach(id, false).await
        else {
            return Err(super::handle::stopping());
        };
        let mut result = drained;
        if keep_dirty && !errors.is_empty() {
            let message = format!(
                "volume {name} is no longer served, but its last writes may not be durable: {}",
                errors.join("; ")
            );
            result = Err(RpcError::new(RpcError::IO, message));
        } else if result.is_ok() && !keep_dirty {
            errors
                .iter()
                .for_each(|error| tracing::warn!(vm = name, "{error}"));
            result = self
                .platform
                .end_custody(&disk)
                .map_err(|cause| RpcError::new(RpcError::IO, cause));
            let ssd_is_gone = self.state.borrow_mut().cache(cache).ssd.is_none();
            if result.is_ok() && !ssd_is_gone {
                result = self.forget(cache, root).await;
            }
        }
        self.plan(cache, None).await;
        result.map(|()| true.into())
    }

    /// Deletes a creation that waits, or a parked volume.
    async fn delete_unserved(
        &self,
        name: &str,
        force: bool,
        missing: RpcError,
    ) -> Result<Value, RpcError> {
        let (cache, root) = {
            let mut state = self.state.borrow_mut();
            if state
                .waiting_volumes
                .extract_if(.., |waiting| waiting.name == name)
                .count()
                > 0
            {
                return Ok(true.into());
            }
            let found = state
                .caches
                .iter()
                .find_map(|(&id, cache)| Some((id, cache.parked_root(name)?)));
            let (cache, root) = found.ok_or(missing)?;
            let dirty_bytes = state.cache(cache).parked[&root].dirty_bytes();
            if dirty_bytes > 0 && !force {
                let dirty = format_size(dirty_bytes);
                let message = format!(
                    "volume {name} is not being served, and has {dirty} of dirty data; create it again to drain it, or pass force to give that up"
                );
                return Err(RpcError::new(RpcError::BUSY, message));
            }
            (cache, root)
        };
        self.forget(cache, root).await?;
        self.plan(cache, None).await;
        Ok(true.into())
    }

    /// Stops a volume whose bdev is withdrawn, parks it and releases its disk. With `warm` its
    /// clean blocks are listed on the SSD, so its slots must go to nobody afterwards.
    pub(super) async fn detach(&self, id: VolumeId, warm: bool) -> Option<Detached> {
        let disk = {
            let mut state = self.state.borrow_mut();
            state.volume(id).leaving = true;
            state.volume(id).info.clone()
        };
        let mut errors = Vec::new();
        let quiesced = self
            .on_volume(id, async |volume| volume.quiesce().await)
            .await
            .ok()?;
        match quiesced {
            Ok(sampled) => {
                let mark = mark(&self.platform.examine(&disk), disk.size_bytes, sampled);
                let sealed = self
                    .on_volume(id, async move |volume| volume.seal(mark, warm).await)
                    .await
                    .ok()?;
                errors.extend(
                    sealed
                        .err()
                        .map(|error| format!("the SSD could not be written: {error}")),
                );
            }
            Err(ref cause) => errors.push(cause.clone()),
        }
        let (mut partition, counters) = self
            .on_volume(id, async |volume| volume.dismantle().await)
            .await
            .ok()?;
        self.command(Command::RemoveVolume { volume: id });

        let (root, committed) = (
            partition.journal.root.index,
            partition.journal.log.unsettled() == 0,
        );
        partition.journal.tail = None;
        if committed {
            self.platform
                .remove_tail(partition.journal.shared.uuid, root);
        }
        if partition.dirty == 0 && committed {
            errors.extend(self.platform.end_custody(&disk).err());
        }
        let served = {
            let mut state = self.state.borrow_mut();
            let served = state.volumes.remove(&id)?;
            let cache = state.cache(served.cache);
            cache.wear.retired_bytes += counters.stats.ssd_written_bytes;
            cache.park(partition, self.platform.now());
            served
        };
        self.runtime.release(served.claim).await;
        Some(Detached {
            cache: served.cache,
            root,
            errors,
        })
    }

    pub(super) async fn stop(&self, drain: bool) -> StopReport {
        let Ok(mut stopped) = self.exclusive().await else {
            return StopReport::default();
        };
        *stopped = true;
        let volumes: Vec<(VolumeId, String)> = self
            .state
            .borrow()
            .volumes
            .iter()
            .map(|(&id, volume)| (id, volume.spec.name.clone()))
            .collect();
        let stop = async |(id, name): (VolumeId, String)| {
            self.runtime.unregister(&name).await;
            let mut errors = Vec::new();
            if drain
                && self
                    .on_volume(id, async |volume| volume.wait_for_requests().await)
                    .await
                    .is_ok()
            {
                errors.extend(self.drain(id, &name).await.err().map(|error| error.message));
            }
            let detached = self.detach(id, true).await;
            errors.extend(
                detached
                    .into_iter()
                    .flat_map(|detached| detached.errors)
                    .map(|error| format!("volume {name}: {error}")),
            );
            errors
        };
        let mut report = StopReport {
            errors: join_all(volumes.into_iter().map(stop)).await.concat(),
            dirty: Vec::new(),
        };
        let caches: Vec<CacheId> = self.state.borrow().caches.keys().copied().collect();
        for id in caches {
            for parked in self
                .state
                .borrow_mut()
                .cache(id)
                .parked
                .values()
                .filter(|parked| parked.dirty_bytes() > 0)
            {
                report
                    .dirty
                    .push((parked.name.clone(), parked.dirty_bytes()));
            }
            self.close(id).await;
        }
        report
    }
}
