//! DiskSim's text format: `milliseconds device sector sectors flags`.

use eci_engine::host::SECTOR_BYTES;

use super::lines::words;
use super::number::{self, looks_numeric, quote};
use super::options::{Options, TimeUnit};
use super::{Line, Parser};

pub struct DiskSim {
    time_unit: TimeUnit,
    /// The value of the lowest flag in a read. Some derived simulators turn it round.
    read_code: u32,
}

impl DiskSim {
    pub fn recognizes(line: &[u8]) -> bool {
        let (words, count) = words::<5>(line);
        count == 5 && words.into_iter().all(looks_numeric)
    }

    pub fn new(options: &Options) -> Self {
        Self {
            time_unit: options.time_unit.unwrap_or(TimeUnit::Ms),
            read_code: options.read_code.map_or(1, u32::from),
        }
    }
}

impl Parser for DiskSim {
    fn parse(&mut self, line: &[u8], device: &mut Vec<u8>) -> Result<Line, String> {
        let ([time, number, sector, sectors, flags], 5) = words(line) else {
            return Err(format!(
                "{} is not `time device sector sectors flags`",
                quote(line)
            ));
        };
        device.extend(number);
        let bits = (str::from_utf8(flags).ok())
            .and_then(|flags| u32::from_str_radix(flags.trim_start_matches("0x"), 16).ok())
            .ok_or_else(|| format!("the flags {} are not a hexadecimal number", quote(flags)))?;
        Ok(Line::Transfer {
            time_ns: Some(number::time_ns(time, self.time_unit)?),
            offset_bytes: number::bytes("sector", sector, SECTOR_BYTES)?,
            len_bytes: number::bytes("number of sectors", sectors, SECTOR_BYTES)?,
            is_write: bits & 1 != self.read_code,
        })
    }
}
