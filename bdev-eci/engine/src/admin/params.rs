//! The parameters of the `bdev_eci_*` methods, parsed once into checked settings.

use std::time::Duration;

use eci_analyzer::{Sampling, Scheme, Settings, VmSettings, WritePolicy};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value, json};

use crate::layout::Layout;
use crate::rpc::{RpcError, parse_params};
use crate::units::parse_size;
use crate::volume::DirtyLimits;

/// A byte count, or a string such as `"64MiB"`.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub(super) struct Size(pub u64);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Size, D::Error> {
        match Value::deserialize(deserializer)? {
            Value::String(text) => parse_size(&text).map(Size).map_err(D::Error::custom),
            other => other.as_u64().map(Size).ok_or_else(|| {
                D::Error::custom("expected a byte count, or a size such as \"64MiB\"")
            }),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Endurance {
    Off,
    Dwpd(f64),
    BytesPerDay(Size),
}

/// What `bdev_eci_set_cache` can change.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CacheOptions {
    pub scheme: Scheme,
    pub interval_ms: u64,
    pub write_threshold: f64,
    endurance: Endurance,
    sampling: Sampling,
    /// 0 to measure it.
    ssd_latency_us: f64,
    hdd_latency_us: f64,
    sequential_cutoff: Size,
    dirty_ratio: f64,
    dirty_age_max_ms: u64,
}

impl Default for CacheOptions {
    fn default() -> CacheOptions {
        let settings = Settings::default();
        CacheOptions {
            scheme: settings.scheme,
            interval_ms: settings.interval.as_millis() as u64,
            write_threshold: settings.write_threshold,
            endurance: Endurance::Off,
            sampling: settings.sampling,
            ssd_latency_us: 0.0,
            hdd_latency_us: 0.0,
            sequential_cutoff: Size(settings.sequential_cutoff_bytes),
            dirty_ratio: 0.5,
            dirty_age_max_ms: 60_000,
        }
    }
}

const WEEK_MS: u64 = 7 * 86_400_000;

impl CacheOptions {
    pub fn with(&self, changes: Map<String, Value>) -> Result<CacheOptions, RpcError> {
        let options: CacheOptions = overlay(self, changes)?;
        within("interval_ms", options.interval_ms, 10..=WEEK_MS)?;
        within("dirty_age_max_ms", options.dirty_age_max_ms, 10..=WEEK_MS)?;
        within("write_threshold", options.write_threshold, 0.0..=1.0)?;
        within("dirty_ratio", options.dirty_ratio, 0.0..=0.9)?;
        within("ssd_latency_us", options.ssd_latency_us, 0.0..=1e7)?;
        within("hdd_latency_us", options.hdd_latency_us, 0.0..=1e7)?;
        match options.endurance {
            Endurance::Off => {}
            Endurance::Dwpd(dwpd) => within("endurance.dwpd", dwpd, 0.0..=1e9)?,
            Endurance::BytesPerDay(bytes) => {
                within("endurance.bytes_per_day", bytes.0, 1..=u64::MAX)?
            }
        }
        Ok(options)
    }

    pub fn interval(&self) -> Duration {
        Duration::from_millis(self.interval_ms)
    }

    pub fn budget_bytes_per_day(&self, layout: &Layout) -> Option<u64> {
        match self.endurance {
            Endurance::Off => None,
            Endurance::Dwpd(dwpd) => Some(((dwpd * layout.device_bytes() as f64) as u64).max(1)),
            Endurance::BytesPerDay(bytes) => Some(bytes.0),
        }
    }

    pub fn settings(&self, layout: &Layout) -> Settings {
        Settings {
            scheme: self.scheme,
            interval: self.interval(),
            write_threshold: self.write_threshold,
            budget_bytes_per_day: self.budget_bytes_per_day(layout),
            sampling: self.sampling,
            ssd_latency_us: Some(self.ssd_latency_us).filter(|&us| us > 0.0),
            hdd_latency_us: Some(self.hdd_latency_us).filter(|&us| us > 0.0),
            sequential_cutoff_bytes: self.sequential_cutoff.0,
            ..Settings::default()
        }
    }

