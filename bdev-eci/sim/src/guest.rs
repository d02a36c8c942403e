//! A guest's request, and what became of it.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use eci_engine::checksum::crc32c;
use eci_engine::host::{IoError, Op, Request};

/// A request that was submitted.
#[derive(Clone)]
pub struct Ticket(pub(crate) Rc<Shared>);

pub(crate) struct Shared {
    pub op: Op,
    pub bytes: Range<u64>,
    pub durable: bool,
    pub direct: bool,
    /// The guest changes its memory as soon as the engine has looked at it, or a device filled it.
    pub restless: bool,
    pub data: RefCell<Vec<u8>>,
    pub result: Cell<Option<Result<(), IoError>>>,
}

impl Ticket {
    /// `None` while it is in flight.
    pub fn result(&self) -> Option<Result<(), IoError>> {
        self.0.result.get()
    }

    /// What a read has returned.
    pub fn take_data(&self) -> Vec<u8> {
        self.0.data.take()
    }
}

impl Request for Ticket {
    fn op(&self) -> Op {
        self.0.op
    }

    fn offset_bytes(&self) -> u64 {
        self.0.bytes.start
    }

    fn len_bytes(&self) -> u64 {
        self.0.bytes.end.wrapping_sub(self.0.bytes.start)
    }

    fn is_durable(&self) -> bool {
        self.0.durable
    }

    fn is_direct(&self, _device_alignment: usize) -> bool {
        self.0.direct
    }

    fn copy_from_guest(&self, at: usize, into: &mut [u8]) {
        let from = &mut self.0.data.borrow_mut()[at..at + into.len()];
        into.copy_from_slice(from);
        if self.0.restless {
            from.fill(0xcc);
        }
    }

    fn copy_to_guest(&self, at: usize, from: &[u8]) {
        self.0.data.borrow_mut()[at..at + from.len()].copy_from_slice(from);
    }

    fn checksum(&self, range: Range<usize>) -> u32 {
        crc32c(&self.0.data.borrow()[range])
    }

    fn complete(self, result: Result<(), IoError>) {
        assert!(
            self.0.result.replace(Some(result)).is_none(),
            "a request was completed twice"
        );
    }
}
