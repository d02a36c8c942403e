//! Every format, as people save it, and what is refused.

use std::io::{self, Cursor, Read, Write};

use eci_trace::Request;
use eci_trace::read::{Event, Format, Options, Reader, TimeUnit};
use flate2::write::GzEncoder;

// The same two requests in each format: a write of 4 KiB at 1 MiB, and 1.5 ms later a read of
// 64 KiB at 8 GiB.
const MSR: &str = "\
128166385365934025,web,0,Write,1048576,4096,135731
128166385365949025,web,0,Read,8589934592,65536,47652
";
const CLOUDPHYSICS: &str = "\
version,time,op,size,lbn
1,5633898368802,2a,4096,2048
1,5633898369000,12,96,0
1,5633898370302,28,65536,16777216
";
const ORDINARY: &str = "\
Time (ms),Process,R/W,Offset,I/O Size
0.25,\"sh -c \"\"a, b\"\"\",W,1048576,4096
1.75,db,R,8589934592,65536
";
const DISKSIM: &str = "\
0.000 5 2048 8 0
1.500 5 16777216 128 1
";
const BLKPARSE: &str = "\
  8,16   3        1     0.000000000  3645  Q  WS 2048 + 8 [Web Content]
  8,16   3        2     0.000001581  3645  D  WS 2048 + 8 [Web Content]
  8,16   3        3     0.000003650  3645  U   N [java] 1
  8,16   3        4     0.000004000   212  Q FWS [jbd2/sda1-8]
  8,16   3        5     0.000005000   212  Q   D 4096 + 2048 [fstrim]
  8,16   2        1     0.001500000  3645  Q  RA 16777216 + 128 [java]
CPU2 (8,16):
 Reads Queued:           1,       64KiB\t Writes Queued:           0,        0KiB
Events (8,16): 6 entries
";
const FIO_2: &str = "\
fio version 2 iolog
/dev/sdb add
/dev/sdb open
/dev/sdb write 1048576 4096
/dev/sdb sync 0 0
/dev/sdb wait 1500 0
/dev/sdb read 8589934592 65536
/dev/sdb close
";
const FIO_3: &str = "\
fio version 3 iolog
10 /dev/sdb add
120 /dev/sdb open
200 /dev/sdb write 1048576 4096
1700 /dev/sdb read 8589934592 65536
";
const SAMPLES: [(Format, &str); 7] = [
    (Format::Msr, MSR),
    (Format::Csv, CLOUDPHYSICS),
    (Format::Csv, ORDINARY),
    (Format::Disksim, DISKSIM),
    (Format::Blkparse, BLKPARSE),
    (Format::Fio, FIO_2),
    (Format::Fio, FIO_3),
];

fn read_from(
    input: impl Read + 'static,
    options: &Options,
) -> Result<(Vec<Request>, Reader), String> {
    let mut reader = Reader::new("t".into(), input, options).map_err(|error| error.to_string())?;
    let requests = reader
        .by_ref()
        .collect::<Result<_, _>>()
        .map_err(|error| error.to_string())?;
    Ok((requests, reader))
}

fn read(text: impl Into<Vec<u8>>, options: &Options) -> Result<(Vec<Request>, Reader), String> {
    read_from(Cursor::new(text.into()), options)
}

fn extents(requests: &[Request]) -> Vec<(bool, u64, u32)> {
    requests
        .iter()
        .map(|request| (request.is_write, request.offset_bytes, request.len_bytes))
        .collect()
}

const EXTENTS: [(bool, u64, u32); 2] = [(true, 1 << 20, 4096), (false, 8 << 30, 65_536)];

