//! Live partitions and policies are the ones that the paper's rules give.

use eci_analyzer::WritePolicy;
use eci_engine::stats::VolumeStats;
use eci_frontend::{Disk, Request};

use crate::harness::{GIB, KIB, MIB, Target, Variant, wait_for};

on_every_variant!(three_vms_get_the_papers_sizes_and_policies);

const VMS: [&str; 3] = ["a", "b", "c"];
const BLOCK_BYTES: u64 = 4 * KIB;
const REQUEST_BYTES: u64 = 64 * KIB;
/// `min_blocks`: the demand of a VM that reads nothing again.
const LEAST_BYTES: u64 = 1000 * BLOCK_BYTES;
const REREAD_BYTES: u64 = 12 * MIB;

#[derive(Clone, Copy, Debug)]
enum Habit {
    Reread,
    Overwrite,
    Scan,
}

impl Habit {
    /// The request of this number, in an area that starts at `base_bytes`.
    fn request(self, base_bytes: u64, number: u64) -> Request {
        let at = |span_bytes: u64| base_bytes + number * REQUEST_BYTES % span_bytes;
        let len_bytes = REQUEST_BYTES as u32;
        match self {
            Self::Reread => Request::Read {
                offset_bytes: at(REREAD_BYTES),
                len_bytes,
            },
            Self::Overwrite => Request::Write {
                offset_bytes: at(8 * MIB),
                len_bytes,
            },
            Self::Scan => Request::Read {
                offset_bytes: at(u64::MAX),
                len_bytes: BLOCK_BYTES as u32,
            },
        }
    }

    /// A loop over N blocks has a URD of N - 1, so it demands N. Overwrites and first touches have
    /// no URD. Only the overwriter's WAW share reaches the threshold.
    fn is_matched_by(self, volume: &VolumeStats) -> bool {
        let (demand_bytes, policy) = match self {
            Self::Reread => (REREAD_BYTES, WritePolicy::Wb),
            Self::Overwrite => (LEAST_BYTES, WritePolicy::Ro),
            Self::Scan => (LEAST_BYTES, WritePolicy::Wb),
        };
        let hits = match self {
            Self::Reread => volume.hit_ratio > 0.99,
            Self::Overwrite | Self::Scan => volume.hit_ratio == 0.0,
        };
        hits && volume.policy == policy
            && volume.target_bytes == demand_bytes
            && volume.partition_bytes == demand_bytes
    }
}

fn three_vms_get_the_papers_sizes_and_policies(variant: Variant) {
    let cache = "cache: {scheme: eci, sampling: 'off', interval: 100ms, device: {size: 64MiB}}";
    let mut target = Target::new(variant, cache);
    for vm in VMS {
        target = target.vm(vm, 256 * GIB, "");
    }
    target.start();
    let mut disks = VMS.map(|vm| target.connect(vm));

    settle(
        &target,
        &mut disks,
        [Habit::Reread, Habit::Overwrite, Habit::Scan],
        0,
    );
    assert_eq!(
        target.volume("a").urd_blocks,
        REREAD_BYTES / BLOCK_BYTES - 1
    );
    assert_eq!(
        target.metric("eci_partition_bytes", &[r#"vm="a""#]),
        REREAD_BYTES as f64
    );
    assert_eq!(
        target.metric("eci_write_policy", &[r#"vm="b""#, r#"policy="ro""#]),
        1.0
    );

    settle(
        &target,
        &mut disks,
        [Habit::Overwrite, Habit::Scan, Habit::Reread],
        128 * GIB,
    );
    let cache = &target.stats().caches[0];
    assert_eq!(cache.monitor_dropped, 0);
    assert!(
        cache.unallocated_bytes > cache.cache_bytes / 2,
        "what nobody demands stays free"
    );
    target.stop();
}

/// Drives all three at once until each has what its habit is due.
fn settle(target: &Target, disks: &mut [Disk; 3], habits: [Habit; 3], base_bytes: u64) {
    let mut sent = 0;
    wait_for(&format!("the decisions for {habits:?}"), || {
        for number in sent..sent + 16 {
            for (disk, habit) in disks.iter_mut().zip(habits) {
                disk.queue()
                    .submit(habit.request(base_bytes, number))
                    .unwrap();
                disk.queue().kick().unwrap();
            }
        }
        sent += 16;
        for disk in disks.iter_mut() {
            while disk.queue().in_flight() > 0 {
                disk.queue().wait().unwrap().check().unwrap();
            }
        }
        let volumes = VMS.map(|vm| target.volume(vm));
        if habits
            .iter()
            .zip(&volumes)
            .all(|(habit, volume)| habit.is_matched_by(volume))
        {
            return Ok(());
        }
        let state = volumes.map(|v| {
            (
                v.policy,
                v.target_bytes,
                v.partition_bytes,
                v.hit_ratio,
                v.reason,
            )
        });
        Err(format!("{state:#?}"))
    });
}
