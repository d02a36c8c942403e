//! What a disk must hold, sector by sector, now and after a crash.

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};

use eci_frontend::{Queue, Request};

const SECTOR_BYTES: usize = 512;
const MAGIC: u64 = u64::from_le_bytes(*b"eci-test");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Zeroes,
    /// What the write of this number put there.
    Written(u32),
    /// Virtio leaves it open, so anything that the sector ever held will do, but nothing else.
    Discarded,
}

/// A change that a crash may or may not undo.
struct Change {
    sectors: Range<usize>,
    content: Content,
    /// When it completed, by the model's clock.
    completed: Option<u64>,
}

pub struct Model {
    /// Marks the data as this disk's.
    disk: u32,
    current: Vec<Content>,
    durable: Vec<Content>,
    /// In the order of submission. Changes in flight together never overlap.
    unflushed: Vec<Change>,
    writes: u32,
    clock: u64,
}

/// A request in flight, to be handed back to [`Model::complete`].
pub struct Ticket {
    pub request: Request,
    submitted: u64,
}

pub fn sectors(request: &Request) -> Range<usize> {
    let (offset_bytes, len_bytes) = request.extent();
    let first = offset_bytes as usize / SECTOR_BYTES;
    first..first + len_bytes as usize / SECTOR_BYTES
}

/// Whether a sector looks like one that a model wrote.
pub fn is_guest_data(sector: &[u8]) -> bool {
    word(sector, 0) == MAGIC
}

fn word(bytes: &[u8], index: usize) -> u64 {
    u64::from_le_bytes(bytes[8 * index..][..8].try_into().unwrap())
}

/// A sector says whose it is, where it belongs and which write made it. The rest follows from that.
fn fill(bytes: &mut [u8], disk: u32, sector: u64, write: u32) {
    let origin = u64::from(disk) << 32 | u64::from(write);
    let step = (origin ^ sector.rotate_left(20)).wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    for (index, word) in bytes.as_chunks_mut::<8>().0.iter_mut().enumerate() {
        *word = match index {
            0 => MAGIC,
            1 => sector,
            2 => origin,
            _ => step.wrapping_mul(index as u64),
        }
        .to_le_bytes();
    }
}

impl Model {
    /// A disk of zeroes.
    pub fn new(size_bytes: u64) -> Self {
        static DISKS: AtomicU32 = AtomicU32::new(1);
        let zeroes = vec![Content::Zeroes; size_bytes as usize / SECTOR_BYTES];
        Self {
            disk: DISKS.fetch_add(1, Ordering::Relaxed),
            current: zeroes.clone(),
            durable: zeroes,
            unflushed: Vec::new(),
            writes: 0,
            clock: 0,
        }
    }

    pub fn size_bytes(&self) -> u64 {
        (self.current.len() * SECTOR_BYTES) as u64
    }

    #[cfg(feature = "spdk")]
    pub fn grow(&mut self, size_bytes: u64) {
        self.current
            .resize(size_bytes as usize / SECTOR_BYTES, Content::Zeroes);
        self.durable.resize(self.current.len(), Content::Zeroes);
    }

    /// Notes a request, and for a write fills `buffer` with what to send.
    pub fn submit(&mut self, request: Request, buffer: &mut [u8]) -> Ticket {
        let sectors = sectors(&request);
        let ticket = Ticket {
            request,
            submitted: self.clock,
        };
        let content = match request {
            Request::Write { .. } => {
                self.writes += 1;
                for (sector, bytes) in sectors.clone().zip(buffer.chunks_mut(SECTOR_BYTES)) {
                    fill(bytes, self.disk, sector as u64, self.writes);
                }
                Content::Written(self.writes)
            }
            Request::WriteZeroes { .. } => Content::Zeroes,
            Request::Discard { .. } => Content::Discarded,
            Request::Read { .. } | Request::Flush | Request::GetId => return ticket,
        };
        self.current[sectors.clone()].fill(content);
        self.unflushed.push(Change {
            sectors,
            content,
            completed: None,
        });
        ticket
    }

    /// Notes a success, and checks what a read returned.
    #[track_caller]
    pub fn complete(&mut self, ticket: Ticket, data: &[u8]) {
        self.clock += 1;
        match ticket.request {
            Request::Read { offset_bytes, .. } => self.check(offset_bytes, data),
            Request::Flush => self.make_durable(ticket.submitted),
            Request::GetId => {}
            request => {
                let sectors = sectors(&request);
                let mut in_flight = self
                    .unflushed
                    .iter_mut()
                    .rev()
                    .filter(|c| c.completed.is_none());
                in_flight.find(|c| c.sectors == sectors).unwrap().completed = Some(self.clock);
            }
        }
    }

