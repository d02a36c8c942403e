//! Cuts a line of CSV into fields.

use std::ops::Range;

/// A space stands for any run of blanks.
pub const DELIMITERS: [u8; 5] = *b",;\t| ";

/// The places of a line's fields, without quotes or padding. It is reused from line to line.
#[derive(Default)]
pub struct Fields(Vec<Range<usize>>);

impl Fields {
    /// False if a quote is never closed.
    #[inline]
    pub fn split(&mut self, line: &[u8], delimiter: u8) -> bool {
        self.0.clear();
        let is_blank = |byte: u8| byte == b' ' || (byte == b'\t' && delimiter != b'\t');
        let mut at = 0;
        loop {
            while line.get(at).is_some_and(|&byte| is_blank(byte)) {
                at += 1;
            }
            let (start, mut quoted) = (at, None);
            if line.get(at) == Some(&b'"') {
                let Some(end) = closing_quote(line, at + 1) else {
                    return false;
                };
                (quoted, at) = (Some(at + 1..end), end + 1);
            }
            let rest = &line[at..];
            let len = match delimiter {
                b' ' => rest.iter().position(|&byte| is_blank(byte)),
                _ => rest.iter().position(|&byte| byte == delimiter),
            };
            let end = len.map_or(line.len(), |len| at + len);
            // Text after the closing quote makes the quotes part of the field, and so an error.
            let field = quoted
                .filter(|_| line[at..end].trim_ascii().is_empty())
                .unwrap_or(start..end);
            let field = field.end - line[field.clone()].trim_ascii_start().len()..field.end;
            self.0
                .push(field.start..field.start + line[field].trim_ascii_end().len());
            if len.is_none() {
                return true;
            }
            at = end + 1;
        }
    }

    /// How many there are, with empty ones at the end.
    #[inline]
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// How many there are, without empty ones at the end.
    #[inline]
    pub fn filled(&self) -> usize {
        self.0
            .iter()
            .rposition(|field| !field.is_empty())
            .map_or(0, |last| last + 1)
    }

    /// Empty if there is no such field.
    #[inline]
    pub fn get<'a>(&self, line: &'a [u8], index: usize) -> &'a [u8] {
        self.0.get(index).map_or(&[], |field| &line[field.clone()])
    }
}

fn closing_quote(line: &[u8], mut at: usize) -> Option<usize> {
    loop {
        at += memchr::memchr(b'"', &line[at..])?;
        // Two quotes stand for one.
        if line.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 2;
    }
}
