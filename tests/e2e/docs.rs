//! The examples in the README and in docs/ load, and their links lead somewhere.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::harness::process::{eci_target, repository, succeed};

fn pages() -> Vec<(PathBuf, String)> {
    let docs = std::fs::read_dir(repository().join("docs"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    docs.chain([repository().join("README.md")])
        .filter(|path| path.extension() == Some("md".as_ref()))
        .map(|path| (path.clone(), std::fs::read_to_string(path).unwrap()))
        .collect()
}

/// The fenced blocks in any of these languages, each with its page.
fn blocks(languages: &[&str]) -> Vec<(PathBuf, String)> {
    let mut found = Vec::new();
    for (path, text) in pages() {
        for block in text.split("```").skip(1).step_by(2) {
            match block.split_once('\n') {
                Some((language, body)) if languages.contains(&language) => {
                    found.push((path.clone(), body.to_owned()))
                }
                _ => {}
            }
        }
    }
    assert!(!found.is_empty(), "there is no {languages:?} block");
    found
}

/// A block may leave out the one required key.
#[test]
fn every_yaml_block_is_a_valid_configuration() {
    for (page, block) in blocks(&["yaml", "yml"]) {
        let at = format!("in {}:\n{block}", page.display());
        let mut config: Value =
            serde_yaml_ng::from_str(&block).unwrap_or_else(|error| panic!("{error} {at}"));
        assert!(config.is_object(), "no mapping {at}");
        let text = if config["cache"]["device"].is_null() {
            config["cache"]["device"] = json!("ssd.img");
            serde_yaml_ng::to_string(&config).unwrap()
        } else {
            block
        };
        if let Err(failure) = eci_target::config::parse(text.as_bytes(), Path::new("/srv/eci.yaml"))
        {
            panic!("{failure} {at}");
        }
    }
}

/// The parser reads from left to right, so `--help` at the end succeeds only if the rest is sound.
#[test]
fn every_command_line_parses() {
    let mut commands = 0;
    for (page, block) in blocks(&["sh", "bash", "console"]) {
        for line in block.replace("\\\n", " ").lines() {
            let line = line
                .trim()
                .trim_start_matches("$ ")
                .trim_start_matches("sudo ");
            let starts = [
                "eci-target ",
                "target/release/eci-target ",
                "cargo run --release -- ",
            ];
            let Some(rest) = starts.iter().find_map(|start| line.strip_prefix(start)) else {
                continue;
            };
            let words = shlex::split(rest).unwrap_or_else(|| panic!("{}: {line}", page.display()));
            let args = words
                .iter()
                .take_while(|word| !word.starts_with(['|', '>', '<', '&', ';']));
            succeed(eci_target().args(args).arg("--help"));
            commands += 1;
        }
    }
    assert!(commands > 5);
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| -> String {
        let heading = heading
            .trim_start_matches('#')
            .trim()
            .to_lowercase()
            .replace(' ', "-");
        heading
            .chars()
            .filter(|&c| c.is_alphanumeric() || "-_".contains(c))
            .collect()
    };
    let mut broken = Vec::new();
    for (page, text) in pages() {
        let prose: String = text.split("```").step_by(2).collect();
        let links = prose
            .split("](")
            .skip(1)
            .filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, fragment) = link.split_once('#').unwrap_or((link, ""));
            let path = if file.is_empty() {
                page.clone()
            } else {
                page.with_file_name(file)
            };
            let has_heading = |text: String| {
                text.lines()
                    .any(|line| line.starts_with('#') && anchor(line) == fragment)
            };
            if !path.exists()
                || !fragment.is_empty() && !std::fs::read_to_string(path).is_ok_and(has_heading)
            {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
