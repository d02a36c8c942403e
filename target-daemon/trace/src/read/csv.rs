//! CSV: MSR's fixed columns, or any that a header names.

use super::columns::{self, Role, Unit};
use super::fields::{DELIMITERS, Fields};
use super::lines::{Numbered, is_comment};
use super::number::{self, looks_numeric, quote};
use super::options::{Options, TimeUnit};
use super::units::{Described, settle_units};
use super::{COMMANDS, DISCARDS, FLUSHES, Line, Parser};

pub struct Csv {
    delimiter: u8,
    /// The header, which comes again where files were joined.
    header: Option<Vec<u8>>,
    /// How many fields a row has.
    width: usize,
    /// With no unit, times are checked but not used.
    time: Option<(usize, Option<TimeUnit>)>,
    operation: usize,
    /// What 0 and 1 in the operation's column mean: the one that is a read.
    read_code: Option<u8>,
    /// The column has SCSI codes only, so an unknown one is a command without data.
    is_scsi: bool,
    offset: (usize, u64),
    size: (usize, u64),
    device: Vec<usize>,
    fields: Fields,
}

/// A line, read as a header with the delimiter that makes most sense of it.
struct Header {
    delimiter: u8,
    names: Vec<String>,
    roles: Vec<Option<Role>>,
}

type Need = (&'static str, fn(&Role) -> bool);
const OPERATION: Need = ("an operation (op, type, rw)", |role| {
    matches!(role, Role::Operation | Role::Flag(_))
});
const OFFSET: Need = ("an offset (offset, lba, sector)", |role| {
    matches!(role, Role::Offset(_))
});
const SIZE: Need = ("a size (size, bytes, sectors)", |role| {
    matches!(role, Role::Size(_))
});

impl Header {
    fn read(line: &[u8]) -> Option<Self> {
        let mut fields = Fields::default();
        let readings = DELIMITERS.into_iter().rev().filter_map(|delimiter| {
            // A comment's mark is no column.
            let line = line.strip_prefix(b"#").unwrap_or(line);
            fields.split(line, delimiter).then(|| {
                let names: Vec<_> = (0..fields.filled())
                    .map(|n| columns::normalize(fields.get(line, n)))
                    .collect();
                Self {
                    delimiter,
                    roles: names.iter().map(|name| columns::role(name)).collect(),
                    names,
                }
            })
        });
        // Names may have spaces in them, so spaces part them only where nothing else does.
        readings.max_by_key(|header| {
            let missing = header.missing().len();
            (missing < 2 && header.delimiter != b' ', 3 - missing)
        })
    }

    fn all(&self, wanted: fn(&Role) -> bool) -> impl Iterator<Item = (usize, Role)> {
        let roles = self.roles.iter().enumerate();
        roles.filter_map(move |(index, role)| Some((index, role.filter(wanted)?)))
    }

    fn missing(&self) -> Vec<&'static str> {
        let needs = [OPERATION, OFFSET, SIZE].into_iter();
        needs
            .filter(|(_, wanted)| self.all(*wanted).next().is_none())
            .map(|(name, _)| name)
            .collect()
    }

    /// The one column for `need`. A name that gives no unit yields to one that does.
    fn only(&self, (what, wanted): Need) -> Result<(usize, Role), String> {
        let is_vague = |role: &Role| {
            matches!(
                role,
                Role::Offset(Unit::Unknown) | Role::Size(Unit::Unknown)
            )
        };
        let mut found: Vec<_> = self.all(wanted).collect();
        if found.iter().any(|(_, role)| !is_vague(role)) {
            found.retain(|(_, role)| !is_vague(role));
        }
        match found[..] {
            [only] => Ok(only),
            _ => {
                let names: Vec<_> = found.iter().map(|(index, _)| &self.names[*index]).collect();
                Err(format!(
                    "the columns {names:?} could each be {what}; rename all but one"
                ))
            }
        }
    }

    fn has(&self, names: &[&str]) -> bool {
        names
            .iter()
            .all(|name| self.names.iter().any(|own| own == name))
    }
}

