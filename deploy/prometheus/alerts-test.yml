# Each alert fires for the host that has the trouble, and none for the healthy one.

rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="eci-target", instance="good"}', values: 1x180}
      - {series: 'eci_vm_up{instance="good", vm="web"}', values: 1x180}
      - {series: 'eci_ssd_failed{instance="good"}', values: 0x180}
      - {series: 'eci_hdd_failed{instance="good", vm="web"}', values: 0x180}
      - {series: 'eci_hdd_full{instance="good", vm="web"}', values: 0x180}
      - {series: 'eci_lost_sectors{instance="good", vm="web"}', values: 0x180}
      - {series: 'eci_dirty_age_seconds{instance="good", vm="web"}', values: 300x180}
      # A burst of three times the budget, made up for afterwards.
      - {series: 'eci_endurance_budget_used_ratio{instance="good"}', values: 0.9x160 3x4 0.5x14}
      # Errors of long ago.
      - {series: 'eci_io_errors_total{instance="good", vm="web", device="hdd"}', values: 0 3x179}

      - {series: 'up{job="eci-target", instance="down"}', values: 1x170 0x9}
      - {series: 'eci_vm_up{instance="bad", vm="refused"}', values: 0x180}
      - {series: 'eci_ssd_failed{instance="bad"}', values: 0x179 1}
      - {series: 'eci_hdd_failed{instance="bad", vm="failed"}', values: 1x180}
      - {series: 'eci_hdd_failed{instance="bad", vm="full"}', values: 0x180}
      - {series: 'eci_hdd_full{instance="bad", vm="full"}', values: 1x180}
      - {series: 'eci_lost_sectors{instance="bad", vm="web"}', values: 8x180}
      - {series: 'eci_dirty_age_seconds{instance="bad", vm="full"}', values: 0+60x180}
      - {series: 'eci_parked_dirty_bytes{instance="bad", vm="refused"}', values: 4096x180}
      - {series: 'eci_endurance_budget_used_ratio{instance="bad"}', values: 1.3x180}
      - {series: 'eci_io_errors_total{instance="bad", vm="failed", device="hdd"}', values: 0+1x180}
      - {series: 'eci_checksum_errors_total{instance="bad", vm="web"}', values: 0x175 1x4}

    promql_expr_test:
      - expr: count by (alertname, instance, vm) (ALERTS{alertstate="firing"})
        eval_time: 180m
        exp_samples:
          - {labels: '{alertname="EciTargetDown", instance="down"}', value: 1}
          - {labels: '{alertname="EciVmNotServed", instance="bad", vm="refused"}', value: 1}
          - {labels: '{alertname="EciSsdFailed", instance="bad"}', value: 1}
          - {labels: '{alertname="EciHddFailed", instance="bad", vm="failed"}', value: 1}
          - {labels: '{alertname="EciHddFailed", instance="bad", vm="full"}', value: 1}
          - {labels: '{alertname="EciDataLost", instance="bad", vm="web"}', value: 1}
          - {labels: '{alertname="EciDirtyDataStuck", instance="bad", vm="full"}', value: 1}
          - {labels: '{alertname="EciDirtyDataParked", instance="bad", vm="refused"}', value: 1}
          - {labels: '{alertname="EciEnduranceBudgetExceeded", instance="bad"}', value: 1}
          - {labels: '{alertname="EciDeviceErrors", instance="bad", vm="failed"}', value: 1}
          - {labels: '{alertname="EciDeviceErrors", instance="bad", vm="web"}', value: 1}
