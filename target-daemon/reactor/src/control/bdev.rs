//! A disk that a controller can serve: a file, or one of the engine's volumes.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use eci_engine::runtime::VolumeBdev;
use eci_engine::units::VolumeId;
use serde_json::{Value, json};
use uuid::Uuid;

use super::bdev_rpc::CreateAio;
use crate::device::DeviceFile;
use crate::iostat::IoStats;

pub struct Bdev {
    pub name: String,
    pub size_bytes: AtomicU64,
    pub sector_bytes: u32,
    /// The best size and alignment for I/O.
    pub optimal_bytes: u32,
    pub readonly: bool,
    pub stats: Arc<IoStats>,
    pub(super) kind: Kind,
    uuid: Uuid,
    withdrawn: AtomicBool,
}

pub(super) enum Kind {
    Aio {
        /// Weak, since a controller outlives its bdev and must not keep the file locked.
        file: Weak<DeviceFile>,
        params: CreateAio,
    },
    Volume(VolumeBdev),
}

/// What serves a bdev's requests.
pub enum Backing {
    File(Arc<DeviceFile>),
    Volume(VolumeId),
}

impl Bdev {
    pub(super) fn aio(
        params: CreateAio,
        uuid: Uuid,
        file: &Arc<DeviceFile>,
        size_bytes: u64,
    ) -> Self {
        Self {
            name: params.name.clone(),
            size_bytes: size_bytes.into(),
            sector_bytes: file.sector_bytes,
            optimal_bytes: file.sector_bytes,
            readonly: params.readonly,
            stats: file.stats.clone(),
            kind: Kind::Aio {
                file: Arc::downgrade(file),
                params,
            },
            uuid,
            withdrawn: AtomicBool::new(false),
        }
    }

    pub(super) fn volume(volume: VolumeBdev, reactors: usize) -> Self {
        Self {
            name: volume.name.clone(),
            size_bytes: volume.size_bytes.into(),
            sector_bytes: eci_engine::host::SECTOR_BYTES as u32,
            optimal_bytes: volume.block_bytes,
            readonly: volume.readonly,
            stats: Arc::new(IoStats::new(reactors)),
            kind: Kind::Volume(volume),
            uuid: Uuid::new_v4(),
            withdrawn: AtomicBool::new(false),
        }
    }

    /// `None` once it is withdrawn.
    pub fn backing(&self) -> Option<Backing> {
        match &self.kind {
            _ if self.is_withdrawn() => None,
            Kind::Aio { file, .. } => file.upgrade().map(Backing::File),
            Kind::Volume(volume) => Some(Backing::Volume(volume.id)),
        }
    }

    pub fn can_discard(&self) -> bool {
        match &self.kind {
            Kind::Aio { params, .. } => params.fallocate,
            Kind::Volume(_) => true,
        }
    }

    pub(super) fn is_withdrawn(&self) -> bool {
        self.withdrawn.load(Ordering::SeqCst)
    }

    /// Keeps new guests from it. Each reactor must then be told about those that it has.
    pub(super) fn withdraw(&self) {
        self.withdrawn.store(true, Ordering::SeqCst);
    }

    /// Its entry in `bdev_get_bdevs`.
    pub(super) fn describe(&self, claimed: bool) -> Value {
        let (product_name, driver_specific) = match &self.kind {
            Kind::Aio { params, .. } => (
                "AIO disk",
                json!({"aio": {
                    "filename": params.filename,
                    "block_size_override": params.block_size != 0,
                    "readonly": params.readonly,
                    "fallocate": params.fallocate,
                    "nowait": params.nowait,
                }}),
            ),
            Kind::Volume(volume) => (
                "ECI volume",
                json!({"eci": {
                    "name": volume.name,
                    "cache_name": volume.cache_name,
                    "base_bdev_name": volume.base_bdev_name,
                }}),
            ),
        };
        let optimal_blocks = self.optimal_bytes / self.sector_bytes;
        let writable = !self.readonly;
        let mut description = json!({
            "name": self.name,
            "aliases": [self.uuid.to_string()],
            "product_name": product_name,
            "block_size": self.sector_bytes,
            "num_blocks": self.size_bytes.load(Ordering::SeqCst) / u64::from(self.sector_bytes),
            "preferred_write_alignment": optimal_blocks,
            "preferred_write_granularity": optimal_blocks,
            "optimal_write_size": optimal_blocks,
            "preferred_unmap_alignment": optimal_blocks,
            "preferred_unmap_granularity": optimal_blocks,
            "uuid": self.uuid.to_string(),
            "assigned_rate_limits": {
                "rw_ios_per_sec": 0,
                "rw_mbytes_per_sec": 0,
                "r_mbytes_per_sec": 0,
                "w_mbytes_per_sec": 0,
            },
            "claimed": claimed,
            "zoned": false,
            "supported_io_types": {
                "read": true,
                "write": writable,
                "unmap": writable && self.can_discard(),
                "flush": true,
                "reset": false,
                "write_zeroes": writable,
            },
            "driver_specific": driver_specific,
        });
        if claimed {
            description["claim_type"] = "exclusive_write".into();
        }
        description
    }
}
