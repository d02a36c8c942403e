//! The `bdev_eci_*` methods.

use std::time::Duration;

use eci_engine::rpc::{METHODS, RpcError};
use eci_engine::runtime::DeviceEvent;
use serde_json::{Value, json};

use crate::rig::*;

#[test]
fn wrong_parameters_are_named_and_change_nothing() {
    let mut sim = running(&["a"]);
    let config = sim.config();
    for (method, params, code, phrase) in [
        (
            "bdev_eci_set",
            json!({"name": "a", "polcy": "wb"}),
            RpcError::INVALID_PARAMS,
            "polcy",
        ),
        (
            "bdev_eci_set",
            json!({"name": "a", "policy": "fast"}),
            RpcError::INVALID_PARAMS,
            "policy",
        ),
        (
            "bdev_eci_set",
            json!({"name": "a", "policy": "ro", "weight": -1}),
            RpcError::INVALID_PARAMS,
            "weight",
        ),
        (
            "bdev_eci_set",
            json!({"name": "a", "min_size": "1 parsec"}),
            RpcError::INVALID_PARAMS,
            "min_size",
        ),
        (
            "bdev_eci_set",
            json!({"name": "a", "min_size": "2M", "max_size": "1M"}),
            RpcError::INVALID_PARAMS,
            "max_size",
        ),
        (
            "bdev_eci_set",
            json!({"name": "a", "min_size": u64::MAX}),
            RpcError::NO_SPACE,
            "min_size",
        ),
        (
            "bdev_eci_set",
            json!({"name": "z"}),
            RpcError::NO_DEVICE,
            "\"z\"",
        ),
        (
            "bdev_eci_set",
            json!(["a"]),
            RpcError::INVALID_PARAMS,
            "object",
        ),
        (
            "bdev_eci_flush",
            Value::Null,
            RpcError::INVALID_PARAMS,
            "name",
        ),
        (
            "bdev_eci_set_cache",
            json!({"name": "cache", "interval_ms": 0}),
            RpcError::INVALID_PARAMS,
            "interval_ms",
        ),
        (
            "bdev_eci_set_cache",
            json!({"name": "cache", "endurance": {"dwpd": -1}}),
            RpcError::INVALID_PARAMS,
            "dwpd",
        ),
        (
            "bdev_eci_create",
            volume_params("a", json!({})),
            RpcError::EXISTS,
            "a",
        ),
        (
            "bdev_eci_create",
            volume_params("../b", json!({})),
            RpcError::INVALID_PARAMS,
            "name",
        ),
        (
            "bdev_eci_create",
            volume_params("b", json!({"core": 9})),
            RpcError::INVALID_PARAMS,
            "core",
        ),
        (
            "bdev_eci_create",
            volume_params("b", json!({"base_bdev_name": "a-disk"})),
            RpcError::BUSY,
            "a-disk",
        ),
        (
            "bdev_eci_create",
            volume_params("ssd", json!({"base_bdev_name": "b-disk"})),
            RpcError::EXISTS,
            "ssd",
        ),
        (
            "bdev_eci_create",
            volume_params("c", json!({})),
            RpcError::NO_DEVICE,
            "c-disk",
        ),
        (
            "bdev_eci_delete_cache",
            json!({"name": "cache"}),
            RpcError::BUSY,
            "volume a",
        ),
        (
            "bdev_eci_nothing",
            json!({}),
            RpcError::METHOD_NOT_FOUND,
            "not found",
        ),
    ] {
        assert_says(sim.call(method, params), code, &[phrase]);
        assert_eq!(sim.config(), config);
    }
    create(&mut sim, "b", json!({})).unwrap();
}

#[test]
fn no_parameters_whatever_crash_the_target() {
    let keys = "cache_name cache_bdev_name base_bdev_name block_size scheme interval_ms write_threshold endurance sampling \
                ssd_latency_us hdd_latency_us sequential_cutoff dirty_ratio dirty_age_max_ms policy min_size max_size weight core path";
    let keys: Vec<&str> = keys.split(' ').collect();
    let values = json!([0, 1, 10, 0.5, 1e-6, 1e6, 1e300, u64::MAX, -1, "", "wb", "adaptive", "eci", "off", "15P", null, {"dwpd": 0}, {"dwpd": 1e9}, {"bytes_per_day": 1}]);
    let (mut sim, mut rng, mut accepted) = (running(&["a", "b"]), fastrand::Rng::with_seed(1), 0);
    for _ in 0..4000 {
        let method = *rng.choice(METHODS).unwrap();
        let mut params = json!({"name": if method.ends_with("cache") { "cache" } else { "a" }});
        params[*rng.choice(&keys).unwrap()] =
            rng.choice(values.as_array().unwrap()).unwrap().clone();
        if sim.call(method, params).is_ok() {
            accepted += 1;
            put(&mut sim, "b", rng.u64(..64) * BLOCK, BLOCK, 1);
            sim.run_for(Duration::from_millis(20));
        }
    }
    assert!(accepted > 30);
    put_flushed(&mut sim, "a", 0, BLOCK, 1);
}

