//! Real NVMe bdevs, over TCP on loopback.

use serde_json::json;

use super::fixtures::{NvmeTarget, SPDK, add_vm, remove_vm, use_json_config};
use crate::harness::{Load, MIB, Target};

#[test]
fn an_nvme_ssd_caches_an_aio_hdd_and_gets_every_flush() {
    let ssd = NvmeTarget::start(16 * MIB, 4096);
    let mut target = Target::new(SPDK, "").vm("a", 32 * MIB, "policy: wb");
    target.config["cache"]["device"] = ssd.device();
    target.start();
    let bdev = target.stats().caches[0].cache_bdev_name.clone();
    let described = target.rpc("bdev_get_bdevs", json!({"name": bdev}));
    assert_eq!(described[0]["product_name"], "NVMe disk");

    let (mut disk, mut load) = (target.connect("a"), Load::new(32 * MIB, 0));
    load.run(disk.queue(), 1500);
    assert!(target.volume("a").read_hit_blocks > 0);

    // A flush of the guest's ends only after the medium behind the namespace was flushed.
    (load.read_percent, load.flush_percent, load.discard_percent) = (0, 0, 0);
    load.run(disk.queue(), 20);
    let before = ssd.gate.flushes();
    load.flush(disk.queue());
    assert!(
        ssd.gate.flushes() > before,
        "the flush never reached the SSD"
    );

    target.kill();
    target.start();
    load.model.recover(target.connect("a").queue());
    target.rpc("bdev_eci_flush", json!({"name": "a"}));
    load.model.check_image(&target.image("a"));
    target.stop();
}

#[test]
fn write_back_is_refused_where_flushes_would_be_dropped() {
    let ssd = NvmeTarget::start(16 * MIB, 512);
    let mut target = Target::new(SPDK, "").vm("a", 8 * MIB, "policy: auto");
    target.config["cache"]["device"] = ssd.device();
    let careless = json!({"method": "bdev_nvme_set_options", "params": {"enable_flush": false}});
    use_json_config(
        &mut target,
        &json!({"subsystems": [{"subsystem": "bdev", "config": [careless]}]}),
    );
    target.start();

    let refusal = target
        .try_rpc("bdev_eci_set", json!({"name": "a", "policy": "wb"}))
        .unwrap_err();
    assert!(
        refusal["message"].as_str().unwrap().contains("flush"),
        "{refusal}"
    );
    let mut load = Load::new(8 * MIB, 0);
    load.run(target.connect("a").queue(), 300);
    assert_eq!(target.volume("a").dirty_bytes, 0);
    load.model.check_image(&target.image("a"));
    target.stop();
}

#[test]
fn a_shared_disk_goes_to_another_target_and_back() {
    let shared = NvmeTarget::start(4 * MIB, 512);
    let mut hosts = [(); 2].map(|()| Target::new(SPDK, "").started());
    let mut load = Load::new(4 * MIB, 0);
    for host in [0, 1, 0].map(|index| &hosts[index]) {
        shared.attach(host, "shared");
        add_vm(host, "a", "cache0", "sharedn1");
        let mut disk = host.connect("a");
        // On the way back, this host's SSD still holds the blocks of its first turn.
        load.model.check_disk(disk.queue());
        load.run(disk.queue(), 400);
        load.model.check_disk(disk.queue());
        assert!(host.volume("a").cached_bytes > MIB);
        drop(disk);

        let flushes = shared.gate.flushes();
        remove_vm(host, "a");
        assert!(
            shared.gate.flushes() > flushes,
            "the drained disk was not flushed"
        );
        host.rpc("bdev_nvme_detach_controller", json!({"name": "shared"}));
        load.model.check_image(&shared.image());
    }
    hosts.iter_mut().for_each(Target::stop);
}
