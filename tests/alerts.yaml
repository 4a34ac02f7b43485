# promtool test rules tests/alerts.yaml
# In each test the cluster "bad" must alert, and every other cluster must not.
rule_files: [../charts/slotwise/rules/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: slots that stay unserved, but not a failover or a new cluster
    interval: 1m
    input_series:
      - {series: 'slotwise_cluster_slots_served{namespace="a", cluster="bad"}', values: '16384 16384 10923x5'}
      - {series: 'slotwise_cluster_slots_served{namespace="a", cluster="failover"}', values: '16384x3 10923 16384x3'}
      - {series: 'slotwise_cluster_slots_served{namespace="a", cluster="new"}', values: '0x8'}
    alert_rule_test:
      - {alertname: SlotwiseSlotsUnserved, eval_time: 2m, exp_alerts: []}
      - alertname: SlotwiseSlotsUnserved
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: a, cluster: bad}
            exp_annotations: {summary: a/bad does not serve 5461 slots}

  - name: unserved slots while the operator is down
    interval: 1m
    input_series:
      - {series: 'redis_cluster_slots_fail{namespace="a", cluster="bad", shard="1", pod="p"}', values: '0 0 5461x5'}
      - {series: 'redis_cluster_slots_pfail{namespace="a", cluster="bad", shard="1", pod="p"}', values: '0x8'}
      - {series: 'slotwise_master{namespace="a", cluster="bad", shard="1", pod="p"}', values: '1x8'}
      - {series: 'redis_cluster_slots_fail{namespace="a", cluster="redis", shard="1", pod="r"}', values: '5461x8'}
      - {series: 'redis_cluster_slots_pfail{namespace="a", cluster="redis", shard="1", pod="r"}', values: '0x8'}
    alert_rule_test:
      - {alertname: SlotwiseSlotsUnserved, eval_time: 2m, exp_alerts: []}
      - alertname: SlotwiseSlotsUnserved
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: a, cluster: bad}
            exp_annotations: {summary: a/bad does not serve 5461 slots}

  - name: a shard with slots that lacks a wanted replica
    interval: 1m
    input_series:
      - {series: 'slotwise_shard_synced_replicas{namespace="a", cluster="bad", shard="1"}', values: '1 0x10'}
      - {series: 'slotwise_shard_slots{namespace="a", cluster="bad", shard="1"}', values: '100x11'}
      - {series: 'slotwise_cluster_replicas_per_master_desired{namespace="a", cluster="bad"}', values: '1x11'}
      - {series: 'slotwise_shard_synced_replicas{namespace="a", cluster="none-wanted", shard="1"}', values: '1 0x10'}
      - {series: 'slotwise_shard_slots{namespace="a", cluster="none-wanted", shard="1"}', values: '100x11'}
      - {series: 'slotwise_cluster_replicas_per_master_desired{namespace="a", cluster="none-wanted"}', values: '0x11'}
      - {series: 'slotwise_shard_synced_replicas{namespace="a", cluster="empty", shard="1"}', values: '1 0x10'}
      - {series: 'slotwise_shard_slots{namespace="a", cluster="empty", shard="1"}', values: '0x11'}
      - {series: 'slotwise_cluster_replicas_per_master_desired{namespace="a", cluster="empty"}', values: '1x11'}
    alert_rule_test:
      - {alertname: SlotwiseShardWithoutReplica, eval_time: 4m, exp_alerts: []}
      - alertname: SlotwiseShardWithoutReplica
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, cluster: bad, shard: "1"}
            exp_annotations: {summary: Shard 1 of a/bad has no synced replica}

  - name: lasting lag, but not a burst
    interval: 1m
    input_series:
      - {series: 'slotwise_replica_lag_bytes{namespace="a", cluster="bad", shard="1", pod="p"}', values: '67108864x10'}
      - {series: 'slotwise_replica_lag_bytes{namespace="a", cluster="burst", shard="1", pod="q"}', values: '0x4 67108864x2 0x3'}
      - {series: 'slotwise_replica_lag_bytes{namespace="a", cluster="busy", shard="1", pod="r"}', values: '1048576x10'}
    alert_rule_test:
      - {alertname: SlotwiseReplicationLag, eval_time: 4m, exp_alerts: []}
      - alertname: SlotwiseReplicationLag
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, cluster: bad, shard: "1"}
            exp_annotations: {summary: A replica in shard 1 of a/bad is 64MiB behind}

  - name: a master near a limit that it does not evict for
    interval: 1m
    input_series:
      - {series: 'redis_memory_used_bytes{namespace="a", cluster="bad", shard="1", pod="bad"}', values: '95x10'}
      - {series: 'redis_memory_max_bytes{namespace="a", cluster="bad", shard="1", pod="bad"}', values: '100x10'}
      - {series: 'redis_evicted_keys_total{namespace="a", cluster="bad", shard="1", pod="bad"}', values: '0x10'}
      - {series: 'slotwise_master{namespace="a", cluster="bad", shard="1", pod="bad"}', values: '1x10'}
      - {series: 'redis_memory_used_bytes{namespace="a", cluster="cache", shard="1", pod="cache"}', values: '95x10'}
      - {series: 'redis_memory_max_bytes{namespace="a", cluster="cache", shard="1", pod="cache"}', values: '100x10'}
      - {series: 'redis_evicted_keys_total{namespace="a", cluster="cache", shard="1", pod="cache"}', values: '0+5x10'}
      - {series: 'slotwise_master{namespace="a", cluster="cache", shard="1", pod="cache"}', values: '1x10'}
      - {series: 'redis_memory_used_bytes{namespace="a", cluster="unlimited", shard="1", pod="unlimited"}', values: '95x10'}
      - {series: 'redis_memory_max_bytes{namespace="a", cluster="unlimited", shard="1", pod="unlimited"}', values: '0x10'}
      - {series: 'redis_evicted_keys_total{namespace="a", cluster="unlimited", shard="1", pod="unlimited"}', values: '0x10'}
      - {series: 'slotwise_master{namespace="a", cluster="unlimited", shard="1", pod="unlimited"}', values: '1x10'}
      - {series: 'redis_memory_used_bytes{namespace="a", cluster="roomy", shard="1", pod="roomy"}', values: '95x10'}
      - {series: 'redis_memory_max_bytes{namespace="a", cluster="roomy", shard="1", pod="roomy"}', values: '200x10'}
      - {series: 'redis_evicted_keys_total{namespace="a", cluster="roomy", shard="1", pod="roomy"}', values: '0x10'}
      - {series: 'slotwise_master{namespace="a", cluster="roomy", shard="1", pod="roomy"}', values: '1x10'}
    alert_rule_test:
      - {alertname: SlotwiseMemoryNearLimit, eval_time: 4m, exp_alerts: []}
      - alertname: SlotwiseMemoryNearLimit
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, cluster: bad, shard: "1"}
            exp_annotations: {summary: Shard 1 of a/bad uses 95% of its maxmemory}

  - name: each kind of file that cannot be written
    interval: 1m
    input_series:
      - {series: 'redis_aof_last_write_status{namespace="a", cluster="bad", shard="1", pod="aof"}', values: '1 1 0x5'}
      - {series: 'slotwise_master{namespace="a", cluster="bad", shard="1", pod="aof"}', values: '0x8'}
      - {series: 'redis_aof_last_bgrewrite_status{namespace="a", cluster="bad", shard="1", pod="rewrite"}', values: '1 1 0x5'}
      - {series: 'slotwise_master{namespace="a", cluster="bad", shard="1", pod="rewrite"}', values: '0x8'}
      - {series: 'redis_rdb_last_bgsave_status{namespace="a", cluster="bad", shard="1", pod="rdb"}', values: '1 1 0x5'}
      - {series: 'slotwise_master{namespace="a", cluster="bad", shard="1", pod="rdb"}', values: '0x8'}
      - {series: 'redis_aof_last_write_status{namespace="a", cluster="good", shard="1", pod="good"}', values: '1x8'}
      - {series: 'slotwise_master{namespace="a", cluster="good", shard="1", pod="good"}', values: '1x8'}
    alert_rule_test:
      - {alertname: SlotwisePersistenceFailing, eval_time: 2m, exp_alerts: []}
      - alertname: SlotwisePersistenceFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: {severity: critical, namespace: a, cluster: bad, pod: aof}
            exp_annotations: {summary: a/aof cannot write its files}
          - exp_labels: {severity: critical, namespace: a, cluster: bad, pod: rewrite}
            exp_annotations: {summary: a/rewrite cannot write its files}
          - exp_labels: {severity: critical, namespace: a, cluster: bad, pod: rdb}
            exp_annotations: {summary: a/rdb cannot write its files}

  - name: a reshard that stands still, but not a slow one
    interval: 1m
    input_series:
      - {series: 'slotwise_cluster_reshard_slots_remaining{namespace="a", cluster="bad"}', values: '4000 3000x20'}
      - {series: 'slotwise_cluster_reshard_slots_remaining{namespace="a", cluster="slow"}', values: '4000-1x21'}
      - {series: 'slotwise_cluster_reshard_slots_remaining{namespace="a", cluster="idle"}', values: '0x21'}
    alert_rule_test:
      - {alertname: SlotwiseReshardStuck, eval_time: 12m, exp_alerts: []}
      - alertname: SlotwiseReshardStuck
        eval_time: 18m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, cluster: bad}
            exp_annotations: {summary: 'a/bad has 3000 slots to move, and moves none'}

  - name: an hour without Ready
    interval: 1m
    input_series:
      - {series: 'slotwise_cluster_condition{namespace="a", cluster="bad", condition="Ready"}', values: '0x70'}
      - {series: 'slotwise_cluster_condition{namespace="a", cluster="rolled", condition="Ready"}', values: '0x30 1x40'}
      - {series: 'slotwise_cluster_condition{namespace="a", cluster="rolled", condition="Degraded"}', values: '0x70'}
    alert_rule_test:
      - {alertname: SlotwiseNotReady, eval_time: 59m, exp_alerts: []}
      - alertname: SlotwiseNotReady
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, cluster: bad}
            exp_annotations: {summary: a/bad has not matched its spec for an hour}

  - name: a day without a backup, but not a new schedule
    interval: 4m
    input_series:
      - {series: 'slotwise_cluster_backup_last_success_timestamp_seconds{namespace="a", cluster="bad"}', values: '0x420'}
      - {series: 'slotwise_cluster_backup_last_success_timestamp_seconds{namespace="a", cluster="daily"}', values: '0x360 86400x60'}
      - {series: 'slotwise_cluster_backup_last_success_timestamp_seconds{namespace="a", cluster="new"}', values: '_x200 0x220'}
    alert_rule_test:
      - {alertname: SlotwiseBackupOverdue, eval_time: 25h, exp_alerts: []}
      - alertname: SlotwiseBackupOverdue
        eval_time: 27h
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, cluster: bad}
            exp_annotations: {summary: a/bad has had no good backup for over a day}

  - name: errors that go on, but not a single one
    interval: 1m
    input_series:
      - {series: 'slotwise_operator_reconciles_total{namespace="a", cluster="bad", result="error"}', values: '0+2x15'}
      - {series: 'slotwise_operator_reconciles_total{namespace="a", cluster="once", result="error"}', values: '0 1x14'}
      - {series: 'slotwise_operator_reconciles_total{namespace="a", cluster="once", result="ok"}', values: '0+20x15'}
    alert_rule_test:
      - {alertname: SlotwiseReconcileErrors, eval_time: 9m, exp_alerts: []}
      - alertname: SlotwiseReconcileErrors
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a, cluster: bad}
            exp_annotations: {summary: The operator keeps failing to reconcile a/bad}

  - name: an operator that runs but does not lead
    interval: 1m
    input_series:
      - {series: 'slotwise_operator_leader', values: '1x9 0x10'}
    alert_rule_test:
      - {alertname: SlotwiseOperatorDown, eval_time: 12m, exp_alerts: []}
      - alertname: SlotwiseOperatorDown
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: No Slotwise operator is leading}
