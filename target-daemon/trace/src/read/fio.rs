//! fio's iolog: `file action [offset length]`, and in version 3 a time before that.

use super::lines::{Numbered, words};
use super::number::{self, quote};
use super::options::TimeUnit;
use super::{DISCARDS, FLUSHES, Line, Parser};

pub struct Fio {
    has_times: bool,
    /// The sum of the `wait` lines so far, in a version 2 log that has some.
    waited_ns: Option<u64>,
}

/// The version that a header line gives.
fn version(line: &[u8]) -> Option<&[u8]> {
    let ([fio, word, version, iolog], 4) = words(line) else {
        return None;
    };
    let is = |text: &[u8], expected: &str| text.eq_ignore_ascii_case(expected.as_bytes());
    (is(fio, "fio") && is(word, "version") && is(iolog, "iolog")).then_some(version)
}

impl Fio {
    pub fn recognizes(line: &[u8]) -> bool {
        version(line).is_some()
    }

    pub fn new(sample: &[Numbered]) -> Self {
        let waits = |(_, line): &Numbered| words::<2>(line).0[1].eq_ignore_ascii_case(b"wait");
        Self {
            has_times: false,
            waited_ns: sample.iter().any(waits).then_some(0),
        }
    }
}

impl Parser for Fio {
    fn parse(&mut self, line: &[u8], device: &mut Vec<u8>) -> Result<Line, String> {
        // Each run that fio appends to a log starts with a header of its own.
        if let Some(version) = line[0]
            .eq_ignore_ascii_case(&b'f')
            .then(|| version(line))
            .flatten()
        {
            self.has_times = match version {
                b"2" => false,
                b"3" => true,
                other => {
                    return Err(format!(
                        "iolog version {} is not known; 2 and 3 are",
                        quote(other)
                    ));
                }
            };
            return Ok(Line::Syntax);
        }
        let (words, count) = words::<5>(line);
        let (time_ns, fields) = match self.has_times {
            true => (
                Some(number::time_ns(words[0], TimeUnit::Us)?),
                &words[1..count.min(5)],
            ),
            false => (self.waited_ns, &words[..count.min(5)]),
        };
        let is = |action: &[u8], names: &[&str]| {
            names
                .iter()
                .any(|name| action.eq_ignore_ascii_case(name.as_bytes()))
        };
        match *fields {
            [_, action] if is(action, &["add", "open", "close"]) => Ok(Line::Syntax),
            [_, action, pause, ..] if is(action, &["wait"]) => {
                let pause_ns = number::time_ns(pause, TimeUnit::Us)?;
                self.waited_ns = self
                    .waited_ns
                    .map(|waited_ns| waited_ns.saturating_add(pause_ns));
                Ok(Line::Syntax)
            }
            [file, action, offset, len] if count <= 5 => {
                device.extend(file);
                if is(action, &["read", "write"]) {
                    Ok(Line::Transfer {
                        time_ns,
                        offset_bytes: number::bytes("offset", offset, 1)?,
                        len_bytes: number::bytes("length", len, 1)?,
                        is_write: is(action, &["write"]),
                    })
                } else if is(action, &["sync", "datasync", "sync_file_range"]) {
                    Ok(Line::LeftOut(FLUSHES))
                } else if is(action, &["trim"]) {
                    Ok(Line::LeftOut(DISCARDS))
                } else {
                    Err(format!("the action {} is not known", quote(action)))
                }
            }
            _ => Err(format!(
                "{} is neither `file add|open|close` nor `file action offset length`",
                quote(line)
            )),
        }
    }
}
