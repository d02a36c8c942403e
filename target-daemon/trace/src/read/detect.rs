//! Tells a trace's format from its first lines.

use super::blkparse::Blkparse;
use super::csv::Csv;
use super::disksim::DiskSim;
use super::fio::Fio;
use super::lines::{Lines, Numbered, is_comment};
use super::number::{digits, quote};
use super::options::{Format, Options};
use super::{Fault, Parser};

/// How many lines of title and comment may come before the trace.
const PREAMBLE_LINES_MAX: usize = 200;

/// Each format's first line: the more distinctive ones first.
type Recognizer = fn(&[u8]) -> bool;
const FORMATS: [(Format, Recognizer, &str); 5] = [
    (
        Format::Fio,
        Fio::recognizes,
        "\"fio version 2 iolog\", or 3",
    ),
    (
        Format::Csv,
        Csv::recognizes_header,
        "a header with an operation, an offset and a size",
    ),
    (
        Format::Blkparse,
        Blkparse::recognizes,
        "major,minor cpu sequence time pid event ...",
    ),
    (
        Format::Msr,
        Csv::recognizes_msr,
        "time,host,disk,Read|Write,offset,size,latency",
    ),
    (
        Format::Disksim,
        DiskSim::recognizes,
        "time device sector sectors flags",
    ),
];

/// Finds the trace's first line, and leaves `lines` there.
pub fn detect(
    lines: &mut Lines,
    options: &Options,
    notes: &mut Vec<String>,
) -> Result<(Format, Box<dyn Parser>), Fault> {
    let sample = lines.sample()?;
    let (start, format) = find_start(sample.make_contiguous(), options.format)?;
    let (comments, titles): (Vec<_>, _) = sample
        .drain(..start)
        .partition(|(_, line)| is_comment(line));
    if !comments.is_empty() {
        notes.push(format!(
            "comment lines before the trace: {}",
            comments.len()
        ));
    }
    for (number, title) in titles {
        notes.push(format!(
            "line {number} is taken for a title: {}",
            quote(&title)
        ));
    }
    let is_csv = matches!(format, Format::Csv | Format::Msr);
    let has_columns = is_csv || format == Format::Disksim;
    for (option, is_misplaced) in [
        ("--offset-unit", options.offset_unit.is_some() && !is_csv),
        ("--size-unit", options.size_unit.is_some() && !is_csv),
        ("--time-unit", options.time_unit.is_some() && !has_columns),
        ("--read-code", options.read_code.is_some() && !has_columns),
        (
            "--event",
            options.event.is_some() && format != Format::Blkparse,
        ),
    ] {
        if is_misplaced {
            notes.push(format!("{option} does not apply to the {format} format"));
        }
    }
    let sample = sample.make_contiguous();
    let on_first_line = |cause| (Some(sample[0].0), cause);
    let parser: Box<dyn Parser> = match format {
        Format::Msr => Box::new(Csv::msr(sample, options).map_err(on_first_line)?),
        Format::Csv => Box::new(Csv::with_header(sample, options, notes).map_err(on_first_line)?),
        Format::Disksim => Box::new(DiskSim::new(options)),
        Format::Blkparse => Box::new(Blkparse::new(sample, options, notes)),
        Format::Fio => Box::new(Fio::new(sample)),
    };
    if format == Format::Csv {
        // The header, which may be marked as a comment.
        lines.next()?;
    }
    Ok((format, parser))
}

fn find_start(sample: &[Numbered], wanted: Option<Format>) -> Result<(usize, Format), Fault> {
    let candidates = || {
        FORMATS
            .iter()
            .filter(|(format, ..)| wanted.is_none_or(|wanted| wanted == *format))
    };
    let Some(mut suspect) = sample.first() else {
        return Err((None, "it is empty".to_owned()));
    };
    for (index, numbered @ (_, line)) in sample.iter().enumerate().take(PREAMBLE_LINES_MAX) {
        if let Some((format, ..)) = candidates().find(|(_, recognizes, _)| recognizes(line)) {
            return Ok((index, *format));
        } else if is_comment(&suspect.1) {
            suspect = numbered;
        }
        // A damaged request must not pass for a title.
        if looks_like_data(line) {
            let header = sample[..index].iter().rev().find_map(|(number, line)| {
                let gap = Csv::explain_header(line)
                    .filter(|_| wanted.is_none_or(|f| f == Format::Csv))?;
                Some((Some(*number), gap))
            });
            if let Some(fault) = header {
                return Err(fault);
            }
            suspect = numbered;
            break;
        }
    }
    let (number, line) = suspect;
    let expected: Vec<_> = candidates()
        .map(|(format, _, shape)| format!("\n  {format}: {shape}"))
        .collect();
    let cause = format!(
        "{} is not how a trace starts; expected{}",
        quote(line),
        expected.concat()
    );
    Err((Some(*number), cause))
}

fn looks_like_data(line: &[u8]) -> bool {
    let fields = line
        .split(|byte| b",;|\t \"".contains(byte))
        .filter(|field| !field.is_empty());
    let is_number = |field: &[u8]| {
        field
            .split(|&byte| byte == b'.')
            .all(|part| digits(part).is_some())
    };
    let (numbers, all) = fields.fold((0, 0), |(numbers, all), field| {
        (numbers + usize::from(is_number(field)), all + 1)
    });
    !is_comment(line) && (numbers >= 4 || (numbers >= 2 && 2 * numbers >= all))
}
