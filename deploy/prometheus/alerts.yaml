groups:
  - name: hypertail
    rules:
      - alert: HypertailDown
        expr: up{job=~".*hypertail.*"} == 0 or absent(hypertail_build_info)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Hypertail cannot be scraped. Its slot keeps WAL until it runs again."

      # A standby is not ready, so this asks whether any instance of a slot is.
      - alert: HypertailNotStreaming
        expr: max by (job, slot) (hypertail_ready * on (job, instance) group_left (slot) hypertail_build_info) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "No instance streams slot {{ $labels.slot }}. Read the log, or run hypertail check."

      - alert: HypertailStuck
        expr: hypertail_healthy == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Hypertail is stuck. /healthz says why; restart it."

      - alert: HypertailSinkUnavailable
        expr: hypertail_sink_available == 0 unless on (job, instance) hypertail_phase{phase="standby"} == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "The sink is failing. Nothing is lost, but WAL piles up until it is back."

      - alert: HypertailLagging
        expr: hypertail_lag_seconds > 300
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Events arrive more than five minutes late. Look at the latency of the sink."

      # Set the threshold to about half of max_slot_wal_keep_size, or of the free disk.
      - alert: HypertailRetainedWalHigh
        expr: hypertail_retained_wal_bytes > 5 * 1024 ^ 3
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The slot keeps more than 5 GiB of WAL. Past max_slot_wal_keep_size it is lost."

      - alert: HypertailReconnecting
        expr: increase(hypertail_reconnects_total[15m]) > 5
        labels: { severity: warning }
        annotations:
          summary: "The connection to PostgreSQL keeps breaking. The log has the cause."

      - alert: HypertailDeadLetters
        expr: increase(hypertail_dead_letters_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Events went to the dead-letter topic, so consumers lack them."

      - alert: HypertailCaptureGap
        expr: hypertail_capture_gaps > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.kind }} {{ $labels.table }}: hypertail check prints the SQL that fixes it."

      - alert: HypertailSnapshotStalled
        expr: >-
          sum by (job, instance) (changes(hypertail_snapshot_rows[10m])) == 0
          and on (job, instance) hypertail_snapshots_active > 0
        for: 20m
        labels: { severity: warning }
        annotations:
          summary: "A snapshot copies no rows. It may be waiting for a lock or a long transaction."
