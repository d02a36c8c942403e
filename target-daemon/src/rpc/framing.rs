//! Requests out of a byte stream, and responses into one.
//!
//! As in SPDK, a request is one JSON value with no delimiter, batches are refused, and a
//! connection ends at its first syntax error, since there is no telling where the next request starts.

use eci_engine::rpc::RpcError;
use serde_json::{Deserializer, Value, json};

/// The longest request, which is SPDK's limit too.
pub const MAX_REQUEST_BYTES: usize = 32 << 10;

#[derive(Debug, PartialEq)]
pub enum Frame {
    Request {
        id: Value,
        method: String,
        params: Value,
    },
    /// JSON that is not a request. The connection goes on.
    Invalid { id: Value },
    /// The stream is beyond repair, for this reason.
    Broken(&'static str),
}

/// Holds what a client has sent of its next request.
#[derive(Default)]
pub struct Framer {
    pending: Vec<u8>,
}

impl Framer {
    /// Takes more of the stream. Call [`Framer::next_frame`] until it has no more before the next push.
    pub fn push(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
    }

    /// Whether part of a request has come.
    pub fn is_partway(&self) -> bool {
        !self.pending.is_empty()
    }

    pub fn next_frame(&mut self) -> Option<Frame> {
        self.pending
            .drain(..self.pending.len() - self.pending.trim_ascii_start().len());
        let window = &self.pending[..self.pending.len().min(MAX_REQUEST_BYTES)];
        let mut values = Deserializer::from_slice(window).into_iter::<Value>();
        match values.next()? {
            Ok(value) => {
                let used_bytes = values.byte_offset();
                self.pending.drain(..used_bytes);
                Some(judge(value))
            }
            Err(error) if !error.is_eof() => Some(Frame::Broken("Parse error")),
            Err(_) if window.len() == MAX_REQUEST_BYTES => {
                Some(Frame::Broken("Parse error: a request is at most 32 KiB"))
            }
            Err(_) => None,
        }
    }
}

fn judge(value: Value) -> Frame {
    let Value::Object(mut fields) = value else {
        return Frame::Invalid { id: Value::Null };
    };
    let [version, method, params, id] =
        ["jsonrpc", "method", "params", "id"].map(|key| fields.remove(key));
    let id = id.unwrap_or_default();
    let is_sound = fields.is_empty() && version.is_none_or(|version| version == "2.0");
    match (method, params.unwrap_or_default()) {
        _ if !is_sound || !(id.is_string() || id.is_number() || id.is_null()) => {
            Frame::Invalid { id: Value::Null }
        }
        (
            Some(Value::String(method)),
            params @ (Value::Null | Value::Array(_) | Value::Object(_)),
        ) => Frame::Request { id, method, params },
        _ => Frame::Invalid { id },
    }
}

/// One line. A request without an id is answered only if it fails.
pub fn response(id: &Value, outcome: Result<Value, RpcError>) -> Option<String> {
    let (member, value) = match outcome {
        Ok(_) if id.is_null() => return None,
        Ok(result) => ("result", result),
        Err(error) => (
            "error",
            json!({"code": error.code, "message": error.message}),
        ),
    };
    Some(format!(
        "{{\"jsonrpc\":\"2.0\",\"id\":{id},\"{member}\":{value}}}\n"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Feeds `stream` in random pieces, up to the first break.
    fn frames(stream: &[u8], rng: &mut fastrand::Rng, max_piece_bytes: usize) -> Vec<Frame> {
        let (mut framer, mut frames, mut rest) = (Framer::default(), Vec::new(), stream);
        while !rest.is_empty() {
            let (piece, later) = rest.split_at(rng.usize(1..=max_piece_bytes).min(rest.len()));
            rest = later;
            framer.push(piece);
            while let Some(frame) = framer.next_frame() {
                frames.push(frame);
                if matches!(frames.last(), Some(Frame::Broken(_))) {
                    return frames;
                }
            }
            assert!(framer.pending.len() < MAX_REQUEST_BYTES);
        }
        frames
    }

    fn whole(stream: &str) -> Vec<Frame> {
        frames(stream.as_bytes(), &mut fastrand::Rng::with_seed(0), 4096)
    }

    fn random_value(rng: &mut fastrand::Rng, depth: u32) -> Value {
        let text = |rng: &mut fastrand::Rng| -> String {
            (0..rng.usize(..6))
                .map(|_| {
                    rng.choice(['a', '"', '\\', '}', '\n', '\u{1}', 'é', '😀'])
                        .unwrap()
                })
                .collect()
        };
        match rng.u8(..if depth == 0 { 5 } else { 7 }) {
            0 => Value::Null,
            1 => rng.bool().into(),
            2 => rng.i64(..).into(),
            3 => (f64::from(rng.i16(..)) / 8.0).into(),
            4 => text(rng).into(),
            5 => (0..rng.usize(..4))
                .map(|_| random_value(rng, depth - 1))
                .collect(),
            _ => (0..rng.usize(..4))
                .map(|_| (text(rng), random_value(rng, depth - 1)))
                .collect(),
        }
    }

    fn random_requests(rng: &mut fastrand::Rng) -> (Vec<u8>, Vec<Frame>) {
        let (mut stream, mut expected) = (Vec::new(), Vec::new());
        for id in 0..rng.u32(1..5) {
            let params = json!({"x": random_value(rng, 3)});
            let request = json!({"jsonrpc": "2.0", "id": id, "method": "m", "params": params});
            let text = if rng.bool() {
                format!("{request}")
            } else {
                format!(" {request:#}\r\n")
            };
            stream.extend(text.bytes());
            expected.push(Frame::Request {
                id: id.into(),
                method: "m".into(),
                params,
            });
        }
        (stream, expected)
    }

    #[test]
    fn requests_come_out_whole_however_the_stream_is_cut() {
        for seed in 0..2000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (stream, expected) = random_requests(&mut rng);
            let max_piece_bytes = rng.usize(1..100);
            assert_eq!(
                frames(&stream, &mut rng, max_piece_bytes),
                expected,
                "seed {seed}"
            );
        }
    }

    #[test]
    fn damage_spares_the_requests_before_it_and_is_answered_in_json() {
        for seed in 0..10_000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut stream, expected) = random_requests(&mut rng);
            let (mut damaged, _) = random_requests(&mut rng);
            for _ in 0..rng.usize(1..6) {
                let at = rng.usize(..damaged.len());
                match rng.u8(..3) {
                    0 => damaged[at] = rng.u8(..),
                    1 => damaged.insert(at, *rng.choice(b"{}[]\",:\\e-0").unwrap()),
                    _ => drop(damaged.remove(at)),
                }
            }
            stream.extend(damaged);
            let found = frames(&stream, &mut rng, 300);
            assert_eq!(found[..expected.len()], expected, "seed {seed}");
            for frame in found {
                if let Frame::Request { id, method, .. } = frame {
                    let line = response(&id, Err(RpcError::new(-1, method.clone()))).unwrap();
                    let parsed: Value = serde_json::from_str(&line).unwrap();
                    assert_eq!(parsed["error"]["message"], method, "seed {seed}");
                }
            }
        }
    }

