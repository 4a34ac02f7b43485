# Each alert has a section in docs/monitoring.md, and a test in tests/alerts.yaml.
groups:
  - name: slotwise
    rules:
      - alert: SlotwiseSlotsUnserved
        # The nodes' own word counts too, so that this fires while the operator is down.
        # A cluster that has never served a slot is still forming.
        expr: |
          max by (namespace, cluster) (
            (16384 - slotwise_cluster_slots_served > 0
              and on (namespace, cluster) max_over_time(slotwise_cluster_slots_served[1d]) > 0)
            or
            (redis_cluster_slots_fail + redis_cluster_slots_pfail > 0
              and on (namespace, pod) slotwise_master)
          )
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cluster }} does not serve {{ $value }} slots"

      - alert: SlotwiseShardWithoutReplica
        expr: |
          max by (namespace, cluster, shard) (slotwise_shard_synced_replicas) == 0
          and on (namespace, cluster, shard) slotwise_shard_slots > 0
          and on (namespace, cluster) slotwise_cluster_replicas_per_master_desired > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.cluster }} has no synced replica"

      - alert: SlotwiseReplicationLag
        expr: max by (namespace, cluster, shard) (slotwise_replica_lag_bytes) > 32 * 2^20
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A replica in shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.cluster }} is {{ $value | humanize1024 }}B behind"

      - alert: SlotwiseMemoryNearLimit
        # A cache that evicts is meant to be full.
        expr: |
          max by (namespace, cluster, shard) (
            redis_memory_used_bytes / (redis_memory_max_bytes > 0) > 0.9
            and on (namespace, pod) slotwise_master == 1
            unless on (namespace, pod) increase(redis_evicted_keys_total[1h]) > 0
          )
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.namespace }}/{{ $labels.cluster }} uses {{ $value | humanizePercentage }} of its maxmemory"

      - alert: SlotwisePersistenceFailing
        expr: |
          min by (namespace, cluster, pod) (
            (redis_aof_last_write_status == 0
              or redis_aof_last_bgrewrite_status == 0
              or redis_rdb_last_bgsave_status == 0)
            and on (namespace, pod) slotwise_master
          )
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.pod }} cannot write its files"

      - alert: SlotwiseReshardStuck
        expr: |
          max by (namespace, cluster) (
            slotwise_cluster_reshard_slots_remaining > 0
            and changes(slotwise_cluster_reshard_slots_remaining[5m]) == 0
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cluster }} has {{ $value }} slots to move, and moves none"

      - alert: SlotwiseNotReady
        expr: max by (namespace, cluster) (slotwise_cluster_condition{condition="Ready"}) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cluster }} has not matched its spec for an hour"

      - alert: SlotwiseBackupOverdue
        # The last clause spares a schedule that is too new to have run.
        expr: |
          time() - max by (namespace, cluster) (slotwise_cluster_backup_last_success_timestamp_seconds) > 26 * 3600
          and on (namespace, cluster) slotwise_cluster_backup_last_success_timestamp_seconds offset 26h
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.namespace }}/{{ $labels.cluster }} has had no good backup for over a day"

      - alert: SlotwiseReconcileErrors
        expr: sum by (namespace, cluster) (rate(slotwise_operator_reconciles_total{result="error"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The operator keeps failing to reconcile {{ $labels.namespace }}/{{ $labels.cluster }}"

      - alert: SlotwiseOperatorDown
        expr: absent(slotwise_operator_leader == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No Slotwise operator is leading
