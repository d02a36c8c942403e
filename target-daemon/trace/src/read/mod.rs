//! Streaming readers for block traces.
//!
//! `source` undoes compression and encodings, `lines` cuts the text up, `detect` picks a format
//! from the first lines, and that format's parser turns each line into a `Line`. [`Reader`] then
//! applies what all formats share: one device, sane sizes, and a count of all that is left out.

mod blkparse;
mod columns;
mod csv;
mod detect;
mod disksim;
mod fields;
mod fio;
mod lines;
mod number;
mod options;
mod source;
mod units;

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::path::Path;

use eci_engine::units::format_size;
use indicatif::ProgressBar;

use self::lines::Lines;
pub use self::options::{Event, Format, Options, TimeUnit};
use crate::Request;

/// Far above what any device takes at once. The models visit each block of a request.
pub const REQUEST_MAX_BYTES: u64 = 256 << 20;

/// A clock that jumps by more than a year was misread by the tracer.
const WILD_JUMP_NS: u64 = 365 * 86_400 * 1_000_000_000;

/// How far to read on for the names of further devices, and how many to list.
const DEVICE_SEARCH_LINES: usize = 100_000;
const DEVICES_LISTED_MAX: usize = 20;

/// Why a trace cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("{file}{}: {cause}", line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct Error {
    pub file: String,
    pub line: Option<u64>,
    pub cause: String,
}

/// A cause, and the line that it is about.
type Fault = (Option<u64>, String);

/// What a line of a trace says.
enum Line {
    /// Its device is in the buffer that the parser was given.
    Transfer {
        time_ns: Option<u64>,
        offset_bytes: u64,
        len_bytes: u64,
        is_write: bool,
    },
    /// A request that moves no data, by the name of its kind.
    LeftOut(&'static str),
    /// No request, but a part of the format.
    Syntax,
}

const FLUSHES: &str = "flushes";
const DISCARDS: &str = "discards";
const COMMANDS: &str = "other commands";

trait Parser {
    /// Parses a line that is not blank, and appends its device's name to `device`.
    fn parse(&mut self, line: &[u8], device: &mut Vec<u8>) -> Result<Line, String>;
}

/// The reads and writes of one device in a trace. It ends after its first error.
pub struct Reader {
    name: String,
    format: Format,
    lines: Lines,
    parser: Box<dyn Parser>,
    /// The device that was asked for, or else the first one seen.
    device: Option<Vec<u8>>,
    device_was_chosen: bool,
    other_devices: BTreeSet<String>,
    line_device: Vec<u8>,
    /// The last time in the trace, and what it was reported as.
    clock_ns: Option<(u64, u64)>,
    wild_times: u64,
    requests: u64,
    left_out: BTreeMap<&'static str, u64>,
    notes: Vec<String>,
    ended: bool,
}

impl Reader {
    /// Opens a file, or standard input for `-`. `progress` counts the bytes that are read.
    pub fn open(path: &Path, options: &Options, progress: &ProgressBar) -> Result<Self, Error> {
        let (name, input): (_, Box<dyn Read>) = if path == Path::new("-") {
            ("standard input".to_owned(), Box::new(std::io::stdin()))
        } else {
            let name = crate::text::printable(&path.to_string_lossy());
            match std::fs::File::open(path) {
                Ok(file) => (name, Box::new(file)),
                Err(error) => return Err(located(&name, (None, error.to_string()))),
            }
        };
        Self::new(name, progress.wrap_read(input), options)
    }

    /// `name` is what errors call the input.
    pub fn new(name: String, input: impl Read + 'static, options: &Options) -> Result<Self, Error> {
        let text =
            source::decode(Box::new(input)).map_err(|cause| located(&name, (None, cause)))?;
        let (mut lines, mut notes) = (Lines::new(text), Vec::new());
        let (format, parser) = detect::detect(&mut lines, options, &mut notes)
            .map_err(|fault| located(&name, fault))?;
        Ok(Self {
            name,
            format,
            lines,
            parser,
            device: options.device.clone().map(String::into_bytes),
            device_was_chosen: options.device.is_some(),
            other_devices: BTreeSet::new(),
            line_device: Vec::new(),
            clock_ns: None,
            wild_times: 0,
            requests: 0,
            left_out: BTreeMap::new(),
            notes,
            ended: false,
        })
    }

    pub fn format(&self) -> Format {
        self.format
    }

    /// An error about the request that was read last.
    pub fn error_here(&self, cause: String) -> Error {
        located(&self.name, (Some(self.lines.number()), cause))
    }

    /// What the user should know about how the trace has been read so far.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = self.notes.clone();
        if !self.left_out.is_empty() {
            let counts: Vec<_> = self
                .left_out
                .iter()
                .map(|(kind, count)| format!("{kind}: {count}"))
                .collect();
            notes.push(format!("left out {}", counts.join(", ")));
        }
        if self.wild_times > 0 {
            notes.push(format!(
                "jumps of the clock by over a year, taken as no time at all: {}",
                self.wild_times
            ));
        }
        notes
            .into_iter()
            .map(|note| format!("{}: {note}", self.name))
            .collect()
    }

