//! Settles the units of a CSV trace's offsets and sizes.

use eci_engine::host::SECTOR_BYTES;

use super::columns::Unit;

/// With fewer rows, odd offsets say nothing about their unit.
const EVIDENCE_ROWS: usize = 16;

/// An offset or size column, with its values in the sample, other than 0.
pub struct Described<'a> {
    pub name: &'a str,
    pub unit: Unit,
    pub values: Vec<u64>,
}

impl Described<'_> {
    fn in_whole_sectors(&self) -> usize {
        self.values
            .iter()
            .filter(|value| value.is_multiple_of(SECTOR_BYTES))
            .count()
    }
}

/// The units of offset and size. Where a name leaves its unit open and the values do not look
/// like bytes, the user has to say.
pub fn settle_units(
    offset: &Described,
    size: &Described,
    notes: &mut Vec<String>,
) -> Result<(u64, u64), String> {
    let ask = |column: &Described, option: &str, reason: &str| {
        let name = column.name;
        Err(format!(
            "the unit of column {name:?} is ambiguous{reason}; give {option} bytes, sectors or a block size"
        ))
    };
    let sizes_are_whole = size.in_whole_sectors() == size.values.len();
    let size_bytes = match (size.unit, offset.unit) {
        (Unit::Bytes(bytes), _) => bytes,
        (Unit::Unknown, _) => return ask(size, "--size-unit", ""),
        (_, Unit::Bytes(2..) | Unit::Unknown) if !sizes_are_whole => {
            return ask(size, "--size-unit", ", as the offsets are not in bytes");
        }
        (_, Unit::Bytes(2..)) => {
            let name = size.name;
            notes.push(format!("column {name:?} holds multiples of 512 and is read as bytes; --size-unit overrides that"));
            1
        }
        _ if !sizes_are_whole
            && size
                .values
                .iter()
                .filter(|&&value| value < SECTOR_BYTES)
                .count()
                * 2
                > size.values.len() =>
        {
            return ask(
                size,
                "--size-unit",
                ", as its values are too small for bytes",
            );
        }
        _ => 1,
    };
    let is_mostly_odd = offset.in_whole_sectors() * 2 < offset.values.len();
    let offset_bytes = match offset.unit {
        Unit::Bytes(bytes) => bytes,
        Unit::Unknown => return ask(offset, "--offset-unit", ""),
        Unit::Usual
            if is_mostly_odd
                && (size_bytes > 1
                    || (sizes_are_whole && offset.values.len() >= EVIDENCE_ROWS)) =>
        {
            return ask(
                offset,
                "--offset-unit",
                ", as most of its values are no multiples of 512",
            );
        }
        Unit::Usual => 1,
    };
    Ok((offset_bytes, size_bytes))
}
