//! A look at a file or block device from outside any runtime.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use eci_engine::host::SECTOR_BYTES;
use eci_engine::inspect::{self, Contents};
use eci_engine::units::format_size;
use nix::unistd::{AccessFlags, access};

use crate::config::Size;
use crate::platform::resolve;
use crate::state;

/// The first bytes of image formats that a guest would see as garbage.
const IMAGE_FORMATS: [(&[u8], &str); 3] = [
    (b"QFI\xfb", "qcow2"),
    (b"KDMV", "VMDK"),
    (b"vhdxfile", "VHDX"),
];

/// Equal for two paths that lead to the same device, through links of either kind.
#[derive(PartialEq, Eq, Hash)]
pub enum Place {
    Device(u64),
    Inode(u64, u64),
    Missing(PathBuf),
}

impl Place {
    pub fn of(path: &Path) -> Self {
        match fs::metadata(path) {
            Ok(metadata) if metadata.file_type().is_block_device() => Self::Device(metadata.rdev()),
            Ok(metadata) => Self::Inode(metadata.dev(), metadata.ino()),
            Err(_) => Self::Missing(resolve(path)),
        }
    }
}

/// A device that exists, open for reading.
pub struct Found {
    path: PathBuf,
    file: File,
    pub is_block_device: bool,
    pub size_bytes: u64,
}

impl Found {
    /// `None` if there is nothing at `path`.
    pub fn open(path: &Path, readonly: bool) -> Result<Option<Self>, String> {
        let shown = path.display();
        let cannot = |error: io::Error| match error.kind() {
            ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
                format!("cannot open {shown}: {error}. Give this user access to it")
            }
            _ => format!("cannot open {shown}: {error}"),
        };
        let kind = match fs::metadata(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            metadata => metadata.map_err(cannot)?.file_type(),
        };
        if !kind.is_file() && !kind.is_block_device() {
            return Err(format!(
                "{shown} is neither a file nor a block device. Name a raw image or a disk"
            ));
        }
        if !readonly {
            access(path, AccessFlags::W_OK).map_err(|error| cannot(error.into()))?;
        }
        let mut file = File::open(path).map_err(cannot)?;
        let size_bytes = file.seek(SeekFrom::End(0)).map_err(cannot)?;
        if size_bytes == 0 {
            return Err(format!(
                "{shown} is empty. Give it a size with `truncate -s SIZE`, or remove it and set `size`"
            ));
        }
        if !size_bytes.is_multiple_of(SECTOR_BYTES) {
            return Err(format!(
                "{shown} has {size_bytes} bytes, which is not a whole number of 512-byte sectors. If it is a raw \
                 image, pad it with `truncate -s %512`"
            ));
        }
        Ok(Some(Self {
            path: path.into(),
            file,
            is_block_device: kind.is_block_device(),
            size_bytes,
        }))
    }

    pub fn reader(&self) -> impl FnMut(u64, &mut [u8]) -> io::Result<()> {
        |offset_bytes, into| self.file.read_exact_at(into, offset_bytes)
    }

    /// Fails if another target has the device, or the kernel has. The lock lasts until `self` is dropped.
    pub fn check_free(&self, readonly: bool) -> Result<(), String> {
        let shown = self.path.display();
        // The lock of a target that was killed lasts until its last write has ended, and this waits for that.
        eci_reactor::lock_device(&self.file, readonly)
            .map_err(|error| format!("{shown}: {error}"))?;
        let exclusively = || {
            File::options()
                .read(true)
                .custom_flags(libc::O_EXCL)
                .open(&self.path)
        };
        if self.is_block_device
            && !readonly
            && exclusively().is_err_and(|error| error.kind() == ErrorKind::ResourceBusy)
        {
            return Err(format!(
                "{shown} is mounted, or in use by LVM, RAID or another program. Release it first"
            ));
        }
        Ok(())
    }

    /// Fails if the device is plainly no VM's raw disk.
    pub fn check_raw(&self) -> Result<(), String> {
        let shown = self.path.display();
        let mut start = [0; 8];
        self.reader()(0, &mut start).map_err(|error| format!("cannot read {shown}: {error}"))?;
        if let Some((_, format)) = IMAGE_FORMATS
            .iter()
            .find(|(magic, _)| start.starts_with(magic))
        {
            return Err(format!(
                "{shown} is a {format} image, and only raw ones are served. Convert it with `qemu-img convert -O raw`"
            ));
        }
        if let Ok(Contents::Cache { .. }) = inspect::probe(self.size_bytes, self.reader()) {
            return Err(format!(
                "{shown} holds a cache. Check that the SSD and the disk are not swapped"
            ));
        }
        Ok(())
    }
}

/// A sparse file that is yet to be made.
pub struct NewImage {
    pub path: PathBuf,
    pub size_bytes: u64,
}

impl NewImage {
    /// Checks that the missing `path` can and should be made.
    pub fn plan(path: &Path, size: Option<Size>) -> Result<Self, String> {
        let shown = path.display();
        let directory = path.parent().unwrap_or(path);
        // A file there would live in RAM, in the place of a disk that has not appeared.
        if path.is_symlink() || (path.starts_with("/dev") && !path.starts_with("/dev/shm")) {
            return Err(format!(
                "{shown} does not exist. Attach the device, or correct the path"
            ));
        }
        let Some(Size(size_bytes)) = size else {
            return Err(format!(
                "{shown} does not exist. Correct the path, or give a `size` to have a sparse file made"
            ));
        };
        access(directory, AccessFlags::W_OK | AccessFlags::X_OK).map_err(|error| {
            format!(
                "cannot make {shown}: {}. Create or mount its directory, writable by this user",
                error.desc()
            )
        })?;
        Ok(Self {
            path: path.into(),
            size_bytes,
        })
    }

    /// Makes the file whole or not at all, for this user alone.
    pub fn create(&self) -> Result<(), String> {
        let create = || -> io::Result<()> {
            let draft = tempfile::NamedTempFile::new_in(self.path.parent().unwrap_or(&self.path))?;
            draft.as_file().set_len(self.size_bytes)?;
            draft.as_file().sync_all()?;
            draft.persist_noclobber(&self.path)?;
            state::sync_parent(&self.path)
        };
        let (shown, size) = (self.path.display(), format_size(self.size_bytes));
        create().map_err(|error| format!("cannot make {shown} with a size of {size}: {error}"))?;
        tracing::info!("made {shown}, a sparse file of {size}");
        Ok(())
    }
}

/// The least unit of direct I/O on an image file; `None` for a block device, which tells its own.
pub fn image_sector_bytes(path: &Path) -> Option<u32> {
    use std::os::fd::AsRawFd;

    let file = File::open(path)
        .ok()
        .filter(|file| file.metadata().is_ok_and(|metadata| metadata.is_file()))?;
    // SAFETY: `statx` is plain numbers, and the call fills it in from an open descriptor.
    let facts = unsafe {
        let mut facts: libc::statx = std::mem::zeroed();
        libc::statx(
            file.as_raw_fd(),
            c"".as_ptr(),
            libc::AT_EMPTY_PATH,
            libc::STATX_DIOALIGN,
            &mut facts,
        );
        facts
    };
    Some(facts.stx_dio_offset_align.max(SECTOR_BYTES as u32))
}
