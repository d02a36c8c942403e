//! What the names in a CSV header mean.

use eci_engine::host::SECTOR_BYTES;

use super::options::TimeUnit;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Time(Option<TimeUnit>),
    Operation,
    /// A truth value, which is this for a write.
    Flag(bool),
    Offset(Unit),
    Size(Unit),
    Host,
    Device,
}

/// What a column's name says of its unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Bytes(u64),
    /// `offset` and `size` are usually in bytes, but the values have to bear that out.
    Usual,
    /// `block` and `address` could be anything.
    Unknown,
}

const TIMES: &str = "time timestamp ts t arrival arrivaltime starttime issuetime datetime date";
const OPERATIONS: &str =
    "op operation opcode optype type rw rwbs readwrite direction dir action cmd command mode";
const SECTOR_OFFSETS: &str =
    "lba lbn sector startsector startlba sectornumber sectoroffset sectorno";
const USUAL_OFFSETS: &str = "offset off startoffset position pos";
const VAGUE_OFFSETS: &str =
    "address addr start block blockno blkno blocknumber blockid blockaddress startblock";
const SECTOR_SIZES: &str = "sectors nsectors nrsectors numsectors sectorcount nsect";
const USUAL_SIZES: &str = "size length len transfersize";
const VAGUE_SIZES: &str = "count blocks nblocks numblocks blockcount";
const DEVICES: &str = "device dev deviceid devno devicenumber disk diskid disknumber disknum volume volumeid lun asu drive";

const TIME_SUFFIXES: [(&str, TimeUnit); 5] = [
    ("ns nsec nanos nanoseconds", TimeUnit::Ns),
    ("100ns", TimeUnit::Ticks),
    ("us µs μs usec micros microseconds", TimeUnit::Us),
    ("ms msec millis milliseconds", TimeUnit::Ms),
    ("s sec secs seconds", TimeUnit::S),
];
const SIZE_SUFFIXES: [(&str, Unit); 4] = [
    ("b byte bytes", Unit::Bytes(1)),
    ("sector sectors", Unit::Bytes(SECTOR_BYTES)),
    ("kb kib", Unit::Bytes(1024)),
    ("block blocks", Unit::Unknown),
];

/// A name without case, spaces or punctuation: `I/O Size (bytes)` is `iosizebytes`.
pub fn normalize(name: &[u8]) -> String {
    String::from_utf8_lossy(name)
        .to_lowercase()
        .chars()
        .filter(|c| c.is_alphanumeric())
        .collect()
}

/// `None` for a column that is of no use to us.
pub fn role(name: &str) -> Option<Role> {
    let prefixes = ["", "io", "request", "req", "access"];
    prefixes
        .iter()
        .find_map(|prefix| bare_role(name.strip_prefix(prefix)?))
}

fn bare_role(name: &str) -> Option<Role> {
    let among = |names: &str| names.split(' ').any(|known| known == name);
    let sectors = Unit::Bytes(SECTOR_BYTES);
    let plain = [
        (TIMES, Role::Time(None)),
        (OPERATIONS, Role::Operation),
        ("iswrite write", Role::Flag(true)),
        ("isread read", Role::Flag(false)),
        ("byteoffset", Role::Offset(Unit::Bytes(1))),
        (SECTOR_OFFSETS, Role::Offset(sectors)),
        (USUAL_OFFSETS, Role::Offset(Unit::Usual)),
        (VAGUE_OFFSETS, Role::Offset(Unit::Unknown)),
        (
            "bytes nbytes numbytes bytecount",
            Role::Size(Unit::Bytes(1)),
        ),
        (SECTOR_SIZES, Role::Size(sectors)),
        (USUAL_SIZES, Role::Size(Unit::Usual)),
        (VAGUE_SIZES, Role::Size(Unit::Unknown)),
        ("host hostname", Role::Host),
        (DEVICES, Role::Device),
    ];
    if let Some((_, role)) = plain.into_iter().find(|(names, _)| among(names)) {
        return Some(role);
    }
    // Whether it is one of `stems`, perhaps "in", and one of `suffixes`.
    let joins = |stems: &[&str], suffixes: &str| {
        let mut rests = stems
            .iter()
            .flat_map(|stems| stems.split(' '))
            .filter_map(|stem| name.strip_prefix(stem));
        rests.any(|rest| {
            suffixes
                .split(' ')
                .any(|suffix| rest.strip_prefix("in").unwrap_or(rest) == suffix)
        })
    };
    let time = TIME_SUFFIXES
        .iter()
        .find(|(suffixes, _)| joins(&[TIMES], suffixes));
    let unit = |stems| {
        SIZE_SUFFIXES
            .iter()
            .find(|(suffixes, _)| joins(stems, suffixes))
            .map(|(_, unit)| *unit)
    };
    (time.map(|(_, unit)| Role::Time(Some(*unit))))
        .or_else(|| unit(&[USUAL_OFFSETS, VAGUE_OFFSETS, SECTOR_OFFSETS]).map(Role::Offset))
        .or_else(|| unit(&[USUAL_SIZES, VAGUE_SIZES]).map(Role::Size))
}
