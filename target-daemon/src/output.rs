//! Text for people and their shells.

use std::borrow::Cow;
use std::io::{self, Write};

/// Writes to standard output at once. Unlike `print!`, it does not panic when nobody reads.
pub fn print(text: &str) -> io::Result<()> {
    let mut stdout = io::stdout().lock();
    stdout.write_all(text.as_bytes())?;
    stdout.flush()
}

/// The name that a keyword, such as a policy, has in YAML and JSON.
pub fn word(keyword: impl serde::Serialize) -> String {
    serde_json::to_value(keyword)
        .ok()
        .and_then(|value| value.as_str().map(String::from))
        .unwrap_or_default()
}

/// Such as `1 VM` or `3 VMs`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// One word of a shell command.
pub fn shell_word(text: &str) -> Cow<'_, str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-+=,./:@%".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        return text.into();
    }
    // Only a NUL cannot be quoted, and no name or path holds one.
    shlex::try_quote(text).unwrap_or_default()
}

/// Spells out control characters but for line ends, so that text cannot drive a terminal.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        if c.is_control() && c != '\n' {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

/// The candidate that `word` most likely misspells.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase().replace(['-', ' '], "_");
    let scored = candidates
        .into_iter()
        .map(|name| (strsim::jaro_winkler(&word, name), name));
    let (score, name) = scored.max_by(|a, b| a.0.total_cmp(&b.0))?;
    (score > 0.8).then_some(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hostile_text_stays_text() {
        for text in ["a b", "it's", "$(reboot)", "a,b=c", "", "x\"y\\"] {
            assert_eq!(shlex::split(&shell_word(text)).unwrap(), [text]);
        }
        assert_eq!(shell_word("$(reboot)"), "'$(reboot)'");
        assert_eq!(printable("a\x1b[2J\nb"), "a\\u{1b}[2J\nb");
    }
}
