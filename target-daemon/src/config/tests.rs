use std::path::Path;
use std::time::Duration;

use super::*;

const CLEAN: &str = "\
# Caf\u{e9}
drain_on_stop: true
cache:
  device:
    path: ssd.img
    size: 1GiB
  interval: 10m
  endurance: off
vms:
  - name: web
    disk: /dev/sdb
    policy: wb
  - name: db
    disk: {path: db.img, size: 1073741824}
";

fn read(bytes: impl AsRef<[u8]>) -> Result<Config, String> {
    parse(bytes.as_ref(), Path::new("/etc/eci/eci.yaml")).map_err(|failure| {
        assert_eq!(failure.exit_code(), 2);
        failure.to_string()
    })
}

#[track_caller]
fn assert_refused(yaml: impl AsRef<[u8]>, words: &[&str]) {
    let message = read(yaml).expect_err("it was accepted");
    for word in ["/etc/eci/eci.yaml"].iter().chain(words) {
        assert!(message.contains(word), "no {word:?} in: {message}");
    }
}

#[test]
fn paths_are_relative_to_the_file() {
    let config = read(CLEAN).unwrap();
    assert_eq!(
        config.cache.device.path(),
        Some(Path::new("/etc/eci/ssd.img"))
    );
    assert_eq!(config.cache.device.size(), Some(Size(1 << 30)));
    assert_eq!(config.state_dir, Path::new("/etc/eci/state"));
    assert_eq!(config.vms[0].disk.path(), Some(Path::new("/dev/sdb")));
    assert_eq!(config.vms[0].policy, Policy::Wb);
    assert!(config.metrics_listen.address().unwrap().ip().is_loopback());
    assert_eq!("10M".parse(), Ok(Time(Duration::from_secs(600))));
}

#[test]
fn the_resolved_form_loads_as_itself() {
    let config = read(format!("metrics_listen: 9000\n{CLEAN}")).unwrap();
    assert_eq!(read(serde_yaml_ng::to_string(&config).unwrap()), Ok(config));
}

#[test]
fn files_as_people_save_them_mean_the_same() {
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    let marked = format!("\u{feff}{CLEAN}");
    let variants: [(&str, Vec<u8>); 17] = [
        (
            "quoted numbers",
            CLEAN
                .replace("policy: wb", "policy: wb\n    weight: '1'")
                .into(),
        ),
        ("byte-order mark", marked.clone().into()),
        (
            "UTF-16",
            utf16(&marked.replace('\n', "\r\n"), u16::to_le_bytes),
        ),
        ("UTF-16 BE", utf16(&marked, u16::to_be_bytes)),
        ("UTF-16 unmarked", utf16(CLEAN, u16::to_le_bytes)),
        (
            "UTF-32",
            marked
                .chars()
                .flat_map(|c| u32::from(c).to_le_bytes())
                .collect(),
        ),
        ("Latin-1 comment", CLEAN.chars().map(|c| c as u8).collect()),
        ("CRLF", CLEAN.replace('\n', "\r\n").into()),
        ("CR", CLEAN.replace('\n', "\r").into()),
        ("a tab a level", CLEAN.replace("  ", "\t").into()),
        ("a tab for four spaces", CLEAN.replace("    ", "\t").into()),
        ("tabs after colons", CLEAN.replace(": ", ":\t").into()),
        (
            "no-break spaces",
            CLEAN.replace("  ", "\u{a0}\u{a0}").into(),
        ),
        (
            "sizes",
            CLEAN
                .replace("1GiB", "1g")
                .replace("1073741824", "'1024 MB'")
                .into(),
        ),
        (
            "words",
            CLEAN
                .replace("wb", "WB")
                .replace("true", "Yes")
                .replace("off", "false")
                .into(),
        ),
        (
            "long words",
            CLEAN
                .replace("wb", "Write-Back")
                .replace("10m", "600 seconds")
                .into(),
        ),
        ("document marks", format!("---\n{CLEAN}...\n").into()),
    ];
    let clean = read(CLEAN).unwrap();
    for (name, bytes) in variants {
        assert_eq!(read(bytes).as_ref(), Ok(&clean), "{name}");
    }
}

