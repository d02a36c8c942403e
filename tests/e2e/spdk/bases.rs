//! The bdevs beneath a cache: they go, grow, fail and stall.

use std::fs::{self, File};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use eci_engine::stats::Health;
use eci_frontend::{Queue, Request};
use serde_json::{Value, json};

use super::fixtures::{Gate, SPDK, SPDK_2, add_file, add_vm, create_image, remove_vm};
use crate::harness::{Load, MIB, Target, Variant, wait_until};

const DISK_BYTES: u64 = 8 * MIB;

/// Ends the guests' loops even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Keeps a queue full, and counts the answers. They may be errors, but each must come.
fn hammer(queue: &mut Queue, stop: &AtomicBool, answers: &AtomicU64) {
    let mut random = fastrand::Rng::with_seed(1);
    while !stop.load(Ordering::Relaxed) || queue.in_flight() > 0 {
        while !stop.load(Ordering::Relaxed) && !queue.is_full() {
            let (offset_bytes, len_bytes) = (random.u64(..DISK_BYTES / 8192) * 8192, 8192);
            let request = match random.u32(..20) {
                0 => Request::Flush,
                1..10 => Request::Write {
                    offset_bytes,
                    len_bytes,
                },
                _ => Request::Read {
                    offset_bytes,
                    len_bytes,
                },
            };
            queue.submit(request).unwrap();
        }
        if queue.in_flight() > 0 {
            queue.wait().unwrap();
            answers.fetch_add(1, Ordering::Relaxed);
        }
    }
}

/// Deletes `bdev` while the VM `victim` uses it, and while a neighbour on another cache runs.
fn delete_under_load(bdev: &str) -> Target {
    let target = Target::new(SPDK_2, "")
        .vm("neighbour", DISK_BYTES, "policy: wb")
        .started();
    add_file(&target, "fast", 16 * MIB);
    add_file(&target, "slow", DISK_BYTES);
    target.rpc(
        "bdev_eci_create_cache",
        json!({"name": "doomed", "cache_bdev_name": "fast"}),
    );
    add_vm(&target, "victim", "doomed", "slow");

    let (stop, answers) = (AtomicBool::new(false), AtomicU64::new(0));
    let (mut victim, mut neighbour) = (target.connect("victim"), target.connect("neighbour"));
    let mut load = Load::new(DISK_BYTES, 0);
    std::thread::scope(|scope| {
        let _stop = Stop(&stop);
        scope.spawn(|| hammer(victim.queue(), &stop, &answers));
        scope.spawn(|| load.run_while(neighbour.queue(), || !stop.load(Ordering::Relaxed)));
        let await_answers = || {
            let goal = answers.load(Ordering::Relaxed) + 300;
            wait_until("the victim's answers", || {
                answers.load(Ordering::Relaxed) > goal
            });
        };
        await_answers();
        target.rpc("bdev_aio_delete", json!({"name": bdev}));
        await_answers();
    });
    assert!(
        target
            .try_rpc("bdev_get_bdevs", json!({"name": bdev}))
            .is_err()
    );
    let released = File::open(target.image(bdev)).unwrap().try_lock();
    assert!(released.is_ok(), "the file is still locked");
    load.model.check_disk(neighbour.queue());
    target
}

#[test]
fn the_ssd_is_deleted_under_load() {
    let mut target = delete_under_load("fast");
    // The stop is orderly, and owns up to the writes that it could not commit.
    target.process().signal(libc::SIGTERM);
    assert_eq!(target.process().wait().code(), Some(1));
    let log = target.process().stderr();
    assert!(log.contains("volume victim: the SSD could not be written"));
}

#[test]
fn the_hdd_is_deleted_under_load() {
    delete_under_load("slow").stop();
}

#[test]
fn dirty_data_outlasts_the_removal_of_its_hdd() {
    let mut target = Target::new(SPDK, "").started();
    add_file(&target, "hdd", DISK_BYTES);
    add_vm(&target, "a", "cache0", "hdd");
    let (mut disk, mut load) = (target.connect("a"), Load::new(DISK_BYTES, 0));
    load.run(disk.queue(), 200);
    load.flush(disk.queue());
    assert!(target.volume("a").dirty_bytes > 0);
    drop(disk);
    target.rpc("bdev_aio_delete", json!({"name": "hdd"}));

    let params = json!({"name": "hdd", "filename": target.image("hdd"), "block_size": 512});
    target.rpc("bdev_aio_create", params);
    if target
        .try_rpc("bdev_get_bdevs", json!({"name": "a"}))
        .is_err()
    {
        target.rpc(
            "bdev_eci_create",
            json!({"name": "a", "cache_name": "cache0", "base_bdev_name": "hdd"}),
        );
    }
    target.rpc(
        "vhost_create_blk_controller",
        json!({"ctrlr": "again", "dev_name": "a"}),
    );
    load.model.check_disk(target.connect("again").queue());
    target.stop();
}

