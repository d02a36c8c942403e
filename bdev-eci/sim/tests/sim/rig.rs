//! A machine with one SSD and the disks of two VMs, `a` and `b`.

use std::time::Duration;

use eci_engine::inspect::{Inspection, OpenError};
use eci_engine::rpc::RpcError;
use eci_sim::{Sim, sector_data};
use serde_json::{Value, json};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const BLOCK: u64 = 4096;
pub const DISK_BYTES: u64 = 16 * MIB;
pub const SSD_LATENCY: Duration = Duration::from_micros(50);
pub const HDD_LATENCY: Duration = Duration::from_millis(2);

pub fn machine(seed: u64, ssd_bytes: u64) -> Sim {
    let sim = Sim::new(seed);
    sim.add_disk("ssd", ssd_bytes, SSD_LATENCY);
    sim.add_disk("a-disk", DISK_BYTES, HDD_LATENCY);
    sim.add_disk("b-disk", DISK_BYTES, HDD_LATENCY);
    sim
}

pub fn merged(mut base: Value, more: Value) -> Value {
    base.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    base
}

pub fn cache_params(more: Value) -> Value {
    merged(
        json!({"name": "cache", "cache_bdev_name": "ssd", "scheme": "static"}),
        more,
    )
}

pub fn volume_params(name: &str, more: Value) -> Value {
    merged(
        json!({"name": name, "cache_name": "cache", "base_bdev_name": format!("{name}-disk")}),
        more,
    )
}

/// Starts the target and opens the cache.
pub fn open(sim: &mut Sim, more: Value) -> Result<Value, RpcError> {
    sim.start(2);
    sim.call("bdev_eci_create_cache", cache_params(more))
}

pub fn create(sim: &mut Sim, name: &str, more: Value) -> Result<Value, RpcError> {
    sim.call("bdev_eci_create", volume_params(name, more))
}

/// Starts the target with these VMs, and lets their partitions settle.
pub fn boot(sim: &mut Sim, vms: &[&str]) {
    open(sim, json!({})).unwrap();
    for vm in vms {
        create(sim, vm, json!({})).unwrap();
    }
    sim.run_for(Duration::from_millis(50));
}

/// A running machine with an 8 MiB SSD.
pub fn running(vms: &[&str]) -> Sim {
    let mut sim = machine(1, 8 * MIB);
    boot(&mut sim, vms);
    sim
}

/// Bytes that differ for each place and `stamp`.
pub fn pattern(offset_bytes: u64, len_bytes: u64, stamp: u64) -> Vec<u8> {
    let mut data = vec![0; len_bytes as usize];
    for (sector, into) in (offset_bytes / 512..).zip(data.chunks_mut(512)) {
        sector_data(0, sector, stamp, into);
    }
    data
}

pub fn put(sim: &mut Sim, vm: &str, offset_bytes: u64, len_bytes: u64, stamp: u64) {
    sim.write(vm, offset_bytes, &pattern(offset_bytes, len_bytes, stamp))
        .unwrap();
}

pub fn put_flushed(sim: &mut Sim, vm: &str, offset_bytes: u64, len_bytes: u64, stamp: u64) {
    put(sim, vm, offset_bytes, len_bytes, stamp);
    sim.flush(vm).unwrap();
}

#[track_caller]
pub fn expect(sim: &mut Sim, vm: &str, offset_bytes: u64, len_bytes: u64, stamp: u64) {
    let data = sim
        .read(vm, offset_bytes..offset_bytes + len_bytes)
        .unwrap();
    assert!(
        data == pattern(offset_bytes, len_bytes, stamp),
        "{vm} lacks write {stamp} at {offset_bytes}"
    );
}

pub fn disk_has(sim: &Sim, vm: &str, offset_bytes: u64, len_bytes: u64, stamp: u64) -> bool {
    let mut data = vec![0; len_bytes as usize];
    sim.disk(&format!("{vm}-disk"))
        .peek(offset_bytes, &mut data);
    data == pattern(offset_bytes, len_bytes, stamp)
}

/// Where the SSD holds that write of a block.
pub fn slot_of(sim: &Sim, offset_bytes: u64, stamp: u64) -> u64 {
    let wanted = pattern(offset_bytes, BLOCK, stamp);
    sim.disk("ssd")
        .pages()
        .find(|(_, page)| *page == wanted)
        .expect("the block is cached")
        .0
}

pub fn drain(sim: &mut Sim, vm: &str) -> Result<Value, RpcError> {
    sim.call("bdev_eci_flush", json!({"name": vm}))
}

#[track_caller]
pub fn assert_says<T: std::fmt::Debug>(result: Result<T, RpcError>, code: i32, phrases: &[&str]) {
    let error = result.unwrap_err();
    assert_eq!(error.code, code, "{error}");
    for phrase in phrases {
        assert!(
            error.message.contains(phrase),
            "{phrase:?} is not in: {error}"
        );
    }
}

pub fn inspect(sim: &Sim, verify_data: bool) -> Result<Inspection, OpenError> {
    let ssd = sim.disk("ssd");
    let read_at = |offset_bytes, into: &mut [u8]| {
        ssd.peek(offset_bytes, into);
        Ok(())
    };
    eci_engine::inspect::inspect(ssd.size_bytes(), read_at, verify_data)
}

/// The pages that hold a volume's root, by its index.
pub fn root_pages(sim: &Sim, index: usize) -> Vec<u64> {
    let is_root = |page: &[u8]| {
        page.starts_with(b"ECIROOT\0") && page[24..28] == (index as u32).to_le_bytes()
    };
    sim.disk("ssd")
        .pages()
        .filter(|(_, page)| is_root(page))
        .map(|(offset_bytes, _)| offset_bytes)
        .collect()
}

/// Where the first journal segment starts on an SSD of up to 16 MiB, which has four roots.
pub const FIRST_SEGMENT: u64 = 5 * 4096;
