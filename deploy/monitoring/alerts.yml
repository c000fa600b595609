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

      - alert: RegrowCoordinatorMissing
        expr: up{job="regrow-coordinator"} == 0 and on () up{job="regrow-coordinator"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Coordinator {{ $labels.instance }} is down or out of touch with its database. Others serve.

      - alert: RegrowDataUnavailable
        expr: min without (instance) (regrow_health{state="unavailable"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some data cannot be read. `regrow status` says what is needed.

      - alert: RegrowNoRedundancy
        expr: max without (instance) (regrow_failures_survivable == 0 and regrow_degraded_segments > 0)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: One more failure may make data unreadable.

      - alert: RegrowPutsFailing
        expr: max without (instance) (regrow_write_failures_survivable) < 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Puts to the pool default fail. `regrow status` says why.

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

      # Longer than the default --dead-after, during which nothing is meant to be rebuilt.
      - alert: RegrowRepairStalled
        expr: >-
          min without (instance) (regrow_degraded_segments) > 0
          unless sum without (instance, kind, helper) (rate(regrow_job_helper_payload_bytes_total[5m])) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: Segments are degraded and no job is reading. `regrow status` says why.

      - alert: RegrowNodeFailing
        expr: max without (instance) (regrow_node_state{state="failing"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} has a failing disk or cannot be reached. `regrow status` gives the cause.

      - alert: RegrowNodeDead
        expr: max without (instance) (regrow_node_state{state="dead"}) == 1
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} is dead. Replace it, or drain and forget it.

      - alert: RegrowNodeFilling
        expr: min without (instance) (regrow_node_free_bytes / regrow_node_capacity_bytes) < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} has less than 10% free. Add a node and rebalance.

      - alert: RegrowDiskLosingFiles
        expr: >-
          increase(regrow_disk_lost_files_total[1h]) * on (instance) group_left (node) regrow_disk_info > 0
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} has found damaged or missing files. Check its disk.

      - alert: RegrowNeedsAttention
        expr: max without (instance) (regrow_warnings) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The cluster has a warning. `regrow status` shows it.
