# A whole Prometheus configuration. For one that you have already, copy the job and the rule file.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts know the targets by this name.
  - job_name: eci-target
    static_configs:
      # One entry a hypervisor. A target listens on loopback unless `metrics_listen` says otherwise.
      - targets: ["127.0.0.1:9469"]