fn msr_delimiter(line: &[u8]) -> Option<u8> {
    let mut fields = Fields::default();
    DELIMITERS.into_iter().find(|&delimiter| {
        !is_comment(line)
            && fields.split(line, delimiter)
            && (6..=7).contains(&fields.filled())
            && {
                let [time, host, operation, offset, size] =
                    [0, 1, 3, 4, 5].map(|n| fields.get(line, n));
                let is_known = [&b"read"[..], b"write"]
                    .iter()
                    .any(|name| operation.eq_ignore_ascii_case(name));
                // Loosely, so that a bad value in the first row is reported as such.
                is_known
                    || ([time, offset, size].into_iter().all(looks_numeric)
                        && !looks_numeric(host)
                        && !looks_numeric(operation))
            }
    })
}

impl Csv {
    pub fn recognizes_header(line: &[u8]) -> bool {
        // A sentence may have the three words too, but it has many others.
        Header::read(line).is_some_and(|header| {
            header.missing().is_empty()
                && (header.delimiter != b' '
                    || header.roles.iter().filter(|role| role.is_none()).count() <= 1)
        })
    }

    pub fn recognizes_msr(line: &[u8]) -> bool {
        msr_delimiter(line).is_some()
    }

    /// What a line that is almost a header lacks.
    pub fn explain_header(line: &[u8]) -> Option<String> {
        let header =
            Header::read(line).filter(|header| header.roles.iter().any(Option::is_some))?;
        let missing = header.missing().join(", nor for ");
        (!missing.is_empty())
            .then(|| format!("the header has no column for {missing}; rename or add one"))
    }

    /// The sample starts with the first row.
    pub fn msr(sample: &[Numbered], options: &Options) -> Result<Self, String> {
        let (first, mut fields) = (&sample[0].1, Fields::default());
        let delimiter = msr_delimiter(first).ok_or("it is not in MSR's format")?;
        fields.split(first, delimiter);
        let has_latency =
            |(_, line): &Numbered| fields.split(line, delimiter) && fields.filled() == 7;
        Ok(Self {
            delimiter,
            header: None,
            width: if sample.iter().take(3).any(has_latency) {
                7
            } else {
                6
            },
            time: Some((0, options.time_unit.or(Some(TimeUnit::Ticks)))),
            operation: 3,
            read_code: options.read_code,
            is_scsi: false,
            offset: (4, options.offset_unit.unwrap_or(1)),
            size: (5, options.size_unit.unwrap_or(1)),
            device: vec![1, 2],
            fields,
        })
    }

    /// The sample starts with the header.
    pub fn with_header(
        sample: &[Numbered],
        options: &Options,
        notes: &mut Vec<String>,
    ) -> Result<Self, String> {
        let header = Header::read(&sample[0].1).ok_or("it has no header")?;
        let is_cloudphysics = header.has(&["version", "time", "op", "size", "lbn"]);
        let column = |index: usize| -> Vec<&[u8]> {
            let mut fields = Fields::default();
            let rows = sample[1..]
                .iter()
                .filter(|(_, line)| !is_comment(line) && *line != sample[0].1);
            rows.filter_map(|(_, line)| {
                let is_whole = fields.split(line, header.delimiter);
                is_whole.then_some(fields.get(line, index))
            })
            .collect()
        };
        let (operation, operation_role) = header.only(OPERATION)?;
        let ((offset, Role::Offset(offset_unit)), (size, Role::Size(size_unit))) =
            (header.only(OFFSET)?, header.only(SIZE)?)
        else {
            return Err("it has no header".to_owned());
        };
        let described = |index: usize, unit, given: Option<u64>| Described {
            name: &header.names[index],
            unit: given.map_or(unit, Unit::Bytes),
            values: column(index)
                .iter()
                .filter_map(|text| number::bytes("", text, 1).ok())
                .filter(|&value| value > 0)
                .collect(),
        };
        let size_unit = if is_cloudphysics {
            Unit::Bytes(1)
        } else {
            size_unit
        };
        let (offset_bytes, size_bytes) = settle_units(
            &described(offset, offset_unit, options.offset_unit),
            &described(size, size_unit, options.size_unit),
            notes,
        )?;

        let time = header
            .all(|role| matches!(role, Role::Time(_)))
            .next()
            .map(|(index, role)| {
                let implied = match role {
                    Role::Time(Some(unit)) => Some(unit),
                    _ if is_cloudphysics => Some(TimeUnit::Us),
                    _ if header.has(&["timestamp", "hostname", "disknumber"]) => {
                        Some(TimeUnit::Ticks)
                    }
                    _ => column(index)
                        .first()
                        .and_then(|text| number::date_ns(text))
                        .map(|_| TimeUnit::Ns),
                };
                (index, options.time_unit.or(implied))
            });
        if let Some((index, None)) = time {
            let name = &header.names[index];
            notes.push(format!("column {name:?} has no unit, so its times are not used; give --time-unit to use them"));
        }
        let device = |wanted| header.all(wanted).next().map(|(index, _)| index);
        Ok(Self {
            delimiter: header.delimiter,
            header: Some(sample[0].1.clone()),
            width: header.names.len(),
            time,
            operation,
            read_code: match operation_role {
                Role::Flag(is_write) => Some(u8::from(!is_write)),
                _ => options.read_code,
            },
            is_scsi: is_cloudphysics,
            offset: (offset, offset_bytes),
            size: (size, size_bytes),
            device: device(|role| *role == Role::Host)
                .into_iter()
                .chain(device(|role| *role == Role::Device))
                .collect(),
            fields: Fields::default(),
        })
    }

