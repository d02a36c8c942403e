//! The examples in deploy/ work, and so does the Debian package.

use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::process::{Process, deploy, run, succeed, tool, tools_dir};
use crate::harness::{Load, MIB, Target, Variant, wait_until};

const NOBODY: u32 = 65534;

fn read_yaml(path: &Path) -> Value {
    serde_yaml_ng::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// Runs each example with its own settings, but on scratch files, sockets and ports.
#[test]
fn every_example_configuration_serves_its_vms() {
    let files = std::fs::read_dir(deploy(""))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let examples: Vec<_> = files
        .filter(|path| path.extension() == Some("yaml".as_ref()))
        .collect();
    assert!(examples.len() >= 3);
    for example in examples {
        println!("{}", example.display());
        eci_target::config::load(&example).unwrap_or_else(|failure| panic!("{failure}"));

        let mut target = Target::new(Variant::EMBEDDED, "");
        let mut config = read_yaml(&example);
        for key in [
            "reactor_cores",
            "state_dir",
            "rpc_socket",
            "vhost_dir",
            "metrics_listen",
        ] {
            config[key] = target.config[key].clone();
        }
        config.as_object_mut().unwrap().remove("socket_group");
        if config["cache"]["device"].is_string() {
            config["cache"]["device"] = json!({"path": "ssd.img", "size": "40GiB"});
        }
        let mut names = Vec::new();
        for vm in config["vms"].as_array_mut().unwrap() {
            let name = vm["name"].as_str().unwrap().to_owned();
            if vm["disk"].is_string() {
                vm["disk"] = json!({"path": format!("{name}.img"), "size": "100GiB"});
            }
            names.push(name);
        }
        target.config = config;
        target.start();
        for name in names {
            Load::new(MIB, 0).run(target.connect(&name).queue(), 50);
        }
        target.stop();
    }
}

#[test]
fn libvirt_accepts_the_domain() {
    let schema = tools_dir().join("root/usr/share/libvirt/schemas/domain.rng");
    let domain = deploy("libvirt/web.xml");
    succeed(
        tool("xmllint")
            .args(["--noout", "--relaxng"])
            .args([&schema, &domain]),
    );

    let xpath = "string(//disk[@type='vhostuser']/source/@path)";
    let socket = succeed(tool("xmllint").args(["--xpath", xpath]).arg(domain));
    let host = eci_target::config::load(&deploy("host.yaml")).unwrap();
    assert_eq!(
        Path::new(socket.trim()),
        host.vhost_dir.join(&host.vms[0].name)
    );
}

#[test]
fn the_qemu_script_attaches_a_disk() {
    let target = Target::new(Variant::EMBEDDED, "")
        .vm("a,b", MIB, "")
        .started();
    // A boot sector that ends QEMU with status 2 * 21 + 1: `mov al, 21`, `out 0xf4, al`.
    let mut sector = [0; 512];
    sector[..4].copy_from_slice(&[0xb0, 21, 0xe6, 0xf4]);
    sector[510..].copy_from_slice(&[0x55, 0xaa]);
    target.connect("a,b").queue().write(0, &sector).unwrap();

    let mut attach = Command::new(deploy("qemu/attach"));
    attach.env("QEMU", tool("qemu-system-x86_64").get_program());
    attach.arg(target.socket("a,b")).arg("64M");
    attach.args(["-accel", "tcg", "-nodefaults", "-display", "none"]);
    attach.args(["-device", "isa-debug-exit,iobase=0xf4,iosize=1"]);
    assert_eq!(run(&mut attach).wait().code(), Some(43));
}

/// The package of the binary under test, unpacked where every user can reach it.
fn unpack_package() -> TempDir {
    let dir = TempDir::new().unwrap();
    let mut build = Command::new(deploy("debian/build"));
    build.env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    build
        .args(["--binary", env!("CARGO_BIN_EXE_eci-target"), "--output"])
        .arg(dir.path());
    let deb = succeed(&mut build);
    let depends = succeed(tool("dpkg-deb").args(["--field", deb.trim(), "Depends"]));
    assert!(depends.contains("libc6"), "{depends}");
    succeed(
        tool("dpkg-deb")
            .args(["--extract", deb.trim()])
            .arg(dir.path()),
    );
    std::fs::set_permissions(&dir, PermissionsExt::from_mode(0o755)).unwrap();
    dir
}

#[test]
fn the_package_runs_as_a_service_without_root() {
    let package = unpack_package();
    let root = package.path();
    let manual = succeed(tool("zcat").arg(root.join("usr/share/man/man1/eci-target.1.gz")));
    assert!(manual.contains(r"check\-config") || manual.contains("check-config"));
    let script = r#"source "$0" && complete -p eci-target"#;
    let completions = root.join("usr/share/bash-completion/completions/eci-target");
    succeed(tool("bash").args(["-c", script]).arg(completions));

    verify_unit(root);
    run_as_the_unit_does(root);
}

/// Alone, and with the additions for SPDK.
fn verify_unit(root: &Path) {
    let units = root.join("lib/systemd/system");
    std::fs::write(
        units.join("sysinit.target"),
        "[Unit]\nDefaultDependencies=no\n",
    )
    .unwrap();
    let verify = || {
        let mut analyze = tool("systemd-analyze");
        analyze
            .args(["verify", "--man=no", "--root"])
            .arg(root)
            .arg(units.join("eci-target.service"));
        let mut verified = run(&mut analyze);
        // An unknown key or a bad value is only a warning.
        assert!(verified.wait().success() && verified.stderr().is_empty());
    };
    verify();
    let additions = units.join("eci-target.service.d");
    std::fs::create_dir(&additions).unwrap();
    std::fs::copy(deploy("systemd/spdk.conf"), additions.join("spdk.conf")).unwrap();
    verify();
}

/// Plays systemd: runs the unit's own commands on the packaged configuration, moved under `root`.
fn run_as_the_unit_does(root: &Path) {
    let own = root.metadata().unwrap();
    let is_root = own.uid() == 0;
    let (user, group) = if is_root {
        (NOBODY, NOBODY)
    } else {
        (own.uid(), own.gid())
    };
    let moved = |text: &str| text.replace(" /", &format!(" {}/", root.display()));
    for directory in ["var/lib/eci-target", "run/eci-target"] {
        std::fs::create_dir_all(root.join(directory)).unwrap();
        std::os::unix::fs::chown(root.join(directory), Some(user), Some(group)).unwrap();
    }
    let file = root.join("etc/eci-target/eci-target.yaml");
    let config = moved(&std::fs::read_to_string(&file).unwrap()).replace(
        "socket_group: kvm",
        &format!("socket_group: '{group}'\nmetrics_listen: 'off'"),
    );
    std::fs::write(&file, &config).unwrap();
    let unit = std::fs::read_to_string(root.join("lib/systemd/system/eci-target.service")).unwrap();
    let command = |key: &str| {
        let line = unit
            .lines()
            .find_map(|line| line.strip_prefix(key))
            .unwrap();
        let words = shlex::split(&moved(&format!(" {line}"))).unwrap();
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).current_dir("/").env_clear();
        if is_root {
            command.uid(user).gid(group);
        }
        command
    };

    let notify_path = root.join("notify");
    let notify = UnixDatagram::bind(&notify_path).unwrap();
    std::fs::set_permissions(&notify_path, PermissionsExt::from_mode(0o666)).unwrap();
    notify.set_nonblocking(true).unwrap();
    let mut service = Process::spawn(command("ExecStart=").env("NOTIFY_SOCKET", &notify_path));
    wait_until("READY=1", || {
        assert_eq!(service.status(), None, "the service ended");
        let mut message = [0; 4096];
        let len = notify.recv(&mut message).unwrap_or(0);
        message[..len]
            .split(|&byte| byte == b'\n')
            .any(|line| line == b"READY=1")
    });

    let vm = moved("vms: [{name: web, disk: {path: /var/lib/eci-target/web.img, size: 1MiB}}]");
    std::fs::write(&file, config.replace("vms: []", &vm)).unwrap();
    succeed(&mut command("ExecReload="));
    let socket = root.join("run/eci-target/vhost/web");
    let access = socket.metadata().unwrap();
    assert_eq!(
        (access.uid(), access.gid(), access.mode() & 0o667),
        (user, group, 0o660)
    );
    let mut disk = eci_frontend::Disk::connect(socket, &Default::default()).unwrap();
    Load::new(MIB, 0).run(disk.queue(), 100);

    // `systemctl reload` must fail on a bad file.
    std::fs::File::options()
        .append(true)
        .open(&file)
        .unwrap()
        .write_all(b"cahce: 1\n")
        .unwrap();
    assert!(!run(&mut command("ExecReload=")).wait().success());
    service.signal(libc::SIGTERM);
    assert!(service.wait().success());
}
