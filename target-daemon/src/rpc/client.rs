//! The blocking client behind the commands that talk to a running target.

use std::io::{self, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use eci_engine::rpc::RpcError;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::status::Status;

/// Where a target's socket is when it runs from this directory, with no configuration, or as the
/// system's service.
const USUAL_SOCKETS: [&str; 3] = ["eci.sock", "eci-data/eci.sock", "/run/eci-target/eci.sock"];
const SOCKET_VARIABLE: &str = "ECI_RPC_SOCKET";
const STATUS_TIMEOUT: Duration = Duration::from_secs(30);

/// The option by which a command finds its target.
#[derive(Clone, Debug, clap::Args)]
pub struct SocketArgs {
    /// The target's RPC socket [default: $ECI_RPC_SOCKET, ./eci.sock, ./eci-data/eci.sock or /run/eci-target/eci.sock]
    #[arg(short, long)]
    socket: Option<PathBuf>,
}

impl SocketArgs {
    pub fn client(&self) -> Result<Client, Failure> {
        let named = self
            .socket
            .clone()
            .or_else(|| std::env::var_os(SOCKET_VARIABLE).map(PathBuf::from));
        let usual = USUAL_SOCKETS.map(PathBuf::from);
        let live = || usual.iter().find(|path| UnixStream::connect(path).is_ok());
        // Failing that, one that is stale or forbidden gives the most useful error.
        let present = || usual.iter().find(|path| path.try_exists().unwrap_or(true));
        let socket = named.or_else(|| live().or_else(present).cloned()).ok_or_else(|| {
            Failure::other(format!(
                "no target's socket is at {}. Start one with `eci-target run`, or name its rpc_socket with -s",
                USUAL_SOCKETS.join(" or ")
            ))
        })?;
        Ok(Client { socket })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("cannot reach a target at {socket}: {cause}. {}", advice(cause))]
    Unreachable { socket: PathBuf, cause: io::Error },
    #[error("the target at {socket} gave no answer: {cause}")]
    Silent { socket: PathBuf, cause: String },
    #[error("{} (code {})", .0.message, .0.code)]
    Refused(RpcError),
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::PermissionDenied => "Only the target's own user and root may connect",
        ErrorKind::ConnectionRefused => "The target that made this socket is no longer running",
        _ => "Start one with `eci-target run`, or name its rpc_socket with -s",
    }
}

#[derive(Deserialize)]
struct Response {
    #[serde(default)]
    result: Value,
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Refusal {
    code: i32,
    message: String,
}

/// Makes each call on a new connection, so that it outlasts a restart of the target.
pub struct Client {
    socket: PathBuf,
}

impl Client {
    pub fn new(socket: &Path) -> Self {
        Self {
            socket: socket.into(),
        }
    }

    /// Waits as long as the call takes: a drain may take hours.
    pub fn call(&self, method: &str, params: Value) -> Result<Value, CallError> {
        self.call_within(method, params, None)
    }

    pub fn status(&self) -> Result<Status, CallError> {
        let result = self.call_within("eci_get_status", Value::Null, Some(STATUS_TIMEOUT))?;
        serde_json::from_value(result).map_err(|error| self.silent(error))
    }

    fn call_within(
        &self,
        method: &str,
        params: Value,
        timeout: Option<Duration>,
    ) -> Result<Value, CallError> {
        let mut stream =
            UnixStream::connect(&self.socket).map_err(|cause| CallError::Unreachable {
                socket: self.socket.clone(),
                cause,
            })?;
        let mut request = json!({"jsonrpc": "2.0", "id": 1, "method": method});
        if !params.is_null() {
            request["params"] = params;
        }
        stream
            .set_read_timeout(timeout)
            .map_err(|error| self.silent(error))?;
        // A server that hangs up on a request has said why first, so read even after an error.
        let _ = stream.write_all(request.to_string().as_bytes());
        let response = Response::deserialize(&mut serde_json::Deserializer::from_reader(
            BufReader::new(stream),
        ));
        match response {
            Ok(Response {
                error: Some(error), ..
            }) => Err(CallError::Refused(RpcError::new(error.code, error.message))),
            Ok(Response { result, .. }) => Ok(result),
            Err(error) if error.is_eof() => Err(self.silent("it closed the connection")),
            Err(error) if error.io_error_kind() == Some(ErrorKind::WouldBlock) => {
                Err(self.silent("timed out"))
            }
            Err(error) => Err(self.silent(error)),
        }
    }

    fn silent(&self, cause: impl ToString) -> CallError {
        CallError::Silent {
            socket: self.socket.clone(),
            cause: cause.to_string(),
        }
    }
}
