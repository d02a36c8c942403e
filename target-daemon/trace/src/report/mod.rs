//! A simulation as one HTML page, with no script and nothing to fetch.

mod charts;
mod svg;

use eci_engine::units::format_size;

use self::svg::Escaped;
use crate::compare::{COLUMNS, cells, describe};
use crate::simulate::{Config, Figures, Results, SchemeResult};

/// The strips show them all.
const CHANGES_LISTED_MAX: usize = 200;

/// `results` must have been made with `record_history`.
pub fn page(config: &Config, results: &Results, notes: &[String]) -> String {
    let mut html = format!(
        r#"<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Cache simulation</title>
<style>
{}</style>
</head>
<body>
<h1>Cache simulation</h1>
<p>{}</p>
<div class="grid">
<div>{}<p>Lower and further left is better; the axes need not start at 0.{}</p></div>
<div>{}</div>
</div>
"#,
        include_str!("style.css"),
        Escaped(&describe(config, results)),
        charts::latency_against_writes(config, results),
        if config.cache_sizes_bytes.len() > 1 {
            " Larger dots are larger caches."
        } else {
            ""
        },
        charts::hit_curves(results),
    );
    for schemes in results
        .schemes
        .chunk_by(|a, b| a.cache_bytes == b.cache_bytes)
    {
        html += &section(config, results, schemes);
    }
    if !notes.is_empty() {
        let items = notes
            .iter()
            .map(|note| format!("<li>{}</li>\n", Escaped(note)));
        html += &format!(
            "<h2>How the traces were read</h2>\n<ul>\n{}</ul>\n",
            String::from_iter(items)
        );
    }
    html + "</body>\n</html>\n"
}

/// Everything about one cache size.
fn section(config: &Config, results: &Results, schemes: &[SchemeResult]) -> String {
    let mut html = format!(
        "<h2>A cache of {}</h2>\n",
        format_size(schemes[0].cache_bytes)
    );
    let rows: Vec<_> = schemes
        .iter()
        .map(|result| (result.scheme.to_string(), result.figures))
        .collect();
    html += &figures_table("Scheme", &rows, results.block_bytes);
    html += "<p>The best are in bold. Perf/block is the paper's performance per cost: \
             requests a second, one at a time, for each allocated block.</p>\n";

    html += "<details><summary>Each VM's figures</summary>\n";
    for (vm, outcome) in schemes[0].vms.iter().enumerate() {
        let rows: Vec<_> = schemes
            .iter()
            .map(|result| (result.scheme.to_string(), result.vms[vm].figures))
            .collect();
        html += &figures_table(&outcome.name, &rows, results.block_bytes);
    }
    html += "</details>\n<h3>Partitions over time</h3>\n";
    html += &charts::vm_legend(&schemes[0]);
    html += "<p>The strips under each chart show each VM's write policy. Point at one for the reason.</p>\n";
    html += &charts::policy_legend(schemes);
    let plots = schemes
        .iter()
        .map(|result| charts::partitions(config, results, result));
    html += &format!("<div class=\"grid\">\n{}</div>\n", String::from_iter(plots));
    html + &String::from_iter(
        schemes
            .iter()
            .filter_map(|result| policy_changes(config, result)),
    )
}

fn figures_table(heading: &str, rows: &[(String, Figures)], block_bytes: u32) -> String {
    // Under each of `COLUMNS`, what is least in the best row. Allocation is neither good nor bad.
    let costs = |figures: &Figures| {
        [
            -figures.read_hit_ratio,
            figures.mean_latency_ms,
            figures.mean_read_latency_ms,
            figures.ssd_write_blocks as f64,
            figures.hdd_write_blocks as f64,
            0.0,
            -figures.performance_per_block,
        ]
    };
    let header = String::from_iter(COLUMNS.map(|name| format!("<th>{name}</th>")));
    let mut html = format!(
        "<div class=\"scroll\"><table>\n<thead><tr><th>{}</th>{header}</tr></thead>\n",
        Escaped(heading)
    );
    for (name, figures) in rows {
        html += &format!("<tr><th>{}</th>", Escaped(name));
        for (column, cell) in cells(figures, block_bytes).iter().enumerate() {
            // By what is shown, so that figures that look the same are treated the same.
            let shown =
                |(_, other): &(String, Figures)| cells(other, block_bytes).swap_remove(column);
            let best = rows
                .iter()
                .min_by(|a, b| costs(&a.1)[column].total_cmp(&costs(&b.1)[column]));
            let is_best = COLUMNS[column] != "Allocated"
                && best.map(shown).as_ref() == Some(cell)
                && rows.iter().any(|row| shown(row) != *cell);
            html += &format!(
                "<td{}>{cell}</td>",
                if is_best { " class=\"best\"" } else { "" }
            );
        }
        html += "</tr>\n";
    }
    html + "</table></div>\n"
}

/// `None` if no VM's policy ever changed.
fn policy_changes(config: &Config, result: &SchemeResult) -> Option<String> {
    let changes = result.history.windows(2).flat_map(|pair| {
        let vms = result
            .vms
            .iter()
            .zip(pair[0].partitions.iter().zip(&pair[1].partitions));
        let changed = vms
            .filter(|(_, (old, new))| old.policy != new.policy || old.admission != new.admission);
        changed.map(|(vm, (_, new))| {
            let (when, policy) = (
                charts::moment(config, &pair[1]).1,
                crate::text::policy(new.policy),
            );
            let cells = [&when, &vm.name, &policy, &new.admission, &new.reason];
            let cells = cells.map(|cell| format!("<td class=\"words\">{}</td>", Escaped(cell)));
            format!("<tr>{}</tr>\n", cells.concat())
        })
    });
    let rows: Vec<String> = changes.collect();
    let listed = &rows[..rows.len().min(CHANGES_LISTED_MAX)];
    let header = ["From", "VM", "Policy", "Admits", "Reason"]
        .map(|name| format!("<th class=\"words\">{name}</th>"));
    (!rows.is_empty()).then(|| {
        format!(
            "<details><summary>Policy changes under {} ({}{})</summary>\n\
             <div class=\"scroll\"><table>\n<thead><tr>{}</tr></thead>\n{}</table></div></details>\n",
            result.scheme,
            if listed.len() < rows.len() { "the first " } else { "" },
            listed.len(),
            header.concat(),
            listed.concat(),
        )
    })
}