    fn read(&mut self) -> Result<Option<Request>, Fault> {
        while let Some(line) = self.parse_next()? {
            let kind = match line {
                Line::Syntax => continue,
                _ if !self.is_wanted_device()? => "requests to other devices",
                Line::LeftOut(kind) => kind,
                Line::Transfer { len_bytes: 0, .. } => "requests of no length",
                Line::Transfer {
                    time_ns,
                    offset_bytes,
                    len_bytes,
                    is_write,
                } => {
                    check_extent(offset_bytes, len_bytes)
                        .map_err(|cause| (Some(self.lines.number()), cause))?;
                    self.requests += 1;
                    return Ok(Some(Request {
                        time_ns: time_ns.map(|time_ns| self.steady(time_ns)),
                        offset_bytes,
                        len_bytes: len_bytes as u32,
                        is_write,
                    }));
                }
            };
            *self.left_out.entry(kind).or_default() += 1;
        }
        match &self.device {
            _ if self.requests > 0 => Ok(None),
            Some(device) if !self.other_devices.is_empty() => {
                let (device, others) = (number::quote(device), self.list_other_devices());
                Err((
                    None,
                    format!("it has no reads or writes of device {device}, only of {others}"),
                ))
            }
            _ => Err((None, "it has no reads or writes".to_owned())),
        }
    }

    #[inline]
    fn parse_next(&mut self) -> Result<Option<Line>, Fault> {
        let Some((number, text)) = self.lines.next()? else {
            return Ok(None);
        };
        self.line_device.clear();
        if lines::is_comment(text) {
            *self.left_out.entry("comment lines").or_default() += 1;
            return Ok(Some(Line::Syntax));
        }
        let parsed = self.parser.parse(text, &mut self.line_device);
        parsed.map(Some).map_err(|cause| (Some(number), cause))
    }

    #[inline]
    fn is_wanted_device(&mut self) -> Result<bool, Fault> {
        let device = self.device.get_or_insert_with(|| self.line_device.clone());
        if device.eq_ignore_ascii_case(&self.line_device) {
            return Ok(true);
        } else if !self.device_was_chosen {
            return Err(self.explain_mixed_devices());
        } else if self.line_device.is_empty() {
            return Err((
                Some(self.lines.number()),
                "a device was asked for, but this line names none".into(),
            ));
        }
        // They are only listed if the wanted one never comes.
        if self.requests == 0 {
            self.remember_device();
        }
        Ok(false)
    }

    fn remember_device(&mut self) {
        if self.other_devices.len() < DEVICES_LISTED_MAX {
            self.other_devices.insert(number::quote(&self.line_device));
        }
    }

    fn list_other_devices(&self) -> String {
        let more = if self.other_devices.len() >= DEVICES_LISTED_MAX {
            " and perhaps more"
        } else {
            ""
        };
        Vec::from_iter(self.other_devices.iter().cloned()).join(", ") + more
    }

    #[cold]
    fn explain_mixed_devices(&mut self) -> Fault {
        let line = self.lines.number();
        self.other_devices
            .extend(self.device.as_deref().map(number::quote));
        self.remember_device();
        for _ in 0..DEVICE_SEARCH_LINES {
            match self.parse_next() {
                Ok(Some(Line::Transfer { .. })) => self.remember_device(),
                Ok(Some(_)) => {}
                Ok(None) | Err(_) => break,
            }
        }
        let devices = self.list_other_devices();
        (
            Some(line),
            format!("the trace mixes devices: {devices}; pick one with --device NAME or FILE@NAME"),
        )
    }

    /// Follows the trace's clock, except through wild jumps.
    #[inline]
    fn steady(&mut self, time_ns: u64) -> u64 {
        let reported_ns = match self.clock_ns {
            None => time_ns,
            Some((last_ns, reported_ns)) if time_ns.abs_diff(last_ns) > WILD_JUMP_NS => {
                self.wild_times += 1;
                reported_ns
            }
            Some((last_ns, reported_ns)) => {
                reported_ns.saturating_add_signed(time_ns.wrapping_sub(last_ns) as i64)
            }
        };
        self.clock_ns = Some((time_ns, reported_ns));
        reported_ns
    }
}

impl Iterator for Reader {
    type Item = Result<Request, Error>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let next = self.read();
        self.ended = !matches!(next, Ok(Some(_)));
        next.map_err(|fault| located(&self.name, fault)).transpose()
    }
}

fn located(name: &str, (line, cause): Fault) -> Error {
    Error {
        file: name.to_owned(),
        line,
        cause,
    }
}

#[inline]
fn check_extent(offset_bytes: u64, len_bytes: u64) -> Result<(), String> {
    if len_bytes > REQUEST_MAX_BYTES {
        let (len, max) = (format_size(len_bytes), format_size(REQUEST_MAX_BYTES));
        Err(format!(
            "a request of {len} is more than the {max} that one may have; are the columns and units right?"
        ))
    } else if offset_bytes > i64::MAX as u64 - len_bytes {
        Err(format!(
            "offset {offset_bytes} is beyond any disk; are the columns and units right?"
        ))
    } else {
        Ok(())
    }
}