#[track_caller]
fn assert_refused(text: impl Into<Vec<u8>>, options: &Options, place: &str, words: &str) {
    let error = read(text, options).err().expect("it was accepted");
    assert!(error.starts_with(place) && error.contains(words), "{error}");
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn every_format_reads_the_same_however_it_was_saved() {
    type Saver = fn(&str) -> Vec<u8>;
    let savers: [(&str, Saver); 12] = [
        ("clean", |text| text.into()),
        ("byte-order mark", |text| format!("\u{feff}{text}").into()),
        ("UTF-16LE", |text| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        }),
        ("UTF-16BE, unmarked", |text| {
            text.encode_utf16().flat_map(u16::to_be_bytes).collect()
        }),
        ("CRLF", |text| text.replace('\n', "\r\n").into()),
        ("CR", |text| text.replace('\n', "\r").into()),
        ("no last newline", |text| text.trim_end().into()),
        ("capitals", |text| text.to_uppercase().into()),
        ("blank lines", |text| {
            format!("\n{}", text.replace('\n', "\n \n,,,\n")).into()
        }),
        ("title", |text| {
            format!("Disk trace, 12 May 2024\n# by hand\n{text}").into()
        }),
        ("gzip", |text| gzip(text.as_bytes())),
        ("joined gzip", |text| {
            [gzip(&text.as_bytes()[..30]), gzip(&text.as_bytes()[30..])].concat()
        }),
    ];
    for (format, text) in SAMPLES {
        for (name, save) in savers {
            let (requests, reader) = read(save(text), &Options::default())
                .unwrap_or_else(|error| panic!("{format}, {name}: {error}"));
            assert_eq!(
                (reader.format(), extents(&requests)),
                (format, EXTENTS.into()),
                "{name}"
            );
            assert_eq!(
                requests[1].time_ns.unwrap() - requests[0].time_ns.unwrap(),
                1_500_000,
                "{format}, {name}"
            );
        }
    }
}

#[test]
fn csv_may_come_from_a_spreadsheet() {
    for text in [
        &MSR.replace(',', ";"),
        &MSR.replace(',', "\t"),
        &MSR.replace(',', " , "),
        &format!("Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime\n{MSR}"),
        "1.28166E+17,web,0,Write,1048576,4096,0\n1.28166E+17,web,0,Read,8589934592,65536,0",
        "sep=;\nsize;offset;type;time_s;\n4.096;1.048.576;write;0,5;\n65.536;8.589.934.592;read;0,75;",
        "\"op\",\"offset\",\"bytes\"\n\"W\",\"1,048,576\",\"4096.0\"\n\"R\",\"0x200000000\",\"65536\"",
        ",is_write,lba,sectors\n0,True,2048,8\n,is_write,lba,sectors\n1,False,16777216,128",
        "# timestamp rw sector size_kib\n2024-05-01T12:00:00Z  w  2048  4\n2024-05-01T12:00:01Z r 16777216 64",
    ] {
        let (requests, _) =
            read(text, &Options::default()).unwrap_or_else(|error| panic!("{text}: {error}"));
        assert_eq!(extents(&requests), EXTENTS, "{text}");
    }
}

#[test]
fn ambiguity_is_refused_until_an_option_settles_it() {
    let with = |edit: fn(&mut Options)| {
        let mut options = Options::default();
        edit(&mut options);
        options
    };
    for (text, place, option, options) in [
        (
            "op,lba,size\nw,2048,8\nr,16777216,128",
            "t, line 1",
            "--size-unit",
            with(|o| o.size_unit = Some(512)),
        ),
        (
            "op,block,bytes\nw,256,4096\nr,2097152,65536",
            "t, line 1",
            "--offset-unit",
            with(|o| o.offset_unit = Some(4096)),
        ),
        (
            "op,offset,size\nw,1048576,8\nr,8589934592,128",
            "t, line 1",
            "--size-unit",
            with(|o| o.size_unit = Some(512)),
        ),
        (
            "op,offset,size\n1,1048576,4096\n0,8589934592,65536",
            "t, line 2",
            "--read-code",
            with(|o| o.read_code = Some(0)),
        ),
    ] {
        assert_refused(text, &Options::default(), place, option);
        assert_eq!(extents(&read(text, &options).unwrap().0), EXTENTS);
    }
    let sectors = String::from_iter((1..40).map(|n| format!("r,{},4096\n", 8 * n)));
    assert_refused(
        format!("op,offset,size\n{sectors}"),
        &Options::default(),
        "t, line 1",
        "--offset-unit",
    );

    let text = "time,op,offset,size\n7,r,0,512";
    let (requests, reader) = read(text, &Options::default()).unwrap();
    assert!(requests[0].time_ns.is_none() && reader.notes()[0].contains("--time-unit"));
    assert_eq!(
        read(text, &with(|o| o.time_unit = Some(TimeUnit::Us)))
            .unwrap()
            .0[0]
            .time_ns,
        Some(7000)
    );
}

