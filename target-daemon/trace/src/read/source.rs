//! Turns a file as it was saved into UTF-8 text.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

type Input = Box<dyn Read>;

/// Enough to reach a tar archive's magic.
const HEAD_BYTES: u64 = 512;

/// Files that hold a trace in a form that we do not read: offset, magic, and what to do.
const FOREIGN: &[(usize, &[u8], &str)] = &[
    (
        0,
        b"\x28\xb5\x2f\xfd",
        "it is compressed with zstd; pipe it in: zstd -dc FILE | eci-target ... -",
    ),
    (
        0,
        b"\xfd7zXZ\0",
        "it is compressed with xz; pipe it in: xz -dc FILE | eci-target ... -",
    ),
    (
        0,
        b"BZh",
        "it is compressed with bzip2; pipe it in: bzip2 -dc FILE | eci-target ... -",
    ),
    (0, b"\x1f\x8b", "it is compressed twice; unpack it once"),
    (
        0,
        b"PK\x03\x04",
        "it is a zip archive or a spreadsheet; unpack it, or save it as CSV",
    ),
    (257, b"ustar", "it is a tar archive; unpack it"),
    (
        1,
        b"\x74\x61\x65",
        "it is blktrace's binary output; pipe it in: blkparse -i FILE | eci-target ... -",
    ),
    (0, b"\xff\xfe\0\0", "it is UTF-32; save it as UTF-8"),
    (0, b"\0\0\xfe\xff", "it is UTF-32; save it as UTF-8"),
];

pub fn decode(input: Input) -> Result<Input, String> {
    let (mut head, mut input) = peek(input).map_err(|error| error.to_string())?;
    if head.starts_with(b"\x1f\x8b") {
        let unpacked = Box::new(Gzip(MultiGzDecoder::new(input)));
        (head, input) = peek(unpacked).map_err(|error| error.to_string())?;
    }
    let is_binary = head.iter().any(|byte| !(b'\t'..=b'~').contains(byte));
    let matches = |at: usize, magic| head.get(at..).is_some_and(|rest| rest.starts_with(magic));
    if let Some((_, _, advice)) = FOREIGN
        .iter()
        .find(|(at, magic, _)| is_binary && matches(*at, magic))
    {
        return Err((*advice).to_owned());
    }
    // Without a byte-order mark, UTF-16 shows in the zero halves of its first letters.
    let encoding = match head[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => UTF_16BE,
        _ if head.contains(&0) => {
            return Err("it is a binary file, and traces are read as text".into());
        }
        _ => return Ok(input),
    };
    Ok(Box::new(
        DecodeReaderBytesBuilder::new()
            .encoding(Some(encoding))
            .build(input),
    ))
}

/// The first bytes, and the input as it was.
fn peek(mut input: Input) -> io::Result<(Vec<u8>, Input)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}

/// Says in its errors that they are about gzip.
struct Gzip(MultiGzDecoder<Input>);

impl Read for Gzip {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0
            .read(buffer)
            .map_err(|error| match error.raw_os_error() {
                Some(_) => error,
                None => {
                    io::Error::other(format!("the gzip data is damaged or cut short ({error})"))
                }
            })
    }
}