#[test]
fn a_volume_grows_with_its_hdd() {
    let mut target = Target::new(SPDK, "").started();
    add_file(&target, "hdd", DISK_BYTES);
    add_vm(&target, "a", "cache0", "hdd");
    let (mut disk, mut load) = (target.connect("a"), Load::new(DISK_BYTES, 0));
    load.run(disk.queue(), 200);

    File::options()
        .write(true)
        .open(target.image("hdd"))
        .unwrap()
        .set_len(3 * DISK_BYTES)
        .unwrap();
    target.rpc("bdev_aio_rescan", json!({"name": "hdd"}));
    wait_until("the guest to see the new size", || {
        disk.refresh().unwrap();
        disk.info.capacity_bytes == 3 * DISK_BYTES
    });
    load.model.grow(3 * DISK_BYTES);
    load.run(disk.queue(), 400);
    target.rpc("bdev_eci_flush", json!({"name": "a"}));
    load.model.check_image(&target.image("hdd"));
    target.stop();
}

#[test]
fn a_stalled_hdd_flush_holds_up_no_other_vm() {
    let mut target = Target::new(SPDK, "").vm("quick", DISK_BYTES, "policy: wb");
    let gate = Gate::new(target.image("hdd"));
    target.try_start(|command| gate.install(command)).unwrap();
    add_file(&target, "hdd", DISK_BYTES);
    let latencies = [
        "avg_read_latency",
        "p99_read_latency",
        "avg_write_latency",
        "p99_write_latency",
    ];
    let mut delay = json!({"name": "delayed", "base_bdev_name": "hdd"});
    latencies
        .into_iter()
        .for_each(|key| delay[key] = json!(1000));
    target.rpc("bdev_delay_create", delay);
    let params = json!({"name": "stalled", "cache_name": "cache0", "base_bdev_name": "delayed", "policy": "bypass"});
    target.rpc("bdev_eci_create", params);
    target.rpc(
        "vhost_create_blk_controller",
        json!({"ctrlr": "stalled", "dev_name": "stalled"}),
    );

    let mut stalled = target.connect("stalled");
    stalled.queue().write(0, &[7; 4096]).unwrap();
    let before = gate.flushes();
    gate.close();
    stalled.queue().submit(Request::Flush).unwrap();
    stalled.queue().kick().unwrap();
    wait_until("the flush to reach the file", || gate.flushes() > before);

    // The one reactor goes on serving, for as long as the flush is held.
    Load::new(DISK_BYTES, 0).run(target.connect("quick").queue(), 500);
    assert!(target.volume("quick").read_hit_blocks > 0);
    assert!(
        stalled.queue().poll().unwrap().is_none(),
        "the flush did not wait for the file"
    );
    gate.open();
    stalled.queue().wait().unwrap().check().unwrap();
    target.stop();
}

#[test]
fn a_failing_ssd_bdev_leaves_clean_data_readable() {
    let mut target = Target::new(SPDK, "").started();
    add_file(&target, "fast", 16 * MIB);
    add_file(&target, "hdd", DISK_BYTES);
    target.rpc("bdev_error_create", json!({"base_name": "fast"}));
    target.rpc(
        "bdev_eci_create_cache",
        json!({"name": "frail", "cache_bdev_name": "EE_fast"}),
    );
    add_vm(&target, "a", "frail", "hdd");
    let (mut disk, mut load) = (target.connect("a"), Load::new(DISK_BYTES, 0));
    load.run(disk.queue(), 300);
    target.rpc("bdev_eci_flush", json!({"name": "a"}));

    let fault =
        json!({"name": "EE_fast", "io_type": "all", "error_type": "failure", "num": u32::MAX});
    target.rpc("bdev_error_inject_error", fault);
    load.model.check_disk(disk.queue());
    assert!(target.volume("a").ssd_errors > 0);
    assert_eq!(target.volume("a").hdd, Health::Ok);
    target.kill();
}

#[test]
fn a_base_has_one_user() {
    let mut first = Target::new(SPDK, "").vm("a", DISK_BYTES, "").started();
    let mut second = Target::new(SPDK, "").started();
    let refusal = |target: &Target, base: &str| {
        let params = json!({"name": "b", "cache_name": "cache0", "base_bdev_name": base});
        target.try_rpc("bdev_eci_create", params).unwrap_err()
    };
    let base = first.volume("a").base_bdev_name;
    assert_eq!(refusal(&first, &base)["code"], -libc::EBUSY);
    assert_eq!(refusal(&first, "a")["code"], -libc::EINVAL);
    assert_eq!(refusal(&first, "nothing")["code"], -libc::ENODEV);
    let behind_its_back = json!({"ctrlr": "raw", "dev_name": base});
    assert!(
        first
            .try_rpc("vhost_create_blk_controller", behind_its_back)
            .is_err()
    );

    second.rpc(
        "bdev_aio_create",
        json!({"name": "same", "filename": first.image("a"), "block_size": 512}),
    );
    let error = refusal(&second, "same");
    assert!(
        error["message"]
            .as_str()
            .unwrap()
            .contains("in use by another target"),
        "{error}"
    );
    first.stop();
    second.stop();
}

