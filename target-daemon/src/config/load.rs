//! Reads a configuration file, and explains what is wrong with one.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::{Config, Device, text};
use crate::failure::Failure;
use crate::output;

const MAX_FILE_BYTES: u64 = 1 << 20;
const TAB_WIDTHS: [usize; 3] = [2, 4, 8];

/// Reads and validates `file`. It looks at no device.
pub fn load(file: &Path) -> Result<Config, Failure> {
    let mut bytes = Vec::new();
    File::open(file)
        .and_then(|opened| opened.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| {
            Failure::usage(format!(
                "cannot read the configuration {}: {error}",
                file.display()
            ))
        })?;
    parse(&bytes, file)
}

/// Validates `bytes` as the contents of `file`.
pub fn parse(bytes: &[u8], file: &Path) -> Result<Config, Failure> {
    let in_file = |problem: String| Failure::usage(format!("{}: {problem}", file.display()));
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(in_file(
            "a configuration is at most 1 MiB. Is this the right file?".into(),
        ));
    }
    let mut config = deserialize(&text::decode(bytes).map_err(in_file)?).map_err(in_file)?;
    let absolute = std::path::absolute(file)?;
    config
        .resolve_paths(absolute.parent().unwrap_or(&absolute))
        .map_err(in_file)?;
    config.validate().map_err(in_file)?;
    Ok(config)
}

/// A file indented with tabs is accepted if it has the same meaning at every usual tab width at
/// which it has one.
fn deserialize(text: &str) -> Result<Config, String> {
    let read = |width| serde_yaml_ng::from_str::<Config>(&text::indent_with_spaces(text, width));
    let widths = if text.contains('\t') {
        &TAB_WIDTHS[..]
    } else {
        &TAB_WIDTHS[..1]
    };
    let (mut configs, mut errors) = (Vec::new(), Vec::new());
    for &width in widths {
        match read(width) {
            Ok(config) => configs.push(config),
            Err(error) => errors.push(error),
        }
    }
    configs.dedup();
    if configs.len() > 1 {
        return Err("its meaning depends on the width of a tab: indent with spaces".into());
    }
    configs.pop().ok_or_else(|| {
        // The width that got furthest is the writer's.
        let furthest = errors
            .iter()
            .max_by_key(|error| error.location().map(|at| at.line()));
        furthest
            .map(|error| explain(error, text))
            .unwrap_or_default()
    })
}

/// Puts the line first, adds a remedy, and quotes the line.
fn explain(error: &serde_yaml_ng::Error, text: &str) -> String {
    let message = error.to_string().replace("unknown field", "unknown key");
    let message = message
        .replace("missing field", "missing key")
        .replace("duplicate field", "repeated key");
    let message = message.replace("unknown variant", "unknown value");
    let line = error.location().map(|at| (at.line(), at.column()));
    let message = match line {
        Some((line, column)) => {
            message.replacen(&format!(" at line {line} column {column}"), "", 1)
        }
        None => message,
    };
    let quoted = line.and_then(|(line, _)| Some((line, text.lines().nth(line.checked_sub(1)?)?)));
    let remedy = remedy(&message, quoted.map_or("", |(_, text)| text));
    match quoted {
        Some((line, text)) => {
            let text: String = text.replace('\t', "    ").chars().take(120).collect();
            format!("line {line}: {message}{remedy}\n  {line} | {text}")
        }
        None => format!("{message}{remedy}"),
    }
}

fn remedy(message: &str, line: &str) -> String {
    if message.contains("missing key `cache`") {
        return ". The shortest configuration is `cache: {device: {path: ssd.img, size: 1GiB}}`"
            .into();
    }
    if line.starts_with("```") {
        return ". Remove the Markdown fence".into();
    }
    if line.contains(['“', '”', '‘', '’']) {
        return ". Replace the curly quotes with straight ones".into();
    }
    let Some((_, unknown)) = message.split_once("unknown ") else {
        let is_layout = [
            "did not find expected",
            "not allowed in this context",
            "could not find expected",
        ];
        if is_layout.iter().any(|words| message.contains(words)) {
            return ". Check the indentation, and that a space follows each colon".into();
        }
        return String::new();
    };
    // The word that was found, and then those that were expected, each in backquotes.
    let mut words = unknown.split('`').skip(1).step_by(2);
    match words.next().unwrap_or_default() {
        "format" => ". Formatting is not a setting, or every start would do it: use `run --format` once".into(),
        "recover" => ". Recovery is not a setting, or every start would do it: use `run --recover VM=WAY` once".into(),
        "size" if message.contains("`name`") => ". A size goes beside its path: {path: FILE, size: SIZE}".into(),
        word if word.contains(':') => ". Put a space after the colon".into(),
        word => output::closest(word, words).map(|name| format!(". Did you mean `{name}`?")).unwrap_or_default(),
    }
}

impl Config {
    fn resolve_paths(&mut self, directory: &Path) -> Result<(), String> {
        let resolve = |key: &str, path: &mut PathBuf| {
            let text = path.to_string_lossy();
            if text.is_empty() || text.contains(char::is_control) {
                return Err(format!(
                    "{key}: a path may not be empty or hold control characters"
                ));
            }
            if text.starts_with("~/") {
                return Err(format!("{key}: `~` is not expanded: write the whole path"));
            }
            *path = directory.join(&*path).components().collect();
            match path.to_str() {
                Some(_) => Ok(()),
                None => Err(format!(
                    "{key}: {} is not UTF-8, which JSON-RPC needs: rename it",
                    path.display()
                )),
            }
        };
        resolve("state_dir", &mut self.state_dir)?;
        resolve("rpc_socket", &mut self.rpc_socket)?;
        resolve("vhost_dir", &mut self.vhost_dir)?;
        if let Some(path) = &mut self.spdk.json_config {
            resolve("spdk.json_config", path)?;
        }
        if let Device::Path { path, .. } = &mut self.cache.device {
            resolve("cache.device", path)?;
        }
        for (index, vm) in self.vms.iter_mut().enumerate() {
            if let Device::Path { path, .. } = &mut vm.disk {
                resolve(&format!("vms[{index}].disk"), path)?;
            }
        }
        Ok(())
    }
}
