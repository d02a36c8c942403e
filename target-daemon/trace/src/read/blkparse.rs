//! blkparse's default output: `major,minor cpu sequence time pid event rwbs sector + sectors [name]`.
//!
//! A request shows once for each stage that it passes, so only one kind of event is counted.

use eci_engine::host::SECTOR_BYTES;

use super::lines::{Numbered, words};
use super::number::{self, digits, quote};
use super::options::{Event, Options, TimeUnit};
use super::{COMMANDS, DISCARDS, FLUSHES, Line, Parser};

/// From the earliest stage, which is nearest to what a guest would send, to the latest.
const EVENTS: [Event; 3] = [Event::Q, Event::D, Event::C];

/// How the lines of blkparse's own statistics and messages start.
const SUMMARY_WORDS: [&str; 13] = [
    "CPU",
    "Total",
    "Read",
    "Write",
    "PC ",
    "IO ",
    "Allocation",
    "Dispatch",
    "Completion",
    "Throughput",
    "Events",
    "Skips",
    "Input file",
];

pub struct Blkparse {
    event: Event,
    /// The sample had no Q events, so we went by later ones.
    assumes_no_q: bool,
}

fn is_device(word: &[u8]) -> bool {
    let mut parts = word.split(|&byte| byte == b',');
    let mut number = || parts.next().map(|part| digits(part).is_some());
    [number(), number(), number()] == [Some(true), Some(true), None]
}

fn is_event(word: &[u8], event: Event) -> bool {
    word.eq_ignore_ascii_case(&[event as u8])
}

impl Blkparse {
    pub fn recognizes(line: &[u8]) -> bool {
        let ([device, cpu, _, _, _, event], count) = words(line);
        count >= 7 && is_device(device) && digits(cpu).is_some() && event[0].is_ascii_alphabetic()
    }

    pub fn new(sample: &[Numbered], options: &Options, notes: &mut Vec<String>) -> Self {
        let occurs = |event: &Event| {
            sample
                .iter()
                .any(|(_, line)| is_event(words::<6>(line).0[5], *event))
        };
        let event = (options.event.or_else(|| EVENTS.into_iter().find(occurs))).unwrap_or(Event::Q);
        let assumes_no_q = options.event.is_none() && event != Event::Q;
        if assumes_no_q {
            notes.push(format!(
                "it has no Q events, so its {event:?} events count as the requests"
            ));
        }
        Self {
            event,
            assumes_no_q,
        }
    }
}

impl Parser for Blkparse {
    fn parse(&mut self, line: &[u8], device: &mut Vec<u8>) -> Result<Line, String> {
        let ([name, _, _, time, _, event, rwbs, sector, plus, sectors], count) = words(line);
        let malformed = || {
            Err(format!(
                "{} is no blkparse event, or is cut short",
                quote(line)
            ))
        };
        if !is_device(name) {
            let starts = |word: &&str| {
                line.get(..word.len())
                    .is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()))
            };
            // With -s, each process has a section that starts "name (pid)".
            let is_heading = count <= 4 && line.trim_ascii_end().ends_with(b")");
            return if is_heading || SUMMARY_WORDS.iter().any(starts) {
                Ok(Line::Syntax)
            } else {
                malformed()
            };
        } else if count < 7 || !event[0].is_ascii_alphabetic() {
            return malformed();
        } else if self.assumes_no_q && is_event(event, Event::Q) {
            return Err(
                "the first Q event comes this late; say which events count, with --event q or d"
                    .into(),
            );
        } else if !is_event(event, self.event) {
            return Ok(Line::Syntax);
        }
        device.extend(name);
        let has = |letter: u8| rwbs.iter().any(|flag| flag.eq_ignore_ascii_case(&letter));
        let is_bracketed = |word: &[u8]| matches!(word, [b'[' | b'(', ..]);
        if has(b'D') || has(b'E') {
            Ok(Line::LeftOut(DISCARDS))
        } else if is_bracketed(sector) || is_bracketed(plus) || has(b'N') {
            Ok(Line::LeftOut(if has(b'F') { FLUSHES } else { COMMANDS }))
        } else if plus != b"+" || count < 11 {
            malformed()
        } else if has(b'R') == has(b'W') {
            Err(format!(
                "the operation {} is neither a read nor a write",
                quote(rwbs)
            ))
        } else {
            Ok(Line::Transfer {
                time_ns: Some(number::time_ns(time, TimeUnit::S)?),
                offset_bytes: number::bytes("sector", sector, SECTOR_BYTES)?,
                len_bytes: number::bytes("number of sectors", sectors, SECTOR_BYTES)?,
                is_write: has(b'W'),
            })
        }
    }
}
