groups:
  - name: keyloom
    rules:
      # A target that is down has no metrics to say what it is. Its labels do: those from annotations, from
      # a ServiceMonitor, or of a static job. Failing that, it has had the metrics, or this very alert.
      - alert: KeyloomDown
        expr: >-
          up == 0 and on (job, instance, pod) (
            up{app_kubernetes_io_name="keyloom"} or up{container="keyloom"} or up{job="keyloom"}
            or last_over_time(keyloom_connected_clients[1d])
            or last_over_time(ALERTS{alertname="KeyloomDown"}[1d]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes"
      - alert: KeyloomRestarting
        expr: changes(keyloom_start_time_seconds[30m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting"
      # A group is a Helm release, or else a job.
      - alert: KeyloomNoPrimary
        expr: >-
          min by (job, namespace, app_kubernetes_io_instance) (keyloom_replication_is_replica) == 1
          and max by (job, namespace, app_kubernetes_io_instance) (keyloom_replication_link_up) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ or $labels.app_kubernetes_io_instance $labels.job }} has only replicas, and none follows a primary"
      - alert: KeyloomShardStalled
        expr: keyloom_shard_stalled == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.instance }} makes no progress"
      - alert: KeyloomRefusingWrites
        expr: rate(keyloom_errors_total{code="OOM"}[5m]) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is at maxmemory and cannot evict"
      - alert: KeyloomRefusingConnections
        expr: rate(keyloom_rejected_connections_total[5m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is turning clients away"
      - alert: KeyloomSnapshotFailing
        expr: keyloom_snapshot_last_failed == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot write its snapshot"
      - alert: KeyloomReplicaCutOff
        expr: keyloom_replication_link_up == 0 and keyloom_replication_is_replica == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not follow its primary"
          description: INFO replication and the log give the reason.
      - alert: KeyloomReplicaBehind
        expr: keyloom_replication_lag_seconds > 10 or keyloom_replication_lag_bytes > 64 * 2^20
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A replica of {{ $labels.instance }} is far behind"
      - alert: KeyloomRepeatedFullSyncs
        expr: increase(keyloom_replication_syncs_total{kind="full"}[15m]) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps sending snapshots to its replicas"
          description: Raise repl-backlog-size, or the replicas' client-output-buffer-limit.
      - alert: KeyloomClusterDown
        expr: keyloom_cluster_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} serves no keys, as its cluster is down"
      - alert: KeyloomAppendOnlyFileUnwritable
        expr: keyloom_aof_write_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} refuses writes, as it cannot write its append-only file"
      - alert: KeyloomAppendOnlyRewriteFailing
        expr: keyloom_aof_last_rewrite_failed == 1 and keyloom_aof_enabled == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot rewrite its append-only file"
      - alert: KeyloomSlowCommands
        expr: >-
          histogram_quantile(0.99,
            sum by (job, instance, le) (rate(keyloom_command_duration_seconds_bucket[5m]))) > 0.01
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "One command in a hundred on {{ $labels.instance }} runs for over 10 ms"
      - alert: KeyloomCertificateExpiring
        expr: keyloom_tls_certificate_expiry_time_seconds - time() < 7 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The certificate of {{ $labels.instance }} has less than a week left"
