//! The front end against a back end that is not ours: qemu-storage-daemon.

use std::os::unix::net::UnixListener;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use eci_frontend::{Disk, Error, Options, Request, Status, Wait};
use tempfile::TempDir;

const DISK_BYTES: u64 = 8 << 20;

struct Backend {
    child: Child,
    dir: TempDir,
}

impl Backend {
    fn start() -> Self {
        let dir = TempDir::new().unwrap();
        let image = std::fs::File::create(dir.path().join("disk.img")).unwrap();
        image.set_len(DISK_BYTES).unwrap();
        let child = Command::new("qemu-storage-daemon")
            .current_dir(&dir)
            .args(["--pidfile", "pid"])
            .args([
                "--blockdev",
                "file,node-name=disk,filename=disk.img,discard=unmap",
            ])
            .arg("--export")
            .arg(
                "vhost-user-blk,id=disk,node-name=disk,writable=on,num-queues=2,\
                 addr.type=unix,addr.path=socket",
            )
            .spawn()
            .expect("qemu-storage-daemon is needed; tests/run installs it");
        let backend = Self { child, dir };
        let started = Instant::now();
        // The pid file is written once the exports listen.
        while !backend.dir.path().join("pid").exists() {
            assert!(
                started.elapsed() < Duration::from_secs(60),
                "it never listened"
            );
            std::thread::sleep(Duration::from_millis(10));
        }
        backend
    }

    fn connect(&self, options: Options) -> Result<Disk, Error> {
        Disk::connect(self.dir.path().join("socket"), &options)
    }

    fn freeze(&self) {
        let pid = self.child.id() as i32;
        // SAFETY: the pid is our own child's, and `waitpid` accepts a null status.
        unsafe {
            assert_eq!(libc::kill(pid, libc::SIGSTOP), 0);
            assert_eq!(
                libc::waitpid(pid, std::ptr::null_mut(), libc::WUNTRACED),
                pid
            );
        }
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn every_request_type_reaches_the_image() {
    let backend = Backend::start();
    let mut disk = backend.connect(Options::default()).unwrap();
    assert_eq!(disk.info.capacity_bytes, DISK_BYTES);
    assert_eq!((disk.info.block_bytes, disk.info.max_queues), (512, 2));
    assert!(disk.info.flush && !disk.info.read_only && disk.info.max_discard_bytes > 0);
    assert_eq!(disk.refresh().unwrap().capacity_bytes, DISK_BYTES);

    let queue = disk.queue();
    let mut expected: Vec<u8> = (0..1 << 20).map(|i| (i % 251) as u8).collect();
    queue.write(0, &expected).unwrap();
    queue
        .execute(Request::WriteZeroes {
            offset_bytes: 1536,
            len_bytes: 1024,
        })
        .unwrap();
    expected[1536..2560].fill(0);
    queue
        .execute(Request::Discard {
            offset_bytes: 2 << 20,
            len_bytes: 65536,
        })
        .unwrap();
    queue.flush().unwrap();
    assert_eq!(queue.serial().unwrap(), "vhost_user_blk");

    let mut read = vec![0; expected.len()];
    queue.read(0, &mut read).unwrap();
    assert!(read == expected);
    let image = std::fs::read(backend.dir.path().join("disk.img")).unwrap();
    assert!(image.starts_with(&expected));

    let past_the_end = queue.read(DISK_BYTES, &mut [0; 512]);
    assert!(matches!(
        past_the_end,
        Err(Error::Failed {
            status: Status::IoError,
            ..
        })
    ));
    assert!(matches!(
        queue.read(1, &mut [0; 512]),
        Err(Error::BadRequest { .. })
    ));
    assert!(matches!(
        queue.submit_write(0, &expected),
        Err(Error::BadRequest { .. })
    ));
    assert!(matches!(queue.wait(), Err(Error::NothingInFlight)));
}

#[test]
fn full_queues_keep_their_requests_apart_as_the_indexes_wrap() {
    let backend = Backend::start();
    let mut disk = backend
        .connect(Options {
            queues: 2,
            depth: 256,
            ..Options::default()
        })
        .unwrap();
    for sector in 0..256 {
        disk.queues[0]
            .submit_write(sector * 512, &[sector as u8; 512])
            .unwrap();
    }
    assert!(disk.queues[0].is_full());
    while disk.queues[0].in_flight() > 0 {
        disk.queues[0].wait().unwrap().check().unwrap();
    }
    let mut queue = disk.queues.pop().unwrap();
    drop(disk);
    for request in 0..66_000 {
        if queue.is_full() {
            let done = queue.wait().unwrap().check().unwrap();
            assert_eq!(
                queue.data(&done),
                [(done.request.extent().0 / 512) as u8; 512]
            );
        }
        queue
            .submit(Request::Read {
                offset_bytes: request % 256 * 512,
                len_bytes: 512,
            })
            .unwrap();
    }
}

#[test]
fn negotiation_follows_the_options() {
    let backend = Backend::start();
    let too_many = backend.connect(Options {
        queues: 3,
        ..Options::default()
    });
    assert!(matches!(
        too_many,
        Err(Error::TooManyQueues {
            wanted: 3,
            offered: 2
        })
    ));
    let too_deep = backend.connect(Options {
        depth: 257,
        ..Options::default()
    });
    assert!(matches!(too_deep, Err(Error::BadOptions(_))));
    let disk = backend.connect(Options {
        negotiate_flush: false,
        ..Options::default()
    });
    assert!(!disk.unwrap().info.flush);
}

#[test]
fn a_dead_target_is_an_error() {
    for wait in [Wait::Poll, Wait::Sleep] {
        let mut backend = Backend::start();
        let mut disk = backend
            .connect(Options {
                wait,
                ..Options::default()
            })
            .unwrap();
        disk.queue().flush().unwrap();
        backend.child.kill().unwrap();
        backend.child.wait().unwrap();
        assert!(matches!(disk.queue().flush(), Err(Error::Disconnected)));
    }
}

#[test]
fn a_silent_target_is_an_error() {
    let options = Options {
        timeout: Duration::from_secs(3),
        ..Options::default()
    };
    let backend = Backend::start();
    let mut disk = backend.connect(options).unwrap();
    backend.freeze();
    assert!(matches!(disk.queue().flush(), Err(Error::TimedOut(_))));

    let path = backend.dir.path().join("mute");
    let _listener = UnixListener::bind(&path).unwrap();
    let options = Options {
        timeout: Duration::from_millis(50),
        ..options
    };
    assert!(matches!(
        Disk::connect(path, &options),
        Err(Error::TimedOut(_))
    ));
}
