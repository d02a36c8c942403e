//! That the benchmark runs. Nothing here depends on its speed.

use crate::harness::process::{eci_target, run, succeed};

#[test]
fn the_benchmark_prints_its_tables_and_removes_its_files() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = eci_target();
    command.args(["bench", "--targets", "embedded", "--loads", "hit-32,write"]);
    command.args(["--media", "tmpfs", "--time", "20ms", "--repeats", "1"]);
    let report = succeed(command.arg("--tmpfs-dir").arg(directory.path()));
    for row in ["| Read hits, kIOPS |", "| Writes, kIOPS |"] {
        let cell = report.lines().find_map(|line| line.strip_prefix(row));
        let rate = cell.and_then(|cell| cell.trim_matches([' ', '|']).parse::<f64>().ok());
        assert!(rate.is_some_and(|rate| rate > 0.0), "{report}");
    }
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);

    let mut refused =
        run(eci_target().args(["bench", "--targets", "embedded", "--loads", "slow-hdd"]));
    assert_eq!(refused.wait().code(), Some(2));
}