    #[test]
    fn json_that_is_no_request_is_invalid() {
        for text in [
            r#"[{"method": "m", "id": 1}]"#,
            r#""m""#,
            r#"{"jsonrpc": "1.0", "method": "m", "id": 1}"#,
            r#"{"method": "m", "id": {}}"#,
            r#"{"method": "m", "id": 1, "extra": 1}"#,
        ] {
            assert_eq!(whole(text), [Frame::Invalid { id: Value::Null }], "{text}");
        }
        assert_eq!(
            whole(r#"{"method": "m", "params": 3, "id": 7}"#),
            [Frame::Invalid { id: 7.into() }]
        );
    }

    #[test]
    fn size_and_depth_are_bounded() {
        let request =
            |len_bytes: usize| format!(r#"{{"method":"{}"}}"#, "m".repeat(len_bytes - 13));
        assert!(matches!(
            whole(&request(MAX_REQUEST_BYTES))[..],
            [Frame::Request { .. }]
        ));
        assert!(matches!(
            whole(&request(MAX_REQUEST_BYTES + 1))[..],
            [Frame::Broken(_)]
        ));
        assert_eq!(whole(&"[".repeat(1000)), [Frame::Broken("Parse error")]);
        assert_eq!(whole(&" ".repeat(1 << 20)), []);
    }
}
