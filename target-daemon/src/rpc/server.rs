//! The embedded runtime's RPC socket. Under SPDK, SPDK's own server takes its place.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use eci_engine::rpc::RpcError;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{Instant, timeout, timeout_at};

use super::framing::{self, Frame, Framer};
use crate::seats::{self, Seat};
use crate::target::Target;

const MAX_CONNECTIONS: usize = 64;
/// The time that a client has to finish a request that it has begun, or to take a response.
const PATIENCE: Duration = Duration::from_secs(10);

/// A listening socket, whose file goes when it does.
pub struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    /// Replaces the socket at `path`, which the caller has found to be stale.
    pub fn bind(path: &Path) -> io::Result<Self> {
        crate::state::remove(path)?;
        let server = Self {
            listener: UnixListener::bind(path)?,
            path: path.into(),
        };
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        Ok(server)
    }

    pub async fn serve(self, target: Rc<Target>) {
        let accept = async || Ok(self.listener.accept().await?.0);
        seats::serve(MAX_CONNECTIONS, accept, |stream, seat| {
            converse(stream, seat, target.clone())
        })
        .await;
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // A socket that is left behind is replaced at the next start.
        let _ = fs::remove_file(&self.path);
    }
}

/// Answers one client's requests in order. A call runs to its end even if the client leaves.
async fn converse(mut stream: UnixStream, seat: Rc<Seat>, target: Rc<Target>) -> io::Result<()> {
    let mut framer = Framer::default();
    while let Some(frame) = seat.wait(receive(&mut stream, &mut framer)).await? {
        let is_last = matches!(frame, Frame::Broken(_));
        let (id, outcome) = match frame {
            Frame::Request { id, method, params } => (id, target.answer(&method, params).await),
            Frame::Invalid { id } => (
                id,
                Err(RpcError::new(RpcError::INVALID_REQUEST, "Invalid request")),
            ),
            Frame::Broken(reason) => (
                Value::Null,
                Err(RpcError::new(RpcError::PARSE_ERROR, reason)),
            ),
        };
        if let Some(line) = framing::response(&id, outcome) {
            seat.wait(async { timeout(PATIENCE, stream.write_all(line.as_bytes())).await? })
                .await?;
        }
        if is_last {
            break;
        }
        // Requests that are already in the buffer would otherwise run with no turn for others.
        tokio::task::coop::consume_budget().await;
    }
    Ok(())
}

/// The next frame, or `None` when the client has closed its side between requests.
async fn receive(stream: &mut UnixStream, framer: &mut Framer) -> io::Result<Option<Frame>> {
    let mut buffer = [0; 4096];
    let mut deadline = None;
    loop {
        if let Some(frame) = framer.next_frame() {
            return Ok(Some(frame));
        }
        let read_bytes = if framer.is_partway() {
            let deadline = *deadline.get_or_insert_with(|| Instant::now() + PATIENCE);
            match timeout_at(deadline, stream.read(&mut buffer)).await {
                Ok(read_bytes) => read_bytes?,
                Err(_) => {
                    return Ok(Some(Frame::Broken(
                        "Parse error: the request was not finished within 10 s",
                    )));
                }
            }
        } else {
            stream.read(&mut buffer).await?
        };
        if read_bytes == 0 {
            return Ok(framer
                .is_partway()
                .then_some(Frame::Broken("Parse error: the request is incomplete")));
        }
        framer.push(&buffer[..read_bytes]);
    }
}
