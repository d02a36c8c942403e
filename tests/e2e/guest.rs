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
    is_woken_by_a_restart(&mut target, &mut guest);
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
    guest.run("head -c 1000000 /dev/urandom >/tmp/data; set -- $(md5sum /tmp/data); for i in 1 2 3; do echo \"$1  /mnt/$i\"; done >/tmp/sums");
    guest.run("for i in 1 2 3 4; do cp /tmp/data /mnt/$i; done; umount /mnt; test ! -e /mnt/1");
    let hits = || target.metric("eci_read_hit_blocks_total", &[r#"vm="linux""#]);
    let hits_before = hits();
    guest.run("echo 3 >/proc/sys/vm/drop_caches; mount -t ext4 /dev/vda /mnt; md5sum -c /tmp/sums");
    guest.run("rm /mnt/4; sync; fstrim /mnt; umount /mnt");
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
    guest.run("head -c 65536 /tmp/data >/tmp/end; dd if=/tmp/end of=/dev/vda bs=64k seek=1535 oflag=direct");
    guest.run("dd if=/dev/vda bs=64k skip=1535 iflag=direct | cmp - /tmp/end");
}

/// A kill may come between a completion and its interrupt, and the guest then waits for another.
fn is_woken_by_a_restart(target: &mut Target, guest: &mut Guest) {
    let mut interrupts = || -> Vec<u64> {
        let counts = guest.run("awk '/virtio.*-req/ { print $2 + $3 }' /proc/interrupts");
        counts.lines().map(|n| n.trim().parse().unwrap()).collect()
    };
    target.kill();
    let before = interrupts();
    assert_eq!(before.len(), 2);
    target.start();
    wait_for("an interrupt on each idle queue", || {
        let now = interrupts();
        match now.iter().zip(&before).all(|(now, before)| now > before) {
            true => Ok(()),
            false => Err(format!("the counts went from {before:?} to {now:?}")),
        }
    });
}

/// Two loops in the guest write and read back, while the target is killed under them.
fn rides_out_restarts(target: &mut Target, guest: &mut Guest) {
    // Each loop has 4 places of 128 KiB beyond the file system. A pass checks what was written there
    // 4 passes ago, then writes another of 7 patterns. Only one loop flushes. Small requests keep
    // the guest waiting on its disk, so that kills find some in flight.
    guest.run(
        "for n in 0 1 2 3 4 5 6; do dd if=/tmp/data of=/tmp/want$n bs=64k skip=$n count=2; done; \
         check() { \
           dd if=/dev/vda of=/tmp/got$1 bs=16k skip=$((8 * (512 + 4 * $1 + $2 % 4))) count=8 iflag=direct status=none; \
           cmp /tmp/got$1 /tmp/want$(($2 % 7)); echo >>/tmp/checks; }; \
         loop() { \
           trap \"touch /tmp/ended$1\" EXIT; pass=0; \
           while [ ! -e /tmp/stop ]; do \
             if [ $pass -ge 4 ]; then check $1 $((pass - 4)); fi; \
             dd if=/tmp/want$((pass % 7)) of=/dev/vda bs=2k seek=$((64 * (512 + 4 * $1 + pass % 4))) oflag=direct conv=$2 status=none; \
             pass=$((pass + 1)); \
           done; \
           for back in 1 2 3 4; do if [ $pass -ge $back ]; then check $1 $((pass - back)); fi; done; \
           touch /tmp/verified$1; }; \
         (loop 0 fsync) & (loop 1 notrunc) &",
    );
    let restarts = setting("ECI_TEST_GUEST_RESTARTS", 2);
    for _ in 0..restarts {
        await_writes(target);
        target.kill();
        target.start();
    }
    await_writes(target);
    guest.run("touch /tmp/stop; until [ -e /tmp/ended0 -a -e /tmp/ended1 ]; do sleep 0.2; done");
    guest.run("ls /tmp/verified0 /tmp/verified1");
    guest.run("mount -t ext4 /dev/vda /mnt; md5sum -c /tmp/sums");
    guest.run("if dmesg | grep -i -e 'I/O error' -e 'EXT4-fs error'; then false; fi");
    let checks = guest.run("wc -l </tmp/checks");
    println!("the guest verified {checks} areas of 128 KiB across {restarts} restarts");
}

fn await_writes(target: &Target) {
    let writes = || target.volume("linux").requests.write.duration.count();
    let goal = writes() + 150;
    wait_for("the guest's loops to write", || match writes() {
        count if count >= goal => Ok(()),
        count => Err(format!("they have made {count} of {goal} writes")),
    });
}
