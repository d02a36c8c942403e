//! Operators' mistakes, and damage that makes a volume's state unknown.

use std::time::Duration;

use eci_engine::checksum::crc32c;
use eci_engine::inspect::OpenError;
use eci_engine::rpc::RpcError;
use eci_sim::Sim;
use serde_json::json;

use crate::rig::*;

/// `a` has dirty data and `b` clean data, and the target has stopped or crashed.
fn left(crashed: bool) -> Sim {
    let mut sim = running(&["a", "b"]);
    put_flushed(&mut sim, "a", 4 * MIB, 2 * BLOCK, 1);
    put(&mut sim, "b", 4 * MIB, 2 * BLOCK, 1);
    drain(&mut sim, "b").unwrap();
    if crashed {
        sim.cut_power();
    } else {
        sim.stop(false);
    }
    sim
}

/// facebookarchive/flashcache#139.
#[test]
fn a_disk_that_changed_meanwhile_gets_no_stale_read_and_no_stale_write_back() {
    for (crashed, recover, stamp) in [
        (false, "keep_dirty", 1),
        (true, "keep_dirty", 1),
        (false, "discard_dirty", 2),
        (true, "discard_dirty", 2),
    ] {
        let mut sim = left(crashed);
        for disk in ["a-disk", "b-disk"] {
            sim.write_behind_its_back(disk, 4 * MIB + BLOCK, &pattern(4 * MIB + BLOCK, BLOCK, 2));
        }
        boot(&mut sim, &["b"]);
        expect(&mut sim, "b", 4 * MIB + BLOCK, BLOCK, 2);
        assert_says(
            create(&mut sim, "a", json!({})),
            RpcError::REFUSED,
            &["8 KiB", "was changed", "keep_dirty", "discard_dirty"],
        );
        sim.run_for(Duration::from_secs(120));
        assert!(disk_has(&sim, "a", 4 * MIB + BLOCK, BLOCK, 2) && !sim.is_claimed("a-disk"));
        assert!(sim.stats().caches[0].parked[0].refusal.is_some());
        create(&mut sim, "a", json!({"recover": recover})).unwrap();
        expect(&mut sim, "a", 4 * MIB + BLOCK, BLOCK, stamp);
    }
}

#[test]
fn swapped_disks_are_refused_and_work_once_swapped_back() {
    for crashed in [false, true] {
        let mut sim = left(crashed);
        open(&mut sim, json!({})).unwrap();
        assert_says(
            create(&mut sim, "a", json!({"base_bdev_name": "b-disk"})),
            RpcError::REFUSED,
            &["not the disk", "put them back"],
        );
        assert_says(
            create(&mut sim, "b", json!({"base_bdev_name": "a-disk"})),
            RpcError::REFUSED,
            &["under the name a"],
        );
        boot(&mut sim, &["a", "b"]);
        expect(&mut sim, "a", 4 * MIB, 2 * BLOCK, 1);
    }
}

#[test]
fn swapped_disks_with_nothing_dirty_only_go_cold() {
    let mut sim = running(&["a", "b"]);
    put(&mut sim, "a", 4 * MIB + BLOCK, BLOCK, 1);
    put(&mut sim, "b", 4 * MIB + BLOCK, BLOCK, 2);
    sim.stop(true);
    open(&mut sim, json!({})).unwrap();
    create(&mut sim, "a", json!({"base_bdev_name": "b-disk"})).unwrap();
    create(&mut sim, "b", json!({"base_bdev_name": "a-disk"})).unwrap();
    expect(&mut sim, "a", 4 * MIB + BLOCK, BLOCK, 2);
    expect(&mut sim, "b", 4 * MIB + BLOCK, BLOCK, 1);
}

#[test]
fn a_renamed_vm_can_take_its_dirty_data_along() {
    let mut sim = left(true);
    open(&mut sim, json!({})).unwrap();
    create(
        &mut sim,
        "c",
        json!({"base_bdev_name": "a-disk", "recover": "keep_dirty"}),
    )
    .unwrap();
    expect(&mut sim, "c", 4 * MIB, 2 * BLOCK, 1);
    assert!(sim.stats().caches[0].parked.is_empty());
}

/// stec-inc/EnhanceIO#30.
#[test]
fn with_the_ssd_replaced_a_vm_that_may_have_dirty_data_is_not_served() {
    let mut sim = left(false);
    let old = sim.disk("ssd").clone();
    sim.add_disk("ssd", 8 * MIB, SSD_LATENCY);
    boot(&mut sim, &["b"]);
    for recover in ["refuse", "keep_dirty"] {
        assert_says(
            create(&mut sim, "a", json!({"recover": recover})),
            RpcError::REFUSED,
            &["another SSD", "discard_dirty"],
        );
    }
    create(&mut sim, "a", json!({"recover": "discard_dirty"})).unwrap();
    put(&mut sim, "a", 4 * MIB, BLOCK, 2);
    put(&mut sim, "b", 4 * MIB, BLOCK, 2);
    sim.stop(true);

    // The old SSD comes back, with data that is now stale.
    sim.put_disk("ssd", old);
    boot(&mut sim, &["b"]);
    expect(&mut sim, "b", 4 * MIB, BLOCK, 2);
    assert_says(
        create(&mut sim, "a", json!({})),
        RpcError::REFUSED,
        &["was changed"],
    );
}