    pub fn limits(&self) -> DirtyLimits {
        DirtyLimits {
            ratio: self.dirty_ratio,
            age_max_ns: self.dirty_age_max_ms * 1_000_000,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum PolicyChoice {
    Auto,
    Wb,
    Wt,
    Ro,
    Bypass,
}

/// What `bdev_eci_set` can change. A size of 0 is no limit.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(super) struct VolumeOptions {
    pub policy: PolicyChoice,
    pub min_size: Size,
    max_size: Size,
    weight: f64,
}

impl Default for VolumeOptions {
    fn default() -> VolumeOptions {
        VolumeOptions {
            policy: PolicyChoice::Auto,
            min_size: Size(0),
            max_size: Size(0),
            weight: 1.0,
        }
    }
}

impl VolumeOptions {
    pub fn with(&self, changes: Map<String, Value>) -> Result<VolumeOptions, RpcError> {
        let options: VolumeOptions = overlay(self, changes)?;
        within("weight", options.weight, 1e-6..=1e6)?;
        if options.max_size.0 != 0 && options.min_size.0 > options.max_size.0 {
            return Err(RpcError::invalid_params("min_size is larger than max_size"));
        }
        Ok(options)
    }

    pub fn settings(&self, layout: &Layout, disk_bytes: u64) -> VmSettings {
        let block_bytes = layout.bytes(1);
        let max_blocks = Some(self.max_size.0)
            .filter(|&bytes| bytes > 0)
            .map(|bytes| bytes / block_bytes);
        let min_blocks = Some(self.min_size.0)
            .filter(|&bytes| bytes > 0)
            .map(|bytes| bytes.div_ceil(block_bytes));
        VmSettings {
            policy: match self.policy {
                PolicyChoice::Auto => None,
                PolicyChoice::Wb => Some(WritePolicy::Wb),
                PolicyChoice::Wt => Some(WritePolicy::Wt),
                PolicyChoice::Ro => Some(WritePolicy::Ro),
                PolicyChoice::Bypass => Some(WritePolicy::Bypass),
            },
            min_blocks: min_blocks.map(|blocks| blocks.min(max_blocks.unwrap_or(u64::MAX))),
            max_blocks,
            weight: self.weight,
            // Writes need free slots, and write-back starts at half, so a partition can use twice its disk.
            disk_blocks: 2 * disk_bytes.div_ceil(block_bytes) + 256,
        }
    }
}

/// The ways out of a refusal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Recover {
    #[default]
    Refuse,
    KeepDirty,
    DiscardDirty,
}

#[derive(Clone, Debug)]
pub(super) struct CreateCache {
    pub name: String,
    pub cache_bdev_name: String,
    pub block_size: Option<Size>,
    pub format: bool,
    pub wait: bool,
    pub options: CacheOptions,
}

impl CreateCache {
    pub fn parse(params: Value) -> Result<CreateCache, RpcError> {
        let mut params = Params::new(params)?;
        Ok(CreateCache {
            name: params.required("name")?,
            cache_bdev_name: params.required("cache_bdev_name")?,
            block_size: params.optional("block_size")?,
            format: params.optional("format")?,
            wait: params.optional("wait")?,
            options: CacheOptions::default().with(params.0)?,
        })
    }

    /// The call that opens this cache again. It never asks for a format.
    pub fn to_call(&self) -> Value {
        let fixed = json!({"name": self.name, "cache_bdev_name": self.cache_bdev_name, "block_size": self.block_size});
        call("bdev_eci_create_cache", fixed, &self.options)
    }
}

#[derive(Clone, Debug)]
pub(super) struct Create {
    pub name: String,
    pub cache_name: String,
    pub base_bdev_name: String,
    pub readonly: bool,
    pub core: Option<u32>,
    pub recover: Recover,
    pub wait: bool,
    pub options: VolumeOptions,
}

impl Create {
    pub fn parse(params: Value) -> Result<Create, RpcError> {
        let mut params = Params::new(params)?;
        Ok(Create {
            name: params.required("name")?,
            cache_name: params.required("cache_name")?,
            base_bdev_name: params.required("base_bdev_name")?,
            readonly: params.optional("readonly")?,
            core: params.optional("core")?,
            recover: params.optional("recover")?,
            wait: params.optional("wait")?,
            options: VolumeOptions::default().with(params.0)?,
        })
    }

    /// The call that serves this volume again. It never overrides a refusal.
    pub fn to_call(&self) -> Value {
        let fixed = json!({
            "name": self.name,
            "cache_name": self.cache_name,
            "base_bdev_name": self.base_bdev_name,
            "readonly": self.readonly,
            "core": self.core,
        });
        call("bdev_eci_create", fixed, &self.options)
    }
}

/// Named parameters, of which a method takes some. Those that are left are its options.
pub(super) struct Params(pub Map<String, Value>);

impl Params {
    pub fn new(params: Value) -> Result<Params, RpcError> {
        parse_params(params).map(Params)
    }

    pub fn optional<T: DeserializeOwned + Default>(&mut self, key: &str) -> Result<T, RpcError> {
        match self.0.remove(key) {
            None | Some(Value::Null) => Ok(T::default()),
            Some(value) => T::deserialize(value)
                .map_err(|cause| RpcError::invalid_params(format_args!("{key}: {cause}"))),
        }
    }

    pub fn required(&mut self, key: &str) -> Result<String, RpcError> {
        self.optional::<Option<String>>(key)?
            .ok_or_else(|| RpcError::invalid_params(format_args!("missing field `{key}`")))
    }

    /// For a method that has no options.
    pub fn end(self) -> Result<(), RpcError> {
        self.0.keys().next().map_or(Ok(()), |key| {
            Err(RpcError::invalid_params(format_args!(
                "unknown field `{key}`"
            )))
        })
    }
}

fn to_map(value: &impl Serialize) -> Map<String, Value> {
    match serde_json::to_value(value) {
        Ok(Value::Object(map)) => map,
        _ => Map::new(),
    }
}

/// `base`, with the keys that `changes` has. A null changes nothing.
fn overlay<T: Serialize + DeserializeOwned>(
    base: &T,
    changes: Map<String, Value>,
) -> Result<T, RpcError> {
    let mut map = to_map(base);
    map.extend(changes.into_iter().filter(|(_, value)| !value.is_null()));
    parse_params(Value::Object(map))
}

fn call(method: &str, fixed: Value, options: &impl Serialize) -> Value {
    let mut params = to_map(&fixed);
    params.retain(|_, value| !value.is_null());
    params.extend(to_map(options));
    params.insert("wait".to_owned(), true.into());
    json!({"method": method, "params": params})
}

fn within<T: PartialOrd + std::fmt::Display>(
    key: &str,
    value: T,
    range: std::ops::RangeInclusive<T>,
) -> Result<(), RpcError> {
    match range.contains(&value) {
        true => Ok(()),
        false => Err(RpcError::invalid_params(format_args!(
            "{key} is {value}; it must be from {} to {}",
            range.start(),
            range.end()
        ))),
    }
}