#[test]
fn a_bad_line_is_named_with_its_cause() {
    let options = Options::default();
    for (good, bad, line, words) in [
        (MSR, "1,web,0,Read,-512,512,0", 3, "negative"),
        (
            MSR,
            "1,web,0,Read,12x,512,0",
            3,
            "\"12x\" is not a whole number",
        ),
        (MSR, "1,web,0,Read,3.16074E+09,512,0", 3, "spreadsheet"),
        (MSR, "1,web,0,Read,512.000,512,0", 3, "thousands"),
        (MSR, "1,web,0,Raed,0,512,0", 3, "\"Raed\""),
        (MSR, "soon,web,0,Read,0,512,0", 3, "the time"),
        (MSR, "#DIV/0!,web,0,Read,0,512,0", 3, "the time"),
        (MSR, "1,web,0,Read,0,40", 3, "6 fields"),
        (MSR, "1,web,0,Read,0,1099511627776,0", 3, "1 TiB"),
        (
            MSR,
            "1,web,0,Read,18446744073709551615,512,0",
            3,
            "beyond any disk",
        ),
        (
            MSR,
            "1,web,0,Read,99999999999999999999999,512,0",
            3,
            "beyond any disk",
        ),
        (MSR, "1,web,0,\u{1b}[2J,0,512,0", 3, "\\u{1b}"),
        (ORDINARY, "2,\"open,R,0,512", 4, "quote"),
        (DISKSIM, "2.0 5 100 8", 3, "flags"),
        (BLKPARSE, "8,16 3 6 0.1 1 Q R 2048 + 1", 10, "cut short"),
        (BLKPARSE, "garbage", 10, "no blkparse event"),
        (FIO_2, "/dev/sdb erase 0 512", 9, "\"erase\""),
        (FIO_2, "fio version 9 iolog", 9, "version"),
    ] {
        for ending in ["\n", "\r\n"] {
            assert_refused(
                format!("{good}{bad}\n").replace('\n', ending),
                &options,
                &format!("t, line {line}:"),
                words,
            );
        }
    }
    assert_refused(
        format!("x,web,0,Read,0,512,0\n{MSR}"),
        &options,
        "t, line 1:",
        "the time",
    );
    assert_refused(
        format!("0.0 5 2048 8\n{DISKSIM}"),
        &options,
        "t, line 1:",
        "is not how a trace starts",
    );
    assert_refused(
        "when,op,offset,amount\n1,r,0,512",
        &options,
        "t, line 1:",
        "no column for a size",
    );
    assert_refused(
        "op,offset,lba,size\nr,0,0,512",
        &options,
        "t, line 1:",
        "rename",
    );
    assert_refused(
        format!("8,x 3 1 0.0 3645 Q WS 2048 + 8 [a]\n{BLKPARSE}"),
        &options,
        "t, line 1:",
        "is not how a trace starts",
    );
    let fio = Options {
        format: Some(Format::Fio),
        ..Options::default()
    };
    assert_refused(MSR, &fio, "t, line 1:", "fio version 2");
}

#[test]
fn what_is_no_trace_is_refused() {
    let options = Options::default();
    assert_refused("", &options, "t:", "empty");
    assert_refused("op,offset,size\n", &options, "t:", "no reads or writes");
    assert_refused(*b"\x28\xb5\x2f\xfd\x24\x00", &options, "t:", "zstd -dc");
    assert_refused(*b"\x7fELF\x02\x01\x01\x00", &options, "t:", "binary");
    let packed = gzip(MSR.repeat(5000).as_bytes());
    assert_refused(
        &packed[..packed.len() - 9],
        &options,
        "t, line",
        "cut short",
    );
    // It never ends, so it must be refused without being read to the end.
    let endless = Cursor::new(MSR).chain(io::repeat(b'9'));
    assert!(
        read_from(endless, &options)
            .err()
            .unwrap()
            .starts_with("t, line 3: the line is longer")
    );
}

#[test]
fn mixed_devices_are_listed_and_one_can_be_picked() {
    let text = format!("1,db,2,Read,0,512,0\n{MSR}9,web,1,Read,0,512,0\n");
    assert_refused(
        &*text,
        &Options::default(),
        "t, line 2:",
        r#""db_2", "web_0", "web_1"; pick one with --device"#,
    );
    let pick = |device: &str| Options {
        device: Some(device.into()),
        ..Options::default()
    };
    let (requests, reader) = read(&*text, &pick("web_0")).unwrap();
    assert_eq!(extents(&requests), EXTENTS);
    assert_eq!(reader.notes(), ["t: left out requests to other devices: 2"]);
    assert_refused(
        &*text,
        &pick("web_7"),
        "t:",
        r#"only of "db_2", "web_0", "web_1""#,
    );
}

