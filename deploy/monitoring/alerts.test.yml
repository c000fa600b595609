# promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a healthy cluster raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="regrow-coordinator"}', values: 1x90}
      - {series: 'regrow_health{state="unavailable"}', values: 0x90}
      - {series: regrow_failures_survivable, values: 2x90}
      - {series: regrow_degraded_segments, values: 0x90}
      - {series: regrow_write_failures_survivable, values: 0x90}
      - {series: regrow_usable_bytes, values: 30x90}
      - {series: 'regrow_node_used_bytes{node="a"}', values: 50x90}
      - {series: regrow_warnings, values: 0x90}
      - {series: 'regrow_node_state{state="dead"}', values: 0x90}
      - {series: 'regrow_node_state{state="failing"}', values: 0x90}
      - {series: 'regrow_node_free_bytes{node="a"}', values: 50x90}
      - {series: 'regrow_node_capacity_bytes{node="a"}', values: 100x90}
      # A silent node reports no space at all.
      - {series: 'regrow_node_free_bytes{node="b"}', values: 0x90}
      - {series: 'regrow_node_capacity_bytes{node="b"}', values: 0x90}
      - {series: regrow_disk_lost_files_total, values: 3x90}
      - {series: 'regrow_disk_info{node="a"}', values: 1x90}
    promql_expr_test:
      - {expr: ALERTS, eval_time: 80m, exp_samples: []}

  - name: a cluster in every kind of trouble raises ten
    interval: 1m
    input_series:
      - {series: 'up{job="regrow-coordinator"}', values: 0x90}
      - {series: 'regrow_health{state="unavailable"}', values: 1x90}
      - {series: regrow_failures_survivable, values: 0x90}
      - {series: regrow_degraded_segments, values: 5x90}
      - {series: regrow_warnings, values: 1x90}
      - {series: regrow_write_failures_survivable, values: -1x90}
      - {series: regrow_usable_bytes, values: 3x90}
      - {series: 'regrow_node_used_bytes{node="a"}', values: 95x90}
      - {series: 'regrow_node_state{state="dead"}', values: 1x90}
      - {series: 'regrow_node_state{state="failing"}', values: 1x90}
      - {series: regrow_node_free_bytes, values: 5x90}
      - {series: regrow_node_capacity_bytes, values: 100x90}
      - {series: regrow_disk_lost_files_total, values: 0+1x90}
      - {series: 'regrow_disk_info{node="a"}', values: 1x90}
    promql_expr_test:
      - expr: count(ALERTS{alertstate="firing"})
        eval_time: 80m
        exp_samples: [{labels: "{}", value: 10}]

  - name: a long repair is stalled only once it stops reading, whichever coordinator runs it
    interval: 1m
    input_series:
      - {series: 'regrow_degraded_segments{instance="c"}', values: 5x90}
      - {series: 'regrow_degraded_segments{instance="follower"}', values: 5x90}
      - {series: 'regrow_job_helper_payload_bytes_total{instance="c",helper="a"}', values: 0+10x40 400x50}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="RegrowRepairStalled"}', eval_time: 40m, exp_samples: []}
      - expr: count(ALERTS{alertname="RegrowRepairStalled",alertstate="firing"})
        eval_time: 80m
        exp_samples: [{labels: "{}", value: 1}]

  - name: the loss of one of two coordinators is only a warning
    interval: 1m
    input_series:
      - {series: 'up{job="regrow-coordinator",instance="a"}', values: 1x20}
      - {series: 'up{job="regrow-coordinator",instance="b"}', values: 0x20}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS)
        eval_time: 10m
        exp_samples: [{labels: '{alertname="RegrowCoordinatorMissing",instance="b"}', value: 1}]

  - name: usable space runs low, and then puts fail, though one node is empty
    interval: 1m
    input_series:
      - {series: 'regrow_usable_bytes{instance="c"}', values: 4096x19 2048x29 0x20}
      - {series: 'regrow_write_failures_survivable{instance="c"}', values: 1x49 -1x20}
      - {series: 'regrow_node_used_bytes{instance="c",node="a",zone="x"}', values: 15000x70}
      - {series: 'regrow_node_used_bytes{instance="c",node="b",zone="y"}', values: 15000x70}
      - {series: 'regrow_node_used_bytes{instance="c",node="new",zone="y"}', values: 0x70}
    alert_rule_test:
      - {alertname: RegrowLowUsableSpace, eval_time: 19m, exp_alerts: []}
      - alertname: RegrowLowUsableSpace
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Only 2kiB more fit in the pool default. `regrow status` says whether a rebalance helps.
              runbook: docs/runbooks.md#the-disks-are-filling
      - {alertname: RegrowLowUsableSpace, eval_time: 60m, exp_alerts: []}
      - {alertname: RegrowPutsFailing, eval_time: 49m, exp_alerts: []}
      - alertname: RegrowPutsFailing
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Puts to the pool default fail. `regrow status` says why.
              runbook: docs/runbooks.md#puts-fail