    /// Whether it is a write, or else the kind of request that it is.
    #[inline]
    fn operation(&self, text: &[u8]) -> Result<Result<bool, &'static str>, String> {
        let mut buffer = [0; 16];
        let word = buffer.get_mut(..text.len()).map_or(&[][..], |word| {
            word.copy_from_slice(text);
            word.make_ascii_lowercase();
            word.strip_prefix(b"0x").unwrap_or(word)
        });
        let coded = |code| match self.read_code {
            Some(read_code) => Ok(Ok(code != read_code)),
            None => Err(format!(
                "the operation {} could be a read or a write; give --read-code 0 or 1",
                quote(text)
            )),
        };
        Ok(match word {
            b"read" | b"r" | b"rd" | b"rs" | b"ra" | b"rm" | b"28" | b"88" | b"a8" | b"08" => {
                Ok(false)
            }
            b"write" | b"w" | b"wr" | b"ws" | b"wm" | b"wsm" | b"wfs" | b"2a" | b"8a" | b"aa"
            | b"0a" => Ok(true),
            b"flush" | b"sync" | b"fsync" | b"f" | b"35" => Err(FLUSHES),
            b"discard" | b"trim" | b"unmap" | b"d" | b"ds" => Err(DISCARDS),
            b"8" if self.is_scsi => Ok(false),
            b"a" if self.is_scsi => Ok(true),
            [_] | [_, _] if self.is_scsi && word.iter().all(u8::is_ascii_hexdigit) => Err(COMMANDS),
            b"0" | b"false" | b"no" => return coded(0),
            b"1" | b"true" | b"yes" => return coded(1),
            _ => {
                return Err(format!(
                    "the operation {} is neither a read nor a write",
                    quote(text)
                ));
            }
        })
    }
}

impl Parser for Csv {
    fn parse(&mut self, line: &[u8], device: &mut Vec<u8>) -> Result<Line, String> {
        if self.header.as_deref() == Some(line) {
            return Ok(Line::Syntax);
        } else if !self.fields.split(line, self.delimiter) {
            return Err("a quote is not closed on this line".to_owned());
        } else if self.fields.count() < self.width || self.fields.filled() > self.width {
            let (count, width) = (self.fields.filled(), self.width);
            return Err(format!(
                "{} has {count} fields where the trace has {width}",
                quote(line)
            ));
        }
        let field = |index| self.fields.get(line, index);
        for (n, &index) in self.device.iter().enumerate() {
            device.extend((n > 0).then_some(b'_'));
            device.extend_from_slice(field(index));
        }
        let is_write = match self.operation(field(self.operation))? {
            Ok(is_write) => is_write,
            Err(kind) => return Ok(Line::LeftOut(kind)),
        };
        let time_ns = match self.time {
            Some((index, unit)) => {
                let time_ns = number::time_ns(field(index), unit.unwrap_or(TimeUnit::Ns))?;
                unit.map(|_| time_ns)
            }
            None => None,
        };
        Ok(Line::Transfer {
            time_ns,
            offset_bytes: number::bytes("offset", field(self.offset.0), self.offset.1)?,
            len_bytes: number::bytes("size", field(self.size.0), self.size.1)?,
            is_write,
        })
    }
}