#[test]
fn the_published_configuration_loads_again_whichever_device_appears_first() {
    let mut sim = running(&["a"]);
    sim.call(
        "bdev_eci_set",
        json!({"name": "a", "max_size": "1MiB", "weight": 2}),
    )
    .unwrap();
    sim.call(
        "bdev_eci_set_cache",
        json!({"name": "cache", "endurance": {"dwpd": 3}}),
    )
    .unwrap();
    put(&mut sim, "a", 0, BLOCK, 1);
    let config = sim.config();
    for order in [["ssd", "a-disk"], ["a-disk", "ssd"]] {
        sim.stop(false);
        let disks = order.map(|bdev| (bdev, sim.take_disk(bdev)));
        sim.start(1);
        for call in &config {
            sim.call(call["method"].as_str().unwrap(), call["params"].clone())
                .unwrap();
        }
        for (bdev, disk) in disks {
            assert!(sim.served_bytes("a").is_none() && sim.config() == config);
            sim.put_disk(bdev, disk);
            sim.notify(DeviceEvent::Appeared { bdev: bdev.into() });
        }
        expect(&mut sim, "a", 0, BLOCK, 1);
        assert_eq!(sim.volume("a").target_bytes, MIB);
        assert_eq!(sim.stats().caches[0].budget_bytes_per_day, Some(24 * MIB));
    }
}

#[test]
fn a_drain_ends_though_the_guest_keeps_writing() {
    let mut sim = running(&["a"]);
    put(&mut sim, "a", 0, MIB, 1);
    let answer = sim.begin_call("bdev_eci_flush", json!({"name": "a"}));
    let ended = (2..5000).any(|stamp| {
        put(&mut sim, "a", stamp % 512 * BLOCK, BLOCK, stamp);
        answer.get().is_some()
    });
    assert!(ended && answer.wait().is_ok());
}

#[test]
fn a_disk_grows_online_even_within_its_last_block() {
    let mut sim = machine(1, 8 * MIB);
    sim.add_disk("a-disk", MIB + 512, HDD_LATENCY);
    boot(&mut sim, &["a"]);
    expect(&mut sim, "a", MIB, 512, 0);
    sim.disk("a-disk").grow(2 * MIB);
    sim.disk("a-disk")
        .poke(MIB + 512, &pattern(MIB + 512, BLOCK, 1));
    sim.notify(DeviceEvent::Resized {
        bdev: "a-disk".into(),
        size_bytes: 2 * MIB,
    });
    assert_eq!(sim.served_bytes("a"), Some(2 * MIB));
    expect(&mut sim, "a", MIB + 512, BLOCK, 1);
}

#[test]
fn a_deletion_does_not_overtake_the_news_that_its_disk_has_grown() {
    let mut sim = running(&["a"]);
    put_flushed(&mut sim, "a", 0, BLOCK, 1);
    let [first, _second] = ["x", "y"].map(|name| {
        sim.add_disk(&format!("{name}-disk"), MIB, HDD_LATENCY);
        sim.begin_call("bdev_eci_create", volume_params(name, json!({})))
    });
    let size_bytes = sim.disk("a-disk").size_bytes() + MIB;
    sim.disk("a-disk").grow(size_bytes);
    let bdev = "a-disk".into();
    sim.begin_notify(DeviceEvent::Resized { bdev, size_bytes });
    sim.run_until(|_| first.get().is_some());
    sim.run_for(HDD_LATENCY);
    sim.call("bdev_eci_delete", json!({"name": "a", "keep_dirty": true}))
        .unwrap();

    create(&mut sim, "a", json!({})).unwrap();
    assert_eq!(sim.served_bytes("a"), Some(size_bytes));
    expect(&mut sim, "a", 0, BLOCK, 1);
}

#[test]
fn volumes_come_and_go_without_using_anything_up() {
    let mut sim = running(&["b"]);
    for stamp in 1..=100 {
        create(
            &mut sim,
            &format!("vm{stamp}"),
            json!({"base_bdev_name": "a-disk"}),
        )
        .unwrap();
        expect(&mut sim, &format!("vm{stamp}"), 0, 64 * KIB, stamp - 1);
        put_flushed(&mut sim, &format!("vm{stamp}"), 0, 64 * KIB, stamp);
        sim.call("bdev_eci_delete", json!({"name": format!("vm{stamp}")}))
            .unwrap();
    }
    sim.call("bdev_eci_delete", json!({"name": "b"})).unwrap();
    let cache = &sim.stats().caches[0];
    assert_eq!(cache.unallocated_bytes, cache.cache_bytes);
    sim.call("bdev_eci_delete_cache", json!({"name": "cache"}))
        .unwrap();
    assert!(!sim.is_claimed("ssd") && sim.config().is_empty());
}

#[test]
fn a_cache_with_no_root_left_says_so() {
    let mut sim = running(&[]);
    for nth in 0..5 {
        sim.add_disk(&format!("vm{nth}-disk"), MIB, HDD_LATENCY);
    }
    for nth in 0..4 {
        create(&mut sim, &format!("vm{nth}"), json!({})).unwrap();
    }
    assert_says(
        create(&mut sim, "vm4", json!({})),
        RpcError::NO_SPACE,
        &["full at 4 volumes"],
    );
}
