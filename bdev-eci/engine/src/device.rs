//! A reactor's channel to one device, with I/O that tasks can await.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::buffers::BUFFER_BYTES_MAX;
use crate::format::Piece;
use crate::host::{Host, Io, IoError, Token};
use crate::journal::Commit;
use crate::runtime::{Claimed, DeviceInfo};
use crate::shard::Shard;

/// A claimed device, which any reactor may open.
pub(crate) struct Bdev<H: Host> {
    pub claim: H::Claim,
    pub info: DeviceInfo,
    /// A failed flush may drop the writes of all channels, and only one of them is told.
    flush_failures: Arc<AtomicU64>,
}

impl<H: Host> From<Claimed<H>> for Bdev<H> {
    fn from(Claimed { claim, info }: Claimed<H>) -> Self {
        Bdev {
            claim,
            info,
            flush_failures: Arc::default(),
        }
    }
}

impl<H: Host> Clone for Bdev<H> {
    fn clone(&self) -> Self {
        Bdev {
            claim: self.claim.clone(),
            info: self.info.clone(),
            flush_failures: self.flush_failures.clone(),
        }
    }
}

pub(crate) struct Device<H: Host> {
    /// `None` once the device is gone.
    channel: RefCell<Option<H::Device>>,
    gone: Cell<bool>,
    in_flight: Cell<u32>,
    flush_failures: Arc<AtomicU64>,
    pub sector_bytes: u32,
    pub alignment: usize,
}

/// An I/O that was started. It must be awaited before its memory is touched or dropped.
#[must_use]
#[derive(Debug)]
pub(crate) struct Ticket(Option<Token>);

impl<H: Host> Device<H> {
    pub fn open(shard: &Shard<H>, bdev: &Bdev<H>) -> Result<Self, String> {
        let Bdev {
            claim,
            info,
            flush_failures,
        } = bdev;
        let channel = shard
            .host()
            .open(claim)
            .map_err(|cause| format!("cannot open {}: {cause}", info.name))?;
        Ok(Device {
            channel: RefCell::new(Some(channel)),
            gone: Cell::new(false),
            in_flight: Cell::new(0),
            flush_failures: flush_failures.clone(),
            sector_bytes: info.sector_bytes,
            alignment: info.alignment,
        })
    }

    #[inline]
    pub fn is_gone(&self) -> bool {
        self.gone.get()
    }

    /// Fails all further I/O, and drops the channel once the I/O in flight has ended.
    pub async fn disconnect(&self, shard: &Shard<H>) {
        self.gone.set(true);
        while self.in_flight.get() > 0 {
            shard.sleep(1_000_000).await;
        }
        self.channel.take();
    }

    /// Hands `io` to the host. The device is not gone, and [`Device::ended`] follows.
    #[inline]
    pub fn submit(&self, host: &H, io: Io<'_, H::Request>, token: Token) {
        self.in_flight.set(self.in_flight.get() + 1);
        host.submit(
            self.channel
                .borrow()
                .as_ref()
                .expect("the device is not gone"),
            io,
            token,
        );
    }

    #[inline]
    pub fn ended(&self) {
        self.in_flight.set(self.in_flight.get() - 1);
    }

    #[inline]
    pub fn start(&self, shard: &Shard<H>, io: Io<'_, H::Request>) -> Ticket {
        if self.is_gone() {
            return Ticket(None);
        }
        let token = shard.expect_io();
        self.submit(shard.host(), io, token);
        Ticket(Some(token))
    }

    #[inline]
    pub async fn finish(&self, shard: &Shard<H>, ticket: Ticket) -> Result<(), IoError> {
        let result = shard.await_io(ticket.0.ok_or(IoError::Failed)?).await;
        self.ended();
        result
    }

    pub async fn run(&self, shard: &Shard<H>, io: Io<'_, H::Request>) -> Result<(), IoError> {
        self.finish(shard, self.start(shard, io)).await
    }

    pub async fn flush(&self, shard: &Shard<H>) -> Result<(), IoError> {
        match self.run(shard, Io::Flush).await {
            Ok(()) | Err(IoError::Unsupported) => Ok(()),
            Err(error) => {
                self.flush_failures.fetch_add(1, Relaxed);
                Err(error)
            }
        }
    }

    /// The flushes that have failed on any channel. Writes count as durable after a flush only if
    /// this has not changed since they began.
    pub fn flush_failures(&self) -> u64 {
        self.flush_failures.load(Relaxed)
    }

    /// Writes `pieces`, as many at once as fit one buffer.
    pub async fn write_pieces(
        &self,
        shard: &Shard<H>,
        mut pieces: &[Piece],
    ) -> Result<(), IoError> {
        let room = |piece: &Piece| piece.bytes.len().next_multiple_of(crate::host::PAGE_BYTES);
        while !pieces.is_empty() {
            let (mut count, mut len_bytes) = (0, 0);
            while pieces
                .get(count)
                .is_some_and(|piece| len_bytes + room(piece) <= BUFFER_BYTES_MAX)
            {
                len_bytes += room(&pieces[count]);
                count += 1;
            }
            let mut buffer = shard.buffer(len_bytes).await?;
            let (mut rest, mut tickets) = (&mut buffer[..], Vec::with_capacity(count));
            for piece in &pieces[..count] {
                let from;
                (from, rest) = rest.split_at_mut(room(piece));
                let from = &mut from[..piece.bytes.len()];
                from.copy_from_slice(&piece.bytes);
                tickets.push(self.start(
                    shard,
                    Io::Write {
                        offset_bytes: piece.offset_bytes,
                        from,
                    },
                ));
            }
            let mut result = Ok(());
            for ticket in tickets {
                result = result.and(self.finish(shard, ticket).await);
            }
            result?;
            pieces = &pieces[count..];
        }
        Ok(())
    }

    pub async fn write_durably(&self, shard: &Shard<H>, pieces: &[Piece]) -> Result<(), IoError> {
        let failures = self.flush_failures();
        self.write_pieces(shard, pieces).await?;
        self.flush(shard).await?;
        if self.flush_failures() == failures {
            Ok(())
        } else {
            Err(IoError::Failed)
        }
    }

    /// The roots go out only once the records that they count, and the data that those name, are
    /// durable. So a record that fails its checksum is always damage, never a torn write.
    pub async fn write_commit(&self, shard: &Shard<H>, commit: &Commit) -> Result<(), IoError> {
        self.write_durably(shard, &commit.log).await?;
        self.write_durably(shard, &commit.roots).await
    }
}