#[test]
fn a_lost_state_dir_matters_only_if_the_disk_may_have_changed() {
    let mut sim = left(true);
    sim.lose_state_dir();
    boot(&mut sim, &["a", "b"]);
    expect(&mut sim, "a", 4 * MIB, 2 * BLOCK, 1);
    sim.cut_power();
    sim.write_behind_its_back("a-disk", 0, &[1; 512]);
    sim.lose_state_dir();
    open(&mut sim, json!({})).unwrap();
    assert_says(
        create(&mut sim, "a", json!({})),
        RpcError::REFUSED,
        &["state_dir has no record"],
    );
}

#[test]
fn a_vm_that_is_left_out_keeps_its_dirty_data_and_nothing_else() {
    let mut sim = left(false);
    boot(&mut sim, &["b"]);
    sim.run_for(Duration::from_secs(10));
    put(&mut sim, "b", 0, DISK_BYTES, 2);
    assert_eq!(
        sim.volume("b").partition_bytes,
        sim.stats().caches[0].cache_bytes - 2 * BLOCK
    );
    assert_says(
        sim.call("bdev_eci_delete", json!({"name": "a"})),
        RpcError::BUSY,
        &["8 KiB", "force"],
    );
    assert_eq!(sim.stop(true).dirty, [("a".to_owned(), 2 * BLOCK)]);
    boot(&mut sim, &["a", "b"]);
    expect(&mut sim, "a", 4 * MIB, 2 * BLOCK, 1);
}

#[test]
fn a_damaged_journal_refuses_that_vm_alone_and_can_be_salvaged() {
    let mut sim = running(&["a", "b"]);
    put_flushed(&mut sim, "a", 0, 300 * BLOCK, 1);
    put_flushed(&mut sim, "b", 0, BLOCK, 1);
    sim.cut_power();
    sim.disk("ssd").poke(FIRST_SEGMENT + 20, &[0xff]);
    assert!(inspect(&sim, false).unwrap().damage[0].contains("journal of volume a"));
    for _ in 0..2 {
        boot(&mut sim, &["b"]);
        expect(&mut sim, "b", 0, BLOCK, 1);
        assert_says(
            create(&mut sim, "a", json!({})),
            RpcError::REFUSED,
            &["journal is damaged"],
        );
    }
    create(&mut sim, "a", json!({"recover": "keep_dirty"})).unwrap();
    sim.cut_power();
    boot(&mut sim, &["a", "b"]);
    // The first page's 255 records are gone.
    expect(&mut sim, "a", 255 * BLOCK, 45 * BLOCK, 1);
}

#[test]
fn one_copy_of_the_superblock_and_of_a_root_is_enough_and_is_repaired() {
    let mut sim = left(true);
    for offset_bytes in [0, root_pages(&sim, 0)[1], root_pages(&sim, 3)[0]] {
        sim.disk("ssd").poke(offset_bytes, &[0; 4096]);
    }
    assert_eq!(inspect(&sim, true).unwrap().damage.len(), 3);
    boot(&mut sim, &["a", "b"]);
    expect(&mut sim, "a", 4 * MIB, 2 * BLOCK, 1);
    assert!(!inspect(&sim, true).unwrap().is_damaged());
}

#[test]
fn a_vm_whose_root_is_gone_is_refused_even_without_state_dir() {
    let mut sim = left(true);
    for offset_bytes in root_pages(&sim, 0) {
        sim.disk("ssd").poke(offset_bytes, &[0; 4096]);
    }
    sim.lose_state_dir();
    boot(&mut sim, &["b"]);
    assert_says(
        create(&mut sim, "a", json!({})),
        RpcError::REFUSED,
        &["lost the record"],
    );
    create(&mut sim, "a", json!({"recover": "discard_dirty"})).unwrap();
    assert!(!inspect(&sim, false).unwrap().is_damaged());
}

#[test]
fn foreign_data_is_formatted_only_on_request() {
    for offset_bytes in [1024, 64 * KIB, 4 * MIB, 8 * MIB - 512] {
        let mut sim = machine(1, 8 * MIB);
        sim.disk("ssd").poke(offset_bytes, b"precious");
        assert_says(
            open(&mut sim, json!({})),
            RpcError::INVALID,
            &["ssd", "not an eci-target cache"],
        );
        assert!(sim.disk("ssd").writes == 0 && !sim.is_claimed("ssd"));
        open(&mut sim, json!({"format": true})).unwrap();
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let mut sim = left(false);
    let mut sector = [0; 512];
    sim.disk("ssd").peek(0, &mut sector);
    sector[8] = 2;
    let crc = crc32c(&sector[..508]);
    sector[508..].copy_from_slice(&crc.to_le_bytes());
    sim.disk("ssd").poke(0, &sector);
    assert_eq!(inspect(&sim, false).unwrap_err(), OpenError::Newer(2));
    assert_says(
        open(&mut sim, json!({})),
        RpcError::INVALID,
        &["format version 2"],
    );
}

#[test]
fn another_block_size_is_refused() {
    assert_says(
        open(&mut left(false), json!({"block_size": "8KiB"})),
        RpcError::INVALID,
        &["block_size is 4 KiB"],
    );
}

/// Open-CAS/open-cas-linux#1100.
#[test]
fn a_cache_too_big_for_ram_is_refused_with_the_figures_and_the_remedy() {
    let mut sim = machine(1, 1 << 30);
    sim.set_available_ram(4 * MIB);
    assert_says(
        open(&mut sim, json!({})),
        RpcError::NO_MEMORY,
        &["needs 7.", "4 MiB is available", "block_size"],
    );
    assert_eq!(sim.disk("ssd").writes, 0);
    open(&mut sim, json!({"block_size": 16384})).unwrap();
}
