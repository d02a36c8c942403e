//! SPDK's JSON configuration, and its RPC server and client.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use super::fixtures::{
    NvmeTarget, SPDK, add_file, add_vm, create_image, spdk_rpc, use_json_config,
};
use crate::harness::process::{repository, run, succeed};
use crate::harness::{Load, MIB, Target};

/// The calls of a configuration's bdev subsystem.
fn bdev_calls(document: &mut Value) -> &mut Vec<Value> {
    let mut subsystems = document["subsystems"].as_array_mut().unwrap().iter_mut();
    subsystems.find(|each| each["subsystem"] == "bdev").unwrap()["config"]
        .as_array_mut()
        .unwrap()
}

#[test]
fn a_saved_configuration_loads_whichever_base_comes_first() {
    let mut target = Target::new(SPDK, "").started();
    add_file(&target, "fast", 16 * MIB);
    add_file(&target, "slow", 8 * MIB);
    target.rpc(
        "bdev_eci_create_cache",
        json!({"name": "saved", "cache_bdev_name": "fast", "scheme": "centaur"}),
    );
    add_vm(&target, "a", "saved", "slow");
    let mut load = Load::new(8 * MIB, 0);
    load.run(target.connect("a").queue(), 200);
    let mut saved: Value =
        serde_json::from_str(&succeed(&mut spdk_rpc(&target, &["save_config"]))).unwrap();
    target.stop();

    for _ in 0..2 {
        // The file alone must bring them back.
        fs::remove_file(target.path("state/objects.json")).unwrap();
        use_json_config(&mut target, &saved);
        target.start();
        let caches = target.stats().caches;
        let cache = caches.iter().find(|cache| cache.name == "saved").unwrap();
        assert_eq!(json!(cache.scheme), "centaur");
        assert!(target.volume("a").policy_fixed);
        let mut disk = target.connect("a");
        load.model.check_disk(disk.queue());
        load.run(disk.queue(), 200);
        target.stop();

        let calls = bdev_calls(&mut saved);
        let [fast, slow] =
            ["fast", "slow"].map(|name| calls.iter().position(|c| c["params"]["name"] == name));
        calls.swap(fast.unwrap(), slow.unwrap());
    }
}

#[test]
fn every_example_serves_its_vms() {
    let mut examples = 0;
    for entry in fs::read_dir(repository().join("spdk-configs")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_none_or(|extension| extension != "json") {
            continue;
        }
        let mut document: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
        let mut target = Target::new(SPDK, "");
        let mut ssd = None;
        // Only the devices' addresses are changed. A PCIe drive becomes a namespace on loopback.
        for call in bdev_calls(&mut document) {
            let params = call["params"].as_object_mut().unwrap();
            if let Some(file) = params.get("filename").and_then(Value::as_str) {
                let file = file.rsplit('/').next().unwrap().to_owned();
                create_image(&target.path(&file), 16 * MIB);
                params["filename"] = json!(file);
            } else if params.contains_key("trtype") {
                let mut device =
                    ssd.insert(NvmeTarget::start(16 * MIB, 512)).device()["nvme"].take();
                device["trsvcid"] = json!(device["trsvcid"].to_string());
                device["adrfam"] = json!("ipv4");
                params.append(device.as_object_mut().unwrap());
            }
        }
        target.config["cache"]["device"] =
            json!({"bdev": if ssd.is_some() { "ssdn1" } else { "ssd" }});
        use_json_config(&mut target, &document);
        target.start();
        for vm in ["web", "db"] {
            let (mut disk, mut load) = (target.connect(vm), Load::new(16 * MIB, 0));
            load.run(disk.queue(), 200);
            assert!(target.volume(vm).ssd_written_bytes > 0, "{path:?}");
        }
        target.stop();
        examples += 1;
    }
    assert_eq!(examples, 3);
}