#[test]
fn whatever_is_left_out_is_reported() {
    let notes = |text: &str| read(text, &Options::default()).unwrap().1.notes();
    assert!(notes(MSR).is_empty());
    assert_eq!(
        notes(&format!("{MSR}# the end")),
        ["t: left out comment lines: 1"]
    );
    assert_eq!(notes(BLKPARSE), ["t: left out discards: 1, flushes: 1"]);
    assert_eq!(
        notes(&format!("{MSR}1,web,0,Read,0,0,0")),
        ["t: left out requests of no length: 1"]
    );
    assert_eq!(
        notes(&format!("My trace\n{MSR}")),
        ["t: line 1 is taken for a title: \"My trace\""]
    );
}

#[test]
fn blkparse_counts_one_kind_of_event() {
    let dispatch = |time: &str| format!("8,0 0 1 {time} 1 D R 8 + 8 [a]\n");
    let text = ["1.0", "1266874889.7", "2.0", "2.5"].map(dispatch).concat();
    let (requests, reader) = read(text, &Options::default()).unwrap();
    let times_ms = requests
        .iter()
        .map(|request| request.time_ns.unwrap() / 1_000_000);
    assert_eq!(Vec::from_iter(times_ms), [1000, 1000, 1000, 1500]);
    assert!(reader.notes()[0].contains("D events"));

    let late = dispatch("1.0").repeat(3000) + "8,0 0 1 1.0 1 Q R 8 + 8 [a]\n";
    assert_refused(&*late, &Options::default(), "t, line 3001:", "--event");
    let options = Options {
        event: Some(Event::D),
        ..Options::default()
    };
    assert_eq!(read(late, &options).unwrap().0.len(), 3000);
}

#[test]
fn damaged_traces_give_requests_within_bounds_or_an_error_with_a_cause() {
    let (mut accepted, mut refused) = (0, 0);
    for seed in 0..4000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut bytes = SAMPLES[rng.usize(..SAMPLES.len())].1.as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let (at, byte) = (
                rng.usize(..bytes.len()),
                *rng.choice(b"\",;\t \n\r#.-+09ex[\x0c\xc3\xff").unwrap(),
            );
            match rng.u8(..3) {
                0 => bytes[at] = byte,
                1 => drop(bytes.splice(at..at, vec![byte; rng.usize(1..25)])),
                _ => drop(bytes.drain(at..(at + rng.usize(..12)).min(bytes.len()))),
            }
        }
        match read(bytes, &Options::default()) {
            Ok((requests, _)) => {
                let is_sane = |r: &Request| {
                    (1..=256 << 20).contains(&r.len_bytes) && r.offset_bytes < 1 << 63
                };
                assert!(requests.iter().all(is_sane), "seed {seed}");
                accepted += 1;
            }
            Err(error) => {
                assert!(
                    error.starts_with("t, line") || error.starts_with("t: it"),
                    "seed {seed}: {error}"
                );
                refused += 1;
            }
        }
    }
    assert!(
        accepted > 100 && refused > 100,
        "{accepted} accepted, {refused} refused"
    );
}

#[test]
fn a_recording_reads_back_and_overwrites_nothing() {
    use eci_engine::host::Op;
    use eci_engine::monitor::Record;

    let directory = tempfile::tempdir().unwrap();
    let path = directory
        .path()
        .join("recording.csv")
        .into_os_string()
        .into_string()
        .unwrap();
    let mut sink = eci_trace::record::create(&path, "a \"quoted\", name").unwrap();
    for (op, offset_bytes, len_bytes) in [
        (Op::Write, 1 << 20, 4096),
        (Op::Flush, 0, 0),
        (Op::Read, 8 << 30, 65_536),
    ] {
        let volume = eci_engine::units::VolumeId(1);
        sink.append(&Record {
            time_ns: 1200,
            offset_bytes,
            len_bytes,
            volume,
            op,
        })
        .unwrap();
    }
    sink.finish().unwrap();
    assert!(
        eci_trace::record::create(&path, "other")
            .err()
            .unwrap()
            .contains("exists already")
    );
    let (requests, _) = read(std::fs::read(&path).unwrap(), &Options::default()).unwrap();
    assert_eq!(
        (extents(&requests), requests[0].time_ns),
        (EXTENTS.into(), Some(1200))
    );
}
