//! A real Linux guest under QEMU. Booting is the dear part, so one guest goes through it all.

use serde_json::json;

use crate::harness::guest::Guest;
use crate::harness::{MIB, Target, Variant, setting, wait_for};

on_every_variant!(linux_uses_its_disk);

fn linux_uses_its_disk(variant: Variant) {
    // With two reactors, the idle VM takes the first, and the guest's requests may have to cross.
    let mut target = Target::new(variant, "cache: {scheme: static, device: {size: 32MiB}}")
        .vm("idle", MIB, "")
        .vm("linux", 64 * MIB, "{policy: wb, queues: 2}")
        .started();
    let mut guest = Guest::boot(&printed_arguments(&mut target, "linux"));

    keeps_a_file_system(&target, &mut guest);
    sees_its_disk_grow(&target, &mut guest);
    rides_out_restarts(&mut target, &mut guest);
}

/// The QEMU arguments that the target printed for a VM, with less memory.
fn printed_arguments(target: &mut Target, vm: &str) -> Vec<String> {
    let output = target.process().stdout().replace("\\\n", "");
    let socket = format!("path={},", target.socket(vm).display());
    let line = output.lines().find(|line| line.contains(&socket));
    let line = line.expect("QEMU's arguments were not printed");
    shlex::split(
        &line
            .replace("-m 2G", "-m 256M")
            .replace("size=2G", "size=256M"),
    )
    .unwrap()
}

fn keeps_a_file_system(target: &Target, guest: &mut Guest) {
    assert_eq!(
        guest.run("cat /sys/block/vda/queue/write_cache"),
        "write back"
    );
    assert_eq!(guest.run("cat /sys/block/vda/serial"), "linux");
    assert_eq!(guest.run("ls /sys/block/vda/mq | wc -l"), "2");

    guest
        .run("mke2fs -q /dev/vda; mount -t ext4 /dev/vda /mnt; grep '^/dev/vda /mnt' /proc/mounts");
    guest.run("head -c 1000000 /dev/urandom >/tmp/data");
    guest.run("for i in 1 2 3 4; do cp /tmp/data /mnt/$i; done; umount /mnt; test ! -e /mnt/1");
    let hits = || target.metric("eci_read_hit_blocks_total", &[r#"vm="linux""#]);
    let hits_before = hits();
    guest.run("echo 3 >/proc/sys/vm/drop_caches; mount -t ext4 /dev/vda /mnt");
    guest.run("for i in 1 2 3 4; do cmp /tmp/data /mnt/$i; done; rm /mnt/4; sync; fstrim /mnt");
    guest.run(
        "for i in 1 2 3; do dd if=/mnt/$i iflag=direct bs=64k status=none | cmp - /tmp/data; done",
    );
    guest.run("umount /mnt");
    let files_blocks = 3e6 / 4096.0;
    assert!(
        hits() - hits_before >= files_blocks,
        "only {} hits",
        hits() - hits_before
    );
}

fn sees_its_disk_grow(target: &Target, guest: &mut Guest) {
    let image = std::fs::File::options()
        .write(true)
        .open(target.image("linux"))
        .unwrap();
    image.set_len(96 * MIB).unwrap();
    target.rpc("bdev_aio_rescan", json!({"name": "linux.disk"}));
    wait_for("the guest to see the new size", || {
        let size = guest.run("blockdev --getsize64 /dev/vda");
        if size == (96 * MIB).to_string() {
            Ok(())
        } else {
            Err(size)
        }
    });
    guest.run("head -c 524288 /tmp/data >/tmp/end; dd if=/tmp/end of=/dev/vda bs=512k seek=191 oflag=direct");
    guest.run("dd if=/dev/vda bs=512k skip=191 iflag=direct | cmp - /tmp/end");
}

/// Two loops in the guest write and read back, while the target is killed under them.
fn rides_out_restarts(target: &mut Target, guest: &mut Guest) {
    // Each loop has 8 places of 512 KiB beyond the file system. A pass checks what was written there
    // 8 passes ago, then writes other bytes. Only one loop flushes.
    guest.run(
        "bytes() { dd if=/tmp/data bs=4096 skip=$(($1 % 100)) count=128 status=none; }; \
         check() { dd if=/dev/vda bs=512k skip=$1 count=1 iflag=direct of=/tmp/got$1; bytes $2 | cmp - /tmp/got$1; }; \
         loop() { \
           trap 'touch /tmp/ended$1' EXIT; pass=0; \
           while [ ! -e /tmp/stop ]; do \
             at=$((128 + 8 * $1 + pass % 8)); \
             if [ $pass -ge 8 ]; then check $at $((pass - 8)); echo >>/tmp/passes; fi; \
             bytes $pass >/tmp/next$1; \
             dd if=/tmp/next$1 of=/dev/vda bs=64k seek=$((at * 8)) oflag=direct conv=$2; \
             pass=$((pass + 1)); \
           done; \
           for back in 1 2 3 4 5 6 7 8; do check $((128 + 8 * $1 + (pass - back) % 8)) $((pass - back)); done; \
           touch /tmp/verified$1; }; \
         touch /tmp/passes; (loop 0 fsync) >/tmp/log0 2>&1 & (loop 1 notrunc) >/tmp/log1 2>&1 &",
    );
    let restarts = setting("ECI_TEST_GUEST_RESTARTS", 2);
    for _ in 0..restarts {
        await_passes(guest);
        target.kill();
        target.start();
    }
    let passes = await_passes(guest);
    guest.run("touch /tmp/stop; until [ -e /tmp/ended0 -a -e /tmp/ended1 ]; do sleep 0.1; done");
    guest.run("tail -n 3 /tmp/log0 /tmp/log1; ls /tmp/verified0 /tmp/verified1");
    guest.run("mount -t ext4 /dev/vda /mnt; for i in 1 2 3; do cmp /tmp/data /mnt/$i; done");
    guest.run("if dmesg | grep -i -e 'I/O error' -e 'EXT4-fs error'; then false; fi");
    println!("the guest verified {passes} writes across {restarts} restarts");
}

/// Waits for a few more passes, and returns how many there have been.
fn await_passes(guest: &mut Guest) -> u64 {
    let mut count = || -> u64 {
        guest.run("sleep 0.1; if ls /tmp/ended* 2>/dev/null; then tail -n 3 /tmp/log*; false; fi");
        guest.run("wc -l </tmp/passes").parse().unwrap()
    };
    let least = count() + 6;
    wait_for("the guest's loops", || {
        Some(count())
            .filter(|&passes| passes >= least)
            .ok_or_else(|| "they are stuck".into())
    })
}
