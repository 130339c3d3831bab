# Prometheus alert rules for workers that are scraped as the job "eci". docs/operations.md explains the metrics.
groups:
  - name: eci-stream
    rules:
      - alert: EciNoWorker
        expr: absent(up{job="eci"} == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No worker answers. If one exited with code 1, the last line of its log says why.

      - alert: EciWorkerNotReady
        expr: eci_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says what it is waiting for."

      - alert: EciStreamStuck
        expr: sum by (job) (eci_consumer_lag_records) > 0 and sum by (job) (increase(eci_batch_seconds_count[5m])) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Input is waiting, and no batch has been committed for 5 minutes.

      - alert: EciFallingBehind
        expr: eci_consumer_lag_records > 100000 and deriv(eci_consumer_lag_records[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanize }} records behind, and losing ground. Add a worker."

      - alert: EciSlowBatches
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(eci_batch_seconds_bucket[10m]))) > 5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Batches on {{ $labels.instance }} take seconds. Check the brokers, or lower ECI_BATCH_EVENTS."

      - alert: EciAuditDisconnected
        expr: eci_audit_connected == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The audit writer on {{ $labels.instance }} is waiting. It must resume within the topics' retention."

      - alert: EciAuditFallingBehind
        expr: eci_audit_lag_records > 100000 and deriv(eci_audit_lag_records[10m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Postgres is {{ $value | humanize }} records behind, and losing ground."

      - alert: EciPruningFails
        expr: increase(eci_audit_pruning_failures_total[3h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "History past retention_days is not being removed. The log of {{ $labels.instance }} says why."

      # docs/health.md explains the states. `warming` is no fault, and has no alert.
      - alert: EciSeriesBroken
        expr: sum by (job) (eci_series_by_state{state="broken"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} series are broken: their labels fall far outside their intervals. Run `eci status`."

      - alert: EciSeriesSilent
        expr: sum by (job) (eci_series_by_state{state="silent"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} series are silent: their forecasts or labels have stopped. Run `eci status`."

      - alert: EciSeriesUnjoined
        expr: sum by (job) (eci_series_by_state{state="unjoined"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} series are unjoined: their forecasts and labels do not meet. Run `eci status`."

      - alert: EciSeriesRejected
        expr: sum by (job) (eci_series_by_state{state="rejected"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} series have most of their events rejected. Run `eci status`."

      - alert: EciSeriesRevised
        expr: sum by (job) (eci_series_by_state{state="revised"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} series learn from labels that are corrected later. Run `eci status`."

      - alert: EciEventsRejected
        expr: sum by (job, reason) (increase(eci_rejected_events_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Events are rejected as {{ $labels.reason }}. The view eci.rejected names the field and the fix."

      - alert: EciInputCompacted
        expr: sum by (job) (increase(eci_compacted_records_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Compaction removed input before it was read. The worker's log names the topic."

      - alert: EciFeedNeedsASetting
        expr: sum by (job, reason) (increase(eci_feed_warnings_total[25h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Some intervals are wrong ({{ $labels.reason }}). The worker's log names the series and the fix."

      - alert: EciEventsExpiring
        expr: sum by (job, kind) (increase(eci_expired_events_total[1h])) > 0
        labels: {severity: info}
        annotations:
          summary: "A {{ $labels.kind }} waited in vain for its other half. Check that both name the same times."

      # For a level of 0.9. This is all series together; `eci audit --check` judges each on its own.
      - alert: EciMissRateHigh
        expr: >
          sum by (job) (increase(eci_misses_total[1d])) / sum by (job) (increase(eci_judged_intervals_total[1d])) > 0.15
          and sum by (job) (increase(eci_judged_intervals_total[1d])) > 1000
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the last day's intervals missed. Run `eci audit`."