#[test]
fn dirty_data_passes_between_the_runtimes() {
    let mut target =
        Target::new(Variant::EMBEDDED, "spdk: {memory: 1GiB}").vm("a", DISK_BYTES, "policy: wb");
    let mut load = Load::new(DISK_BYTES, 0);
    for (turn, runtime) in ["embedded", "spdk", "embedded", "spdk", "embedded"]
        .into_iter()
        .enumerate()
    {
        target.config["runtime"] = json!(runtime);
        target.start();
        assert_eq!(target.volume("a").dirty_bytes > 0, turn > 0);
        let mut disk = target.connect("a");
        load.model.recover(disk.queue());
        load.run(disk.queue(), 200);
        load.flush(disk.queue());
        // Each runtime takes over once after a clean stop, and once after a crash.
        if turn < 2 {
            target.stop()
        } else {
            target.kill()
        }
    }
}

/// What is free in SPDK's heap, found by filling it with bdevs.
fn free_heap_mib(target: &Target) -> usize {
    const PIECE_MIB: usize = 2;
    let piece = json!({"block_size": 4096, "num_blocks": PIECE_MIB * 256});
    let create = || target.try_rpc("bdev_malloc_create", piece.clone()).ok();
    let pieces: Vec<_> = std::iter::from_fn(create).collect();
    for name in &pieces {
        target.rpc("bdev_malloc_delete", json!({"name": name}));
    }
    pieces.len() * PIECE_MIB
}

/// Open files, threads, SPDK's threads and channels, and resident KiB outside SPDK's heap.
fn holdings(target: &mut Target) -> ([usize; 4], u64) {
    let process = format!("/proc/{}", target.process().pid());
    let threads = target.rpc("thread_get_io_channels", Value::Null)["threads"].take();
    let threads = threads.as_array().unwrap();
    let channels = threads
        .iter()
        .map(|thread| thread["io_channels"].as_array().unwrap().len());
    let entries = |name| fs::read_dir(format!("{process}/{name}")).unwrap().count();
    let status = fs::read_to_string(format!("{process}/status")).unwrap();

    let resident = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"));
    let counts = [
        entries("fd"),
        entries("task"),
        threads.len(),
        channels.sum(),
    ];
    (counts, resident.unwrap().trim().parse().unwrap())
}

#[test]
fn a_hundred_rounds_of_creation_and_deletion_leak_nothing() {
    let mut target = Target::new(SPDK, "").started();
    let round = |target: &Target, number: u64| {
        // SPDK's aio bdev waits for the kernel whenever a channel closes, so most rounds do without.
        let on_files = number.is_multiple_of(10);
        for (name, size_bytes) in [("fast", 16 * MIB), ("slow", MIB)] {
            if on_files {
                add_file(target, name, size_bytes);
            } else {
                let params =
                    json!({"name": name, "block_size": 512, "num_blocks": size_bytes / 512});
                target.rpc("bdev_malloc_create", params);
            }
        }
        target.rpc(
            "bdev_eci_create_cache",
            json!({"name": "brief", "cache_bdev_name": "fast"}),
        );
        add_vm(target, "a", "brief", "slow");
        Load::new(MIB, number).run(target.connect("a").queue(), 16);
        remove_vm(target, "a");
        target.rpc("bdev_eci_delete_cache", json!({"name": "brief"}));
        for name in ["fast", "slow"] {
            target.rpc(
                if on_files {
                    "bdev_aio_delete"
                } else {
                    "bdev_malloc_delete"
                },
                json!({"name": name}),
            );
            create_image(&target.image(name), 0);
        }
    };
    (0..10).for_each(|number| round(&target, number));
    let free_mib = free_heap_mib(&target);
    let (counts, resident_kib) = holdings(&mut target);
    (10..110).for_each(|number| round(&target, number));

    let settled = |target: &mut Target| {
        holdings(target)
            .0
            .iter()
            .zip(counts)
            .all(|(&now, then)| now <= then)
    };
    wait_until("files, threads and channels to be given back", || {
        settled(&mut target)
    });
    let growth_kib = holdings(&mut target).1.saturating_sub(resident_kib);
    let taken_mib = free_mib.saturating_sub(free_heap_mib(&target));
    println!("100 rounds took {growth_kib} KiB of RAM, and {taken_mib} of SPDK's {free_mib} MiB");
    assert!(growth_kib < 4 << 10, "it grew by {growth_kib} KiB");
    // The reactor's pool of buffers may have grown.
    assert!(taken_mib <= 8, "SPDK's heap lost {taken_mib} MiB");
    target.stop();
}
