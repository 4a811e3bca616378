# For each alert, series with one sample a minute, in promtool's notation, and the minutes at which it
# must be quiet or firing. `labels` are those that it fires with, besides its own.
KeyloomDown:
  - case: it stays down for days, past the memory of its metrics, and then returns
    series:
      up{job="cache", instance="a"}: 1x9 0x3000 1x9
      keyloom_connected_clients{job="cache", instance="a"}: 1x9 stale
    labels: {job: cache, instance: a}
    quiet: [9, 11, 3012]
    firing: [12, 90, 3000]
  - case: a replaced pod never comes up, under annotations
    series:
      up{job="pods", instance="old", app_kubernetes_io_name="keyloom"}: 1x4 stale
      up{job="pods", instance="new", app_kubernetes_io_name="keyloom"}: _x5 0x90
    labels: {job: pods, instance: new, app_kubernetes_io_name: keyloom}
    quiet: [6]
    firing: [7, 90]
  - case: a pod never comes up, under a ServiceMonitor, and is then removed
    series:
      up{job="my-keyloom-pods", instance="a", container="keyloom"}: 0x90 stale
    labels: {job: my-keyloom-pods, instance: a, container: keyloom}
    quiet: [1, 91]
    firing: [2, 90]
  - case: a static target never comes up
    series:
      up{job="keyloom", instance="a"}: "0x9"
    labels: {job: keyloom, instance: a}
    firing: [2]
  - case: other programs are down, one at an address that a server had
    series:
      keyloom_connected_clients{job="pods", instance="a", pod="keyloom-0"}: 1x4 stale
      up{job="pods", instance="a", pod="web", app_kubernetes_io_name="web"}: _x5 0x20
      up{job="node", instance="b"}: "0x20"
    quiet: [20]
KeyloomRestarting:
  - case: it keeps starting
    series:
      keyloom_start_time_seconds: 1x4 2x4 3x4 4x60
    quiet: [14, 60]
    firing: [15]
KeyloomNoPrimary:
  - case: the primary is lost, and a replica takes over late, beside a sound group
    series:
      keyloom_replication_is_replica{job="j", namespace="n", instance="a"}: 0x4 stale
      keyloom_replication_link_up{job="j", namespace="n", instance="a"}: 0x4 stale
      keyloom_replication_is_replica{job="j", namespace="n", instance="b"}: 1x9 0x9
      keyloom_replication_link_up{job="j", namespace="n", instance="b"}: 1x4 0x14
      keyloom_replication_is_replica{job="j", namespace="n", app_kubernetes_io_instance="x"}: "0x19"
      keyloom_replication_link_up{job="j", namespace="n", app_kubernetes_io_instance="x"}: "0x19"
    labels: {job: j, namespace: n}
    quiet: [4, 5, 10]
    firing: [6, 9]
  - case: a replica follows a primary that is not scraped
    series:
      keyloom_replication_is_replica: 1x9
      keyloom_replication_link_up: 1x9
    quiet: [9]
KeyloomShardStalled:
  - case: one of two shards stalls for a while
    series:
      keyloom_shard_stalled{shard="0"}: "0x9"
      keyloom_shard_stalled{shard="1"}: 0 1x3 0x4
    labels: {shard: "1"}
    quiet: [1, 5]
    firing: [2]
KeyloomRefusingWrites:
  - case: OOM errors go on for a while, and others all the time
    series:
      keyloom_errors_total{code="OOM"}: 0x9 1+1x9 10x10
      keyloom_errors_total{code="ERR"}: 0+9x30
    labels: {code: OOM}
    quiet: [9, 14, 30]
    firing: [15]
KeyloomRefusingConnections:
  - case: clients are turned away for a while
    series:
      keyloom_rejected_connections_total: 0x9 1+1x9 10x10
    quiet: [9, 14, 30]
    firing: [15]
KeyloomSnapshotFailing:
  - case: saves fail for a while
    series:
      keyloom_snapshot_last_failed: 0 1x14 0
    quiet: [10, 16]
    firing: [11]
KeyloomReplicaCutOff:
  - case: a replica loses its link, and a primary has none
    series:
      keyloom_replication_is_replica{instance="a"}: "0x19"
      keyloom_replication_link_up{instance="a"}: "0x19"
      keyloom_replication_is_replica{instance="b"}: 1x19
      keyloom_replication_link_up{instance="b"}: 1 0x9 1x8
    labels: {instance: b}
    quiet: [5, 11]
    firing: [6]
KeyloomReplicaBehind:
  - case: it is silent, then sound, and then far behind
    series:
      keyloom_replication_lag_seconds: 11x9 1x29
      keyloom_replication_lag_bytes: 1000x19 70000000x19
    quiet: [4, 19, 24]
    firing: [5, 25]
KeyloomRepeatedFullSyncs:
  - case: a few full syncs, and then one a minute
    series:
      keyloom_replication_syncs_total{kind="full"}: 0 2x28 3+1x19
      keyloom_replication_syncs_total{kind="partial"}: 0+9x49
    labels: {kind: full}
    quiet: [10, 29]
    firing: [45]
KeyloomClusterDown:
  - case: the cluster is down for a while
    series:
      keyloom_cluster_up: 1 0x3 1
    quiet: [1, 5]
    firing: [2]
KeyloomAppendOnlyFileUnwritable:
  - case: writes fail for a while
    series:
      keyloom_aof_write_failing: 0 1x3 0
    quiet: [1, 5]
    firing: [2]
KeyloomAppendOnlyRewriteFailing:
  - case: rewrites fail until the file is switched off
    series:
      keyloom_aof_last_rewrite_failed: 0 1x19
      keyloom_aof_enabled: 1x14 0x5
    quiet: [10, 15]
    firing: [11]
KeyloomSlowCommands:
  - case: one command in a thousand is slow, and then one in ten
    series:
      keyloom_command_duration_seconds_bucket{instance="a", le="0.01"}: 0+999x19 19881+900x19
      keyloom_command_duration_seconds_bucket{instance="a", le="0.1"}: 0+1000x39
      keyloom_command_duration_seconds_bucket{instance="a", le="+Inf"}: 0+1000x39
    labels: {instance: a}
    quiet: [19, 29]
    firing: [35]
KeyloomCertificateExpiring:
  - case: a week and ten minutes are left, and later it is renewed
    series:
      keyloom_tls_certificate_expiry_time_seconds: 605400x29 9000000
    quiet: [9, 30]
    firing: [25]
