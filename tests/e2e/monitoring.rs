//! A real Prometheus scrapes the target, and answers the dashboard's and the alerts' queries.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::harness::process::{Process, deploy, succeed, tool};
use crate::harness::{Load, MIB, Target, Variant, http_get, wait_for};

#[test]
fn each_alert_fires_on_its_trouble() {
    succeed(
        tool("promtool")
            .args(["test", "rules"])
            .arg(deploy("prometheus/alerts-test.yml")),
    );
    let expected = std::fs::read_to_string(deploy("prometheus/alerts-test.yml")).unwrap();
    for rule in alert_rules() {
        assert!(
            expected.contains(&format!("alertname={}", rule["alert"])),
            "{} is untested",
            rule["alert"]
        );
    }
}

fn alert_rules() -> Vec<Value> {
    let text = std::fs::read(deploy("prometheus/alerts.yml")).unwrap();
    let file: Value = serde_yaml_ng::from_slice(&text).unwrap();
    let groups = file["groups"].as_array().unwrap();
    groups
        .iter()
        .flat_map(|group| group["rules"].as_array().unwrap().clone())
        .collect()
}

struct Prometheus {
    address: String,
    _process: Process,
}

impl Prometheus {
    /// With the example configuration, hurried, and pointed at this target.
    fn scrape(target: &Target) -> Self {
        let config = std::fs::read_to_string(deploy("prometheus/prometheus.yml")).unwrap();
        assert!(config.contains("127.0.0.1:9469"));
        let config = config
            .replace("127.0.0.1:9469", &target.metrics_address())
            .replace("15s", "1s");
        std::fs::write(target.path("prometheus.yml"), config).unwrap();
        std::fs::copy(deploy("prometheus/alerts.yml"), target.path("alerts.yml")).unwrap();
        let mut command = tool("prometheus");
        command.current_dir(target.path("")).args([
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=tsdb",
            "--web.listen-address=127.0.0.1:0",
        ]);
        let mut process = Process::spawn(&mut command);
        let address = wait_for("Prometheus to listen", || {
            assert_eq!(process.status(), None, "Prometheus ended");
            let log = process.stderr();
            let line = log
                .lines()
                .find(|line| line.contains(r#"msg="Listening on""#));
            let address = line.and_then(|line| line.split_once("address=")?.1.split(' ').next());
            address
                .map(String::from)
                .ok_or_else(|| "it has not said where".into())
        });
        Self {
            address,
            _process: process,
        }
    }

    fn get(&self, path: &str) -> Result<Value, String> {
        let body = http_get(&self.address, &format!("/api/v1/{path}"))?;
        Ok(serde_json::from_str::<Value>(&body).unwrap()["data"].take())
    }

    /// Fails if the query is invalid or finds nothing.
    fn query(&self, query: &str) -> Result<Vec<Value>, String> {
        let escaped: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let series = self.get(&format!("query?query={escaped}"))?["result"]
            .as_array()
            .cloned();
        series
            .filter(|series| !series.is_empty())
            .ok_or_else(|| "no series".into())
    }
}

#[test]
fn every_query_finds_its_metrics_in_a_real_scrape() {
    // A budget and a parked VM, since some metrics exist only with them.
    let mut target = Target::new(Variant::EMBEDDED, "")
        .vm("web", 16 * MIB, "policy: wb")
        .vm("parked", MIB, "policy: wb")
        .started();
    target
        .connect("parked")
        .queue()
        .write(0, &[1; 4096])
        .unwrap();
    wait_for("the guest to be gone", || {
        target
            .try_rpc(
                "eci_remove_vm",
                json!({"name": "parked", "keep_dirty": true}),
            )
            .map_err(|e| e.to_string())
    });
    let budget = json!({"name": "cache0", "endurance": {"dwpd": 1_000_000}});
    target.rpc("bdev_eci_set_cache", budget);
    let prometheus = Prometheus::scrape(&target);
    let mut load = Load::new(16 * MIB, 0);
    load.run(target.connect("web").queue(), 1000);

    // Rates need two samples.
    let hits = target.volume("web").read_hit_blocks;
    wait_for("two scrapes with the hits", || {
        prometheus.query(&format!(
            r#"eci_read_hit_blocks_total{{vm="web"}} offset 2s == {hits}"#
        ))
    });

    let dashboard = std::fs::read(deploy("grafana/dashboard.json")).unwrap();
    let dashboard: Value = serde_json::from_slice(&dashboard).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let panel_queries: Vec<_> = panels
        .filter_map(|panel| panel["targets"].as_array())
        .flatten()
        .map(|query| &query["expr"])
        .collect();
    assert!(panel_queries.len() > 20);
    let variables = dashboard["templating"]["list"].as_array().unwrap().iter();
    let variable_queries = variables.filter_map(|variable| {
        let arguments = variable["query"].as_str()?.strip_prefix("label_values(")?;
        let (series, label) = arguments.strip_suffix(')')?.rsplit_once(", ")?;
        Some(format!(r#"{series} and on ({label}) {{{label}!=""}}"#))
    });
    let queries: Vec<_> = panel_queries
        .iter()
        .map(|query| query.as_str().unwrap().to_owned())
        .chain(variable_queries)
        .collect();
    // For the whole fleet, and for one VM of one host.
    for (instance, vm) in [(".+", ".+"), (&target.metrics_address(), "web|parked")] {
        for query in &queries {
            let query = query
                .replace("$instance", instance)
                .replace("$vm", vm)
                .replace("$__rate_interval", "5m");
            wait_for(&query, || prometheus.query(&query));
        }
    }

    // A misspelt name is no error to Prometheus, and an `or` can hide it.
    let names: BTreeSet<String> =
        serde_json::from_value(prometheus.get("label/__name__/values").unwrap()).unwrap();
    let rules = alert_rules();
    let alert_queries = rules.iter().map(|rule| rule["expr"].as_str().unwrap());
    for query in alert_queries.chain(queries.iter().map(String::as_str)) {
        let words = query.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let metrics: Vec<_> = words
            .filter(|&word| word.starts_with("eci_") || word == "up")
            .collect();
        assert!(!metrics.is_empty(), "{query} names no metric");
        for metric in metrics {
            assert!(
                names.contains(metric),
                "there is no {metric}, which {query} needs"
            );
        }
    }

    // Every rule was evaluated, and only the true trouble is noticed.
    wait_for("the rules to be evaluated", || {
        let loaded = prometheus.get("rules")?["groups"][0]["rules"].take();
        let loaded = loaded.as_array().unwrap();
        let noticed = |name| {
            loaded
                .iter()
                .any(|rule| rule["name"] == name && rule["state"] != "inactive")
        };
        let sound = loaded.len() == rules.len() && loaded.iter().all(|rule| rule["health"] == "ok");
        if sound
            && noticed("EciDirtyDataParked")
            && !noticed("EciSsdFailed")
            && !noticed("EciTargetDown")
        {
            Ok(())
        } else {
            Err(format!("{loaded:?}"))
        }
    });
    target.stop();
    wait_for("the target to be missed", || {
        prometheus.query(r#"ALERTS{alertname="EciTargetDown"}"#)
    });
}
