//! Which disks may lack data that a cache holds. It is kept off the SSD, to be there when the SSD
//! is not.
//!
//! Each custody is written twice: as a file in `state_dir`, and as an extended attribute that
//! travels with an image to another target or outlives a lost `state_dir`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use anyhow::Context;
use eci_engine::platform::{Custody, DiskFacts};
use eci_engine::runtime::DeviceInfo;
use serde::{Deserialize, Serialize};

use super::identity::{self, Identity};
use super::witness::{self, LiveWitness};
use crate::failure::Failure;
use crate::state;

const MARK_ATTRIBUTE: &str = "user.eci.custody";

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Entry {
    #[serde(flatten)]
    mark: Mark,
    /// Where the disk was last served from, until another disk is served from there.
    path: Option<PathBuf>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Mark {
    cache_uuid: String,
    volume: String,
}

impl Mark {
    fn custody(&self) -> Custody {
        // A mark that cannot be read belongs to no cache that is here, which is the safe reading.
        Custody {
            cache_uuid: u128::from_str_radix(&self.cache_uuid, 16).unwrap_or(0),
            volume: self.volume.clone(),
        }
    }

    fn on_image(image: &Path) -> Option<Self> {
        serde_json::from_slice(&xattr::get(image, MARK_ATTRIBUTE).ok()??).ok()
    }
}

pub struct Ledger {
    directory: PathBuf,
    /// By [`Identity::key`].
    entries: RefCell<BTreeMap<u64, Entry>>,
    /// The key and witness of each disk that this process took, by the name of its bdev. Its path
    /// may lead elsewhere by the time that the custody ends.
    taken: RefCell<BTreeMap<String, (u64, Weak<LiveWitness>)>>,
}

impl Ledger {
    /// Writes nothing.
    pub fn read(state_dir: &Path) -> Result<Self, Failure> {
        let directory = state_dir.join("custody");
        let mut entries = BTreeMap::new();
        let files = directory
            .exists()
            .then(|| fs::read_dir(&directory))
            .transpose();
        let files =
            files.with_context(|| format!("state_dir: cannot read {}", directory.display()))?;
        for file in files.into_iter().flatten() {
            let file = file?.path();
            let key = file
                .file_name()
                .and_then(|name| name.to_str()?.strip_suffix(".json"));
            let Some(key) = key.and_then(|key| u64::from_str_radix(key, 16).ok()) else {
                continue;
            };
            let entry = state::read(&file).map_err(|error| {
                Failure::usage(format!(
                    "state_dir: {error:#}. It says which cache holds a disk's newest data. Remove it only if \
                     cache.device is the SSD that was last in use"
                ))
            })?;
            entries.extend(entry.map(|entry| (key, entry)));
        }
        Ok(Self {
            directory,
            entries: entries.into(),
            taken: RefCell::default(),
        })
    }

    fn file(&self, key: u64, extension: &str) -> PathBuf {
        self.directory.join(format!("{key:016x}.{extension}"))
    }

    /// The custody of the disk at `path`, or of the image that used to be there.
    pub fn custody_at(&self, path: &Path) -> Option<Custody> {
        self.custody(&Identity::of_path(path))
    }

    /// The image's own mark is the newest word, since another target may have had it meanwhile.
    /// A copy put in an image's place lacks whatever the image lacked.
    fn custody(&self, disk: &Identity) -> Option<Custody> {
        let entries = self.entries.borrow();
        let in_its_place = || {
            entries
                .values()
                .find(|entry| entry.path.is_some() && entry.path == disk.image)
        };
        let entry = entries.get(&disk.key).or_else(in_its_place);
        let mark = disk.image.as_deref().and_then(Mark::on_image);
        mark.as_ref()
            .or(entry.map(|entry| &entry.mark))
            .map(Mark::custody)
    }

    /// Where the disk of a volume that is not being served was last seen.
    pub fn path_of(&self, volume: &str) -> Option<PathBuf> {
        self.entries
            .borrow()
            .values()
            .filter(|entry| entry.mark.volume == volume)
            .find_map(|entry| entry.path.clone())
    }

    pub fn examine(&self, disk: &DeviceInfo) -> DiskFacts {
        let identity = Identity::of(disk);
        let witness_file = self.file(identity.key, "witness");
        DiskFacts {
            id: identity.id,
            label: identity.label,
            stamp: identity.image.as_deref().map_or(0, identity::stamp),
            custody: self.custody(&identity),
            written_by_others: identity
                .image
                .is_some_and(|image| witness::written_by_others(&witness_file, &image)),
        }
    }

    pub fn take(&self, disk: &DeviceInfo, custody: &Custody) -> anyhow::Result<Arc<LiveWitness>> {
        let identity = Identity::of(disk);
        let mark = Mark {
            cache_uuid: format!("{:032x}", custody.cache_uuid),
            volume: custody.volume.clone(),
        };
        let in_directory = || format!("cannot write to {}", self.directory.display());
        state::create_private_dir(&self.directory).with_context(in_directory)?;
        let witness = LiveWitness::begin(
            &self.file(identity.key, "witness"),
            identity.image.as_deref(),
        );
        let witness = Arc::new(witness.with_context(in_directory)?);
        let path = identity.image.clone().or(disk.path.clone());
        self.record(
            identity.key,
            Entry {
                mark: mark.clone(),
                path: path.clone(),
            },
        )?;
        self.settle_others(identity.key, &mark, path.as_deref())?;
        if let Some(image) = identity.image.filter(|_| !disk.readonly) {
            let marked = xattr::set(&image, MARK_ATTRIBUTE, &serde_json::to_vec(&mark)?);
            if let Err(error) = marked.and_then(|()| File::open(&image)?.sync_all()) {
                tracing::debug!(
                    "cannot mark {}, so only state_dir knows of its cache: {error}",
                    image.display()
                );
            }
        }
        self.taken
            .borrow_mut()
            .insert(disk.name.clone(), (identity.key, Arc::downgrade(&witness)));
        Ok(witness)
    }

    /// A disk that was in this one's place is there no longer. If it was this very volume's, this
    /// one has succeeded it.
    fn settle_others(&self, key: u64, mark: &Mark, path: Option<&Path>) -> anyhow::Result<()> {
        let entries = self.entries.borrow();
        let others = entries.iter().filter(|(other, entry)| {
            **other != key && path.is_some() && entry.path.as_deref() == path
        });
        let others: Vec<(u64, Entry)> = others
            .map(|(other, entry)| (*other, entry.clone()))
            .collect();
        drop(entries);
        others.into_iter().try_for_each(|(other, entry)| {
            if entry.mark.custody() == mark.custody() {
                self.erase(other)
            } else {
                self.record(
                    other,
                    Entry {
                        path: None,
                        ..entry
                    },
                )
            }
        })
    }

    pub fn end(&self, disk: &DeviceInfo) -> anyhow::Result<()> {
        let identity = Identity::of(disk);
        let key = self
            .taken
            .borrow_mut()
            .remove(&disk.name)
            .map_or(identity.key, |(key, _)| key);
        self.release(key, identity)
    }

    /// Ends the custodies of a volume whose dirty data was given up while no disk was open for it.
    pub fn end_unserved(&self, custody: &Custody) -> anyhow::Result<()> {
        let mut entries = self.entries.borrow().clone();
        entries.retain(|_, entry| entry.mark.custody() == *custody);
        entries.into_iter().try_for_each(|(key, entry)| {
            self.release(
                key,
                entry
                    .path
                    .as_deref()
                    .map(Identity::of_path)
                    .unwrap_or_default(),
            )
        })
    }

    /// Erases an entry, and the mark on `identity` if that is still the entry's disk.
    fn release(&self, key: u64, identity: Identity) -> anyhow::Result<()> {
        if let Some(image) = identity
            .image
            .filter(|image| key == identity.key && Mark::on_image(image).is_some())
        {
            xattr::remove(&image, MARK_ATTRIBUTE)
                .and_then(|()| File::open(&image)?.sync_all())
                .with_context(|| {
                    format!("cannot remove {MARK_ATTRIBUTE} from {}", image.display())
                })?;
        }
        self.erase(key)
    }

    fn record(&self, key: u64, entry: Entry) -> anyhow::Result<()> {
        state::write(&self.file(key, "json"), &entry)?;
        self.entries.borrow_mut().insert(key, entry);
        Ok(())
    }

    fn erase(&self, key: u64) -> anyhow::Result<()> {
        for file in [self.file(key, "json"), self.file(key, "witness")] {
            state::remove(&file).with_context(|| format!("cannot remove {}", file.display()))?;
        }
        self.entries.borrow_mut().remove(&key);
        Ok(())
    }

    /// The witness of a disk that is being served, for a change that the daemon itself makes to it.
    pub fn witness_of(&self, bdev: &str) -> Option<Arc<LiveWitness>> {
        self.taken.borrow().get(bdev)?.1.upgrade()
    }

    /// See [`LiveWitness::vouch_for_slow_writes`].
    pub fn vouch_for_slow_writes(&self) {
        for witness in self
            .taken
            .borrow()
            .values()
            .filter_map(|(_, witness)| witness.upgrade())
        {
            witness.vouch_for_slow_writes();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn image(path: &Path) -> DeviceInfo {
        fs::write(path, [0; 512]).unwrap();
        DeviceInfo {
            name: "disk".into(),
            size_bytes: 512,
            sector_bytes: 512,
            alignment: 1,
            readonly: false,
            flushable: true,
            path: Some(path.into()),
            uuid: None,
        }
    }

    fn custody(volume: &str) -> Custody {
        Custody {
            cache_uuid: u128::MAX - 5,
            volume: volume.into(),
        }
    }

    #[test]
    fn custody_lasts_from_run_to_run_until_it_is_ended() {
        let directory = tempfile::tempdir().unwrap();
        let reopen = || Ledger::read(&directory.path().join("state")).unwrap();
        let file = image(&directory.path().join("a.img"));
        let namespace = DeviceInfo {
            path: None,
            uuid: Some("1234".into()),
            ..file.clone()
        };
        for disk in [file, namespace] {
            assert_eq!(reopen().examine(&disk).custody, None);
            reopen().take(&disk, &custody("web")).unwrap();
            assert_eq!(reopen().examine(&disk).custody, Some(custody("web")));
            reopen().end(&disk).unwrap();
            assert_eq!(reopen().examine(&disk).custody, None);
        }
    }

    #[test]
    fn a_copy_in_an_images_place_inherits_its_custody_until_that_ends() {
        let directory = tempfile::tempdir().unwrap();
        let ledger = Ledger::read(directory.path()).unwrap();
        let path = directory.path().join("a.img");
        ledger.take(&image(&path), &custody("web")).unwrap();
        fs::rename(&path, directory.path().join("moved.img")).unwrap();
        assert_eq!(ledger.custody_at(&path), Some(custody("web")));
        let copy = image(&path);
        assert_eq!(ledger.examine(&copy).custody, Some(custody("web")));
        ledger.take(&copy, &custody("web")).unwrap();
        ledger.end(&copy).unwrap();
        assert_eq!(ledger.examine(&copy).custody, None);
    }

    #[test]
    fn an_image_remembers_without_state_dir() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("a.img");
        let disk = image(&path);
        if xattr::set(&path, "user.probe", b"").is_err() {
            return eprintln!("skipped: this file system has no extended attributes");
        }
        Ledger::read(&directory.path().join("lost"))
            .unwrap()
            .take(&disk, &custody("web"))
            .unwrap();
        let elsewhere = Ledger::read(&directory.path().join("new")).unwrap();
        assert_eq!(elsewhere.examine(&disk).custody, Some(custody("web")));
    }
}
