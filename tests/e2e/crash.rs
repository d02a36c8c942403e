//! `kill -9` under load. `ECI_TEST_KILL_ROUNDS` sets how often.

use std::sync::atomic::Ordering;

use eci_frontend::Options;
use serde_json::json;

use crate::harness::{Load, MIB, Target, Variant, seed, setting, wait_until};

on_every_variant!(kill_9_loses_nothing);

const DISK_BYTES: u64 = 16 * MIB;
/// The first stays write-back, the second changes policy, and the third declines FLUSH.
const VMS: [&str; 3] = ["wb", "switching", "flushless"];

fn kill_9_loses_nothing(variant: Variant) {
    let mut target = Target::new(
        variant,
        "cache: {scheme: eci, interval: 50ms, device: {size: 24MiB}}",
    );
    for vm in VMS {
        target = target.vm(vm, DISK_BYTES, "policy: wb");
    }
    target.start();
    let mut loads = [0, 1, 2].map(|stream| Load::new(DISK_BYTES, stream));
    for load in &mut loads {
        load.read_percent = 20;
    }
    loads[2].write_through_guest = true;
    loads[2].flush_percent = 0;

    let mut random = fastrand::Rng::with_seed(seed());
    let rounds = setting("ECI_TEST_KILL_ROUNDS", 4);
    let mut recovered_dirty_bytes = 0;
    for round in 0..rounds {
        load_and_kill(&mut target, &mut loads, &mut random);
        if round % 2 == 0 {
            // A guest that reconnects has no way to repeat what was acknowledged.
            loads
                .iter_mut()
                .for_each(|load| load.model.assume_flushed());
        } else {
            // These carry unflushed writes across a restart, but not across a power cut.
            std::fs::remove_dir_all(target.path("state/tails")).unwrap();
        }
        target.start();
        for (vm, load) in VMS.iter().zip(&mut loads) {
            // Write-back starts at once, so some of it may be clean by now.
            let volume = target.volume(vm);
            recovered_dirty_bytes += volume.dirty_bytes + volume.cleaned_bytes;
            let mut disk = target.connect(vm);
            load.model.recover(disk.queue());
            load.flush(disk.queue());
        }
    }
    assert!(
        recovered_dirty_bytes > 0,
        "no crash found dirty data, so nothing was shown"
    );

    for (vm, load) in VMS.iter().zip(&loads) {
        target.rpc("bdev_eci_flush", json!({"name": vm}));
        load.model.check_image(&target.image(vm));
    }
    target.stop();
    let requests: u64 = loads
        .iter()
        .map(|load| load.completed.load(Ordering::Relaxed))
        .sum();
    let dirty_mib = recovered_dirty_bytes / MIB;
    println!("{rounds} kills among {requests} requests; {dirty_mib} MiB of dirty data recovered");
}

fn load_and_kill(target: &mut Target, loads: &mut [Load; 3], random: &mut fastrand::Rng) {
    std::thread::scope(|scope| {
        let mut guests = Vec::new();
        for (vm, load) in VMS.iter().zip(loads) {
            let options = Options {
                negotiate_flush: !load.write_through_guest,
                ..Options::default()
            };
            let mut disk = target.connect_with(vm, options);
            let completed = load.completed.clone();
            let goal = completed.load(Ordering::Relaxed) + random.u64(50..400);
            guests.push((
                scope.spawn(move || load.run_until_disconnected(disk.queue())),
                completed,
                goal,
            ));
        }
        // Whatever happens below, the guests' loops end only with the target.
        let target = KillOnDrop(target);
        let policy = ["wb", "wt", "ro", "bypass", "auto"][random.usize(..5)];
        target.0.rpc(
            "bdev_eci_set",
            json!({"name": "switching", "policy": policy}),
        );
        wait_until("the guests to make progress", || {
            assert!(
                guests.iter().all(|(thread, ..)| !thread.is_finished()),
                "a guest failed"
            );
            guests
                .iter()
                .all(|(_, completed, goal)| completed.load(Ordering::Relaxed) >= *goal)
        });
    });
}

struct KillOnDrop<'a>(&'a mut Target);

impl Drop for KillOnDrop<'_> {
    fn drop(&mut self) {
        if !std::thread::panicking() || self.0.process().status().is_none() {
            self.0.kill();
        }
    }
}
