//! Cuts text into lines of bounded length, whichever way they end.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read};
use std::ops::Range;

use super::Fault;

const LINE_MAX_BYTES: usize = 16 << 10;
const BUFFER_BYTES: usize = 128 << 10;

/// How much is looked at to tell the format and the units.
const SAMPLE_LINES: usize = 2000;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A line's number, from 1, and its text.
pub type Numbered = (u64, Vec<u8>);

/// The lines that are not blank, without their indentation.
pub struct Lines {
    input: Box<dyn Read>,
    buffer: Box<[u8]>,
    unread: Range<usize>,
    at_end: bool,
    /// The last line ended in CR, so an LF that follows belongs to it.
    after_cr: bool,
    lines_cut: u64,
    sample: VecDeque<Numbered>,
    /// The line that was returned last. Its text is here only if it came from the sample.
    current: Numbered,
}

impl Lines {
    pub fn new(input: Box<dyn Read>) -> Self {
        Self {
            input,
            buffer: vec![0; BUFFER_BYTES].into(),
            unread: 0..0,
            at_end: false,
            after_cr: false,
            lines_cut: 0,
            sample: VecDeque::new(),
            current: (0, Vec::new()),
        }
    }

    /// The number of the line that was returned last.
    pub fn number(&self) -> u64 {
        self.current.0
    }

    /// Reads ahead. [`Self::next`] returns whatever is left in the sample before it reads on.
    pub fn sample(&mut self) -> Result<&mut VecDeque<Numbered>, Fault> {
        while self.sample.len() < SAMPLE_LINES
            && let Some(line) = self.cut()?
        {
            self.sample
                .push_back((self.lines_cut, self.buffer[line].to_vec()));
        }
        Ok(&mut self.sample)
    }

    #[inline]
    pub fn next(&mut self) -> Result<Option<(u64, &[u8])>, Fault> {
        if let Some(line) = self.sample.pop_front() {
            self.current = line;
            return Ok(Some((self.current.0, &self.current.1)));
        }
        let line = self.cut()?;
        self.current.0 = self.lines_cut;
        Ok(line.map(|line| (self.lines_cut, &self.buffer[line])))
    }

    #[inline]
    fn cut(&mut self) -> Result<Option<Range<usize>>, Fault> {
        loop {
            let (start, unread) = (self.unread.start, &self.buffer[self.unread.clone()]);
            let found = memchr::memchr2(b'\n', b'\r', unread);
            let len = found.unwrap_or(unread.len());
            if len > LINE_MAX_BYTES {
                let cause =
                    format!("the line is longer than {LINE_MAX_BYTES} bytes, which no trace's is");
                return Err((Some(self.lines_cut + 1), cause));
            } else if found.is_none() && !self.at_end {
                self.refill()?;
                continue;
            } else if unread.is_empty() {
                return Ok(None);
            }
            let ending = unread.get(len).copied();
            self.unread.start = (start + len + 1).min(self.unread.end);
            let was_after_cr = std::mem::replace(&mut self.after_cr, ending == Some(b'\r'));
            if was_after_cr && len == 0 && ending == Some(b'\n') {
                continue;
            }
            self.lines_cut += 1;
            // Files that were joined have a mark in the middle too.
            let line = &unread[..len];
            let line = line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line);
            // A spreadsheet's blank row keeps its separators, and DOS ends a file with Ctrl-Z.
            let is_filler =
                |byte: &u8| matches!(byte, b' ' | b'\t' | b',' | b';' | b'|' | b'"' | 0x1a);
            if !line.iter().all(is_filler) {
                let indent = line.iter().take_while(|&&byte| byte == b' ').count();
                return Ok(Some(start + len - line.len() + indent..start + len));
            }
        }
    }

    fn refill(&mut self) -> Result<(), Fault> {
        self.buffer.copy_within(self.unread.clone(), 0);
        self.unread = 0..self.unread.len();
        match self.input.read(&mut self.buffer[self.unread.end..]) {
            Ok(0) => self.at_end = true,
            Ok(len) => self.unread.end += len,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err((Some(self.lines_cut + 1), error.to_string())),
        }
        Ok(())
    }
}

/// A row that starts with a spreadsheet's `#N/A` or `#DIV/0!` is a bad row, not a comment.
#[inline]
pub fn is_comment(line: &[u8]) -> bool {
    const ERRORS: [&str; 7] = ["N/A", "DIV/0!", "VALUE!", "REF!", "NAME?", "NUM!", "NULL!"];
    (line.strip_prefix(b"#")).is_some_and(|rest| {
        !ERRORS
            .iter()
            .any(|error| rest.starts_with(error.as_bytes()))
    })
}

/// The first `N` words of a line, padded with empty ones, and how many it has in all.
#[inline]
pub fn words<const N: usize>(line: &[u8]) -> ([&[u8]; N], usize) {
    let (mut words, mut count) = ([&line[..0]; N], 0);
    for word in line
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty())
    {
        if let Some(place) = words.get_mut(count) {
            *place = word;
        }
        count += 1;
    }
    (words, count)
}
