//! Numbers and times, as programs and spreadsheets write them.

use std::time::UNIX_EPOCH;

use super::options::TimeUnit;

const QUOTED_MAX_CHARS: usize = 60;

/// Part of a trace, fit for a message.
pub fn quote(text: &[u8]) -> String {
    let text = String::from_utf8_lossy(text);
    match text.char_indices().nth(QUOTED_MAX_CHARS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The value of nothing but decimal digits.
#[inline]
pub fn digits(text: &[u8]) -> Option<u64> {
    // Nineteen digits cannot overflow.
    if !(1..=19).contains(&text.len()) {
        return str::from_utf8(text)
            .ok()
            .filter(|text| !text.starts_with('+'))?
            .parse()
            .ok();
    }
    text.iter().try_fold(0, |value, byte| {
        let digit = byte.wrapping_sub(b'0');
        (digit < 10).then(|| value * 10 + u64::from(digit))
    })
}

/// Whether it starts as a number does.
pub fn looks_numeric(text: &[u8]) -> bool {
    matches!(
        text,
        [b'0'..=b'9', ..] | [b'-' | b'+' | b'.', b'0'..=b'9', ..]
    )
}

/// Reads a count of `unit_bytes` as bytes. `what` names it in the error.
#[inline]
pub fn bytes(what: &str, text: &[u8], unit_bytes: u64) -> Result<u64, String> {
    (digits(text).map_or_else(|| decorated(text), Ok))
        .and_then(|count| count.checked_mul(unit_bytes).ok_or("is beyond any disk"))
        .map_err(|cause| format!("the {what} {} {cause}", quote(text)))
}

/// A whole number with a sign, a radix, a zero fraction or thousands separators.
#[cold]
fn decorated(text: &[u8]) -> Result<u64, &'static str> {
    const NOT_WHOLE: &str = "is not a whole number";
    let text = String::from_utf8_lossy(text).to_lowercase();
    let text = text.trim().trim_start_matches('+');
    if text.is_empty() {
        return Err("is missing");
    } else if text.starts_with('-') {
        return Err("is negative");
    } else if let Some(hex) = text.strip_prefix("0x") {
        return u64::from_str_radix(hex, 16).map_err(|_| NOT_WHOLE);
    } else if text.contains('e') && text.replace(',', ".").parse::<f64>().is_ok() {
        return Err("was rounded by a spreadsheet; export it again with all its digits");
    }
    let is_separator = |c| matches!(c, '.' | ',' | '\'' | '’' | '_') || char::is_whitespace(c);
    let mut groups: Vec<&str> = text.split(is_separator).collect();
    let separators: Vec<char> = text.chars().filter(|&c| is_separator(c)).collect();
    if groups
        .iter()
        .any(|group| group.is_empty() || !group.bytes().all(|byte| byte.is_ascii_digit()))
    {
        return Err(NOT_WHOLE);
    }
    let is_grouped = |groups: &[&str]| {
        groups[0].len() <= 3
            && !groups[0].starts_with('0')
            && groups[1..].iter().all(|group| group.len() == 3)
    };
    if let [earlier @ .., last @ ('.' | ',')] = &separators[..]
        && !earlier.contains(last)
    {
        let is_zero = groups[groups.len() - 1].bytes().all(|byte| byte == b'0');
        match (earlier.is_empty() && is_grouped(&groups), is_zero) {
            (true, true) => {
                return Err("could have a thousands separator or a fraction; write it without");
            }
            (true, false) => {}
            (false, true) => drop(groups.pop()),
            (false, false) => return Err(NOT_WHOLE),
        }
    }
    if groups.len() > 1 && !is_grouped(&groups) {
        return Err(NOT_WHOLE);
    }
    groups.concat().parse().map_err(|_| "is beyond any disk")
}

/// Reads a decimal count of `unit`, or a date and time, as nanoseconds.
#[inline]
pub fn time_ns(text: &[u8], unit: TimeUnit) -> Result<u64, String> {
    (decimal_ns(text, unit as u64).or_else(|| unusual_ns(text, unit as u64))).ok_or_else(|| {
        format!(
            "the time {} is not a number, or out of range for its unit",
            quote(text)
        )
    })
}

#[inline]
fn decimal_ns(text: &[u8], unit_ns: u64) -> Option<u64> {
    if let Some(whole) = digits(text) {
        return whole.checked_mul(unit_ns);
    }
    let point = text.iter().position(|byte| matches!(byte, b'.' | b','))?;
    let (mut time_ns, mut place_ns) = (digits(&text[..point])?.checked_mul(unit_ns)?, unit_ns);
    for byte in &text[point + 1..] {
        place_ns /= 10;
        time_ns = time_ns.checked_add(u64::from(char::from(*byte).to_digit(10)?) * place_ns)?;
    }
    Some(time_ns)
}

/// Times need not be exact, so a spreadsheet's `1.28166E+17` will do.
#[cold]
fn unusual_ns(text: &[u8], unit_ns: u64) -> Option<u64> {
    if let Ok(count) = String::from_utf8_lossy(text)
        .trim()
        .replace(',', ".")
        .parse::<f64>()
    {
        let time_ns = count * unit_ns as f64;
        return (0.0..u64::MAX as f64)
            .contains(&time_ns)
            .then_some(time_ns as u64);
    }
    date_ns(text).or_else(|| decorated(text).ok()?.checked_mul(unit_ns))
}

/// Reads `2024-05-01 12:00:00.5`, with or without `T` and `Z`.
pub fn date_ns(text: &[u8]) -> Option<u64> {
    let time = humantime::parse_rfc3339_weak(str::from_utf8(text).ok()?).ok()?;
    time.duration_since(UNIX_EPOCH)
        .ok()?
        .as_nanos()
        .try_into()
        .ok()
}
