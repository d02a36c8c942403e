//! From the bytes that an editor saved to text that a YAML parser accepts.

/// Decodes UTF-8, UTF-16 or UTF-32, told apart as the YAML specification does, with any line ends.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes)?,
        [0, 0, ..] => utf32(bytes, u32::from_be_bytes)?,
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    // 0x1a is the end mark of DOS tools.
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches(['\u{1a}', '\0']);
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf8(bytes: &[u8]) -> Result<String, String> {
    let mut lines = Vec::new();
    for (index, line) in bytes.split(|&byte| byte == b'\n').enumerate() {
        let text = String::from_utf8_lossy(line);
        // A comment may be in any code page. A name or a path would have to be guessed.
        let setting = text.split_once(" #").map_or(&*text, |(setting, _)| setting);
        if setting.contains(char::REPLACEMENT_CHARACTER) && !setting.trim_start().starts_with('#') {
            return Err(format!(
                "line {} is not UTF-8: save the file as UTF-8",
                index + 1
            ));
        }
        lines.push(text);
    }
    Ok(lines.join("\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    let text: Result<String, _> = char::decode_utf16(units.iter().copied().map(unit)).collect();
    text.ok().filter(|_| rest.is_empty()).ok_or_else(not_text)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, String> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<String> = units
        .iter()
        .map(|&bytes| char::from_u32(unit(bytes)))
        .collect();
    text.filter(|_| rest.is_empty()).ok_or_else(not_text)
}

fn not_text() -> String {
    "this is not text in UTF-8, UTF-16 or UTF-32: save the file as UTF-8".into()
}

/// Rewrites indentation, which YAML wants in plain spaces, with tab stops `tab_width` apart.
/// Text pasted from a web page has no-break spaces there.
pub fn indent_with_spaces(text: &str, tab_width: usize) -> String {
    let mut spaced = String::with_capacity(text.len());
    for line in text.lines() {
        let rest = line.trim_start_matches([' ', '\t', '\u{a0}', '-']);
        let mut column = 0;
        for c in line[..line.len() - rest.len()].chars() {
            let width = if c == '\t' {
                tab_width - column % tab_width
            } else {
                1
            };
            spaced.extend(std::iter::repeat_n(if c == '-' { c } else { ' ' }, width));
            column += width;
        }
        spaced.push_str(&rest.trim_end().replace(":\u{a0}", ": "));
        spaced.push('\n');
    }
    spaced
}