#[test]
fn a_slip_gets_its_line_and_a_suggestion() {
    for (from, to, words) in [
        (
            "interval",
            "intreval",
            &["line 7", "`intreval`", "Did you mean `interval`?"][..],
        ),
        (
            "drain_on_stop",
            "Drain-On-Stop",
            &["line 2", "Did you mean `drain_on_stop`?"],
        ),
        (
            "policy",
            "polcy",
            &["line 12", "vms[0]", "Did you mean `policy`?"],
        ),
        ("path: db", "pth: db", &["line 14", "Did you mean `path`?"]),
        (
            "policy: wb",
            "policy: bypas",
            &["line 12", "Did you mean `bypass`?"],
        ),
        ("policy: wb", "size: 1G", &["line 12", "beside its path"]),
        ("policy: wb", "recover: discard_dirty", &["--recover"]),
        ("interval: 10m", "format: true", &["--format"]),
        (
            "1GiB",
            "1 gigabite",
            &["line 6", "cache.device.size", "is not a size"],
        ),
        ("1GiB", "-1", &["line 6", "is not a size"]),
        ("1GiB", "“1GiB”", &["curly quotes"]),
        ("10m", "10", &["line 7", "cache.interval", "500ms"]),
        ("off", "{dwpd: 1, bytes_per_day: 1G}", &["line 8", "one of"]),
        ("    policy", "     policy", &["line 12", "indentation"]),
        (
            "  interval: 10m",
            "  interval: 10m\n  interval: 5s",
            &["repeated key `interval`"],
        ),
    ] {
        assert_refused(CLEAN.replace(from, to), words);
    }
}

#[test]
fn an_impossible_value_names_its_key() {
    let long_dir = format!("vhost_dir: /{}", "d".repeat(103));
    for (from, to, words) in [
        ("name: db", "name: web", &["vms[1].name", "vms[0]"][..]),
        ("name: db", "name: ../db", &["vms[1].name"]),
        ("name: db", "name: web.disk", &["vms[1].name"]),
        ("policy: wb", "weight: .nan", &["vms[0].weight"]),
        ("policy: wb", "queues: 0", &["vms[0].queues"]),
        ("policy: wb", "core: 999", &["vms[0].core"]),
        (
            "policy: wb",
            "min_size: 2M\n    max_size: 1M",
            &["vms[0].min_size"],
        ),
        ("/dev/sdb", "{bdev: x}", &["vms[0].disk", "runtime: spdk"]),
        ("/dev/sdb", "~/a.img", &["vms[0].disk", "whole path"]),
        ("1GiB", "1000", &["cache.device.size", "512"]),
        ("interval: 10m", "interval: 0s", &["cache.interval"]),
        ("interval: 10m", "block_size: 2K", &["cache.block_size"]),
        (
            "interval: 10m",
            "write_threshold: 50",
            &["cache.write_threshold"],
        ),
        ("off", "{dwpd: 0}", &["cache.endurance"]),
        (
            "drain_on_stop: true",
            "reactor_cores: [0, 0]",
            &["reactor_cores"],
        ),
        (
            "drain_on_stop: true",
            &long_dir,
            &["108 bytes", "107", "vhost_dir"],
        ),
    ] {
        assert_refused(CLEAN.replace(from, to), words);
    }
}

#[test]
fn what_is_no_configuration_is_refused() {
    assert_refused("", &["`cache`", "shortest"]);
    assert_refused("- a", &["expected settings"]);
    assert_refused(vec![b' '; 2 << 20], &["1 MiB"]);
    assert_refused(b"cache: {device: caf\xe9}", &["line 1", "UTF-8"]);
    assert_refused(
        format!("cache: {{device: {{nvme: {{a: {}", "[".repeat(5000)),
        &[],
    );
}

#[test]
fn damaged_files_never_panic() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..3000 {
        let mut bytes = CLEAN.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..bytes.len());
            bytes[at] = if rng.bool() {
                rng.u8(..)
            } else {
                *rng.choice(b"\t\n -:{}[]&*!|>'\"`\0").unwrap()
            };
        }
        refused += usize::from(read(bytes).is_err());
    }
    assert!((1000..3000).contains(&refused), "{refused}");
}