#[test]
fn a_bad_configuration_is_named() {
    let in_bdev =
        |call| json!({"subsystems": [{"subsystem": "bdev", "config": [call]}]}).to_string();
    for (text, words) in [
        ("{\n\"subsystems\": [,]}".to_owned(), "line 2"),
        (
            in_bdev(json!({"method": "bdev_eci_crate"})),
            "bdev_eci_crate",
        ),
        (
            in_bdev(
                json!({"method": "bdev_eci_create_cache", "params": {"name": "c", "cache_bdev_name": "absent"}}),
            ),
            "absent",
        ),
        (
            in_bdev(json!({"method": "bdev_set_options", "params": {"colour": 1}})),
            "SPDK did not start",
        ),
    ] {
        let mut target = Target::new(SPDK, "spdk: {json_config: spdk.json}");
        fs::write(target.path("spdk.json"), text).unwrap();
        let status = target.try_start(|_| {}).unwrap_err();
        let log = target.process().stderr();
        assert!(
            status.code().is_some() && log.contains("json_config") && log.contains(words),
            "{status}: {log}"
        );
    }
}

#[test]
fn bad_parameters_get_spdks_errors() {
    let mut target = Target::new(SPDK, "").vm("a", MIB, "").started();
    for (method, params, code) in [
        ("bdev_eci_create", Value::Null, -32602),
        ("bdev_eci_create", json!([1, 2]), -32602),
        (
            "bdev_eci_set",
            json!({"name": "a", "colour": "red"}),
            -32602,
        ),
        (
            "bdev_eci_set",
            json!({"name": "a", "weight": "heavy"}),
            -32602,
        ),
        ("bdev_eci_flush", json!({"name": "%n%s"}), -libc::ENODEV),
        ("bdev_eci_flush", json!({"name": "a\0b"}), -libc::ENODEV),
        ("bdev_eci_explode", Value::Null, -32601),
    ] {
        assert_eq!(
            target.try_rpc(method, params.clone()).unwrap_err()["code"],
            code,
            "{method} {params}"
        );
    }
    target.stop();
}

#[test]
fn the_plugin_has_every_method() {
    let mut target = Target::new(SPDK, "").started();
    add_file(&target, "fast", 32 * MIB);
    add_file(&target, "slow", 8 * MIB);
    let trace = target.path("trace.csv");
    let mut used = BTreeSet::new();
    for line in [
        "bdev_eci_create_cache c fast --block-size 8KiB --format --scheme eci --interval-ms 500 --dwpd 3 --wait",
        "bdev_eci_set_cache c --write-threshold 0.4 --sampling off --ssd-latency-us 80 --hdd-latency-us 9000 \
         --sequential-cutoff 0 --dirty-ratio 0.3 --dirty-age-max-ms 9000 --bytes-per-day 1GiB",
        "bdev_eci_create a c slow --policy wt --min-size 1048576 --max-size 8MiB --weight 2 --recover refuse",
        "bdev_eci_set a --policy ro",
        &format!("bdev_eci_start_trace a {}", trace.display()),
        "bdev_eci_stop_trace a",
        "bdev_eci_flush a",
        "bdev_eci_get_stats a",
        "bdev_eci_delete a --force",
        "bdev_eci_delete_cache c --force",
    ] {
        let words: Vec<_> = line.split_whitespace().collect();
        let answer: Value = serde_json::from_str(&succeed(&mut spdk_rpc(&target, &words))).unwrap();
        used.insert(words[0].to_owned());
        if words[0] == "bdev_eci_get_stats" {
            assert_eq!(answer["volumes"][0]["policy"], "ro");
            let cache = target
                .stats()
                .caches
                .into_iter()
                .find(|cache| cache.name == "c")
                .unwrap();
            assert_eq!(
                (cache.block_size, cache.budget_bytes_per_day),
                (8192, Some(1 << 30))
            );
            let described = target.rpc("bdev_get_bdevs", json!({"name": "a"}));
            assert_eq!(
                described[0]["driver_specific"]["eci"]["base_bdev_name"],
                "slow"
            );
        }
    }
    assert_eq!(
        used,
        eci_engine::rpc::METHODS
            .iter()
            .map(|&method| method.to_owned())
            .collect()
    );
    let mut refused = run(&mut spdk_rpc(&target, &["bdev_eci_flush", "a"]));
    assert!(!refused.wait().success());
    target.stop();
}