    /// For a guest without FLUSH, whose every completed write is durable.
    pub fn assume_flushed(&mut self) {
        self.make_durable(self.clock);
    }

    fn make_durable(&mut self, until: u64) {
        self.unflushed.retain(|change| {
            let covered = change.completed.is_some_and(|completed| completed <= until);
            if covered {
                self.durable[change.sectors.clone()].fill(change.content);
            }
            !covered
        });
    }

    /// Panics on bytes that were never written to this sector of this disk.
    #[track_caller]
    fn decode(&self, sector: usize, bytes: &[u8]) -> Content {
        if bytes == [0; SECTOR_BYTES] {
            return Content::Zeroes;
        }
        let (disk, write) = ((word(bytes, 2) >> 32) as u32, word(bytes, 2) as u32);
        let mut whole = [0; SECTOR_BYTES];
        fill(&mut whole, disk, word(bytes, 1), write);
        assert!(
            bytes == whole,
            "sector {sector} holds a mixture or garbage: {bytes:02x?}"
        );
        assert!(
            (disk, word(bytes, 1)) == (self.disk, sector as u64),
            "sector {sector} of disk {} holds sector {} of disk {disk}",
            self.disk,
            word(bytes, 1)
        );
        Content::Written(write)
    }

    #[track_caller]
    pub fn check(&self, offset_bytes: u64, data: &[u8]) {
        let first = offset_bytes as usize / SECTOR_BYTES;
        for (sector, bytes) in (first..).zip(data.chunks(SECTOR_BYTES)) {
            let (found, expected) = (self.decode(sector, bytes), self.current[sector]);
            assert!(
                found == expected || expected == Content::Discarded,
                "sector {sector} holds {found:?}, not {expected:?} (in {} bytes at {offset_bytes})",
                data.len()
            );
        }
    }

    /// The HDD image alone must equal the model.
    #[track_caller]
    pub fn check_image(&self, path: &Path) {
        let image = std::fs::read(path).unwrap();
        assert_eq!(image.len() as u64, self.size_bytes());
        self.check(0, &image);
    }

    /// The whole disk, read through an idle queue, must equal the model.
    #[track_caller]
    pub fn check_disk(&self, queue: &mut Queue) {
        self.check(0, &self.read_all(queue));
    }

    #[track_caller]
    fn read_all(&self, queue: &mut Queue) -> Vec<u8> {
        let mut data = vec![0; self.size_bytes() as usize];
        let part_bytes = queue.next_buffer().unwrap().len();
        let mut offsets = (0..data.len()).step_by(part_bytes).peekable();
        while offsets.peek().is_some() || queue.in_flight() > 0 {
            if let Some(offset) = offsets.next_if(|_| !queue.is_full()) {
                let len_bytes = part_bytes.min(data.len() - offset) as u32;
                queue
                    .submit(Request::Read {
                        offset_bytes: offset as u64,
                        len_bytes,
                    })
                    .unwrap();
            } else {
                let done = queue.wait().unwrap().check().unwrap();
                let part = queue.data(&done);
                data[done.request.extent().0 as usize..][..part.len()].copy_from_slice(part);
            }
        }
        data
    }

    /// After a crash each sector must hold its last flushed value or a later one. Checks that, and
    /// carries on from what it found.
    #[track_caller]
    pub fn recover(&mut self, queue: &mut Queue) {
        let data = self.read_all(queue);
        for (sector, bytes) in data.chunks(SECTOR_BYTES).enumerate() {
            let found = self.decode(sector, bytes);
            let flushed = self.durable[sector];
            let later = || {
                let changes = self
                    .unflushed
                    .iter()
                    .filter(move |c| c.sectors.contains(&sector));
                changes.map(|change| change.content)
            };
            let allowed = |content| content == flushed || later().any(|other| other == content);
            self.current[sector] = if allowed(Content::Discarded) {
                Content::Discarded
            } else {
                assert!(
                    allowed(found),
                    "after the crash sector {sector} holds {found:?}; {flushed:?} was flushed, and \
                     {:?} came later",
                    later().collect::<Vec<_>>()
                );
                found
            };
        }
        self.durable.clone_from(&self.current);
        self.unflushed.clear();
    }
}
