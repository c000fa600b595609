# Every coordinator reports on the whole cluster, so those rules drop the label `instance`.
groups:
  - name: regrow
    rules:
      - alert: RegrowCoordinatorDown
        expr: absent(up{job="regrow-coordinator"} == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator answers, so nothing is served or repaired.
          runbook: docs/runbooks.md#no-coordinator-answers

      - alert: RegrowCoordinatorMissing
        expr: up{job="regrow-coordinator"} == 0 and on () up{job="regrow-coordinator"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Coordinator {{ $labels.instance }} is down or out of touch with its database. Others serve.
          runbook: docs/runbooks.md#no-coordinator-answers

      - alert: RegrowDataUnavailable
        expr: min without (instance) (regrow_health{state="unavailable"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some data cannot be read. `regrow status` says what is needed.
          runbook: docs/runbooks.md#data-cannot-be-read

      - alert: RegrowNoRedundancy
        expr: max without (instance) (regrow_failures_survivable == 0 and regrow_degraded_segments > 0)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: One more failure may make data unreadable.
          runbook: docs/runbooks.md#no-redundancy-is-left

      - alert: RegrowPutsFailing
        expr: max without (instance) (regrow_write_failures_survivable) < 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Puts to the pool default fail. `regrow status` says why.
          runbook: docs/runbooks.md#puts-fail

      # The nodes can have much free space that no segment can use, so RegrowNodeFilling is not enough.
      - alert: RegrowLowUsableSpace
        expr: >-
          max without (instance) (
            regrow_usable_bytes < 0.1 * sum without (node, zone) (regrow_node_used_bytes)
            and regrow_write_failures_survivable >= 0
          )
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Only {{ $value | humanize1024 }}B more fit in the pool default. `regrow status` says whether a rebalance helps.
          runbook: docs/runbooks.md#the-disks-are-filling

      # Longer than the default --dead-after, during which nothing is meant to be rebuilt.
      - alert: RegrowRepairStalled
        expr: >-
          min without (instance) (regrow_degraded_segments) > 0
          unless sum without (instance, kind, helper) (rate(regrow_job_helper_payload_bytes_total[5m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Segments are degraded and no job is reading. `regrow status` says why.
          runbook: docs/runbooks.md#repair-does-not-go-on

      - alert: RegrowNodeFailing
        expr: max without (instance) (regrow_node_state{state="failing"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} has a failing disk or cannot be reached. `regrow status` gives the cause.
          runbook: docs/runbooks.md#a-node-is-failing

      - alert: RegrowNodeDead
        expr: max without (instance) (regrow_node_state{state="dead"}) == 1
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} is dead. Replace it, or drain and forget it.
          runbook: docs/runbooks.md#a-node-is-down

      - alert: RegrowNodeFilling
        expr: min without (instance) (regrow_node_free_bytes / regrow_node_capacity_bytes) < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} has less than 10% free. Add a node and rebalance.
          runbook: docs/runbooks.md#the-disks-are-filling

      - alert: RegrowDiskLosingFiles
        expr: >-
          increase(regrow_disk_lost_files_total[1h]) * on (instance) group_left (node) regrow_disk_info > 0
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} has found damaged or missing files. Check its disk.
          runbook: docs/runbooks.md#a-disk-loses-files

      - alert: RegrowNeedsAttention
        expr: max without (instance) (regrow_warnings) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The cluster has a warning. `regrow status` shows it.
          runbook: docs/runbooks.md#runbooks
