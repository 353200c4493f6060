# Alert rules for hookhop, scraped as job "hookhop". Each names its section of the runbook.
groups:
  - name: hookhop
    rules:
      - alert: HookhopDown
        expr: up{job="hookhop"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: hookhop on {{ $labels.instance }} does not answer. Events wait in their queues.
          runbook: docs/runbook.md#the-daemon-is-down

      - alert: HookhopBrokerDown
        expr: hookhop_broker_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: hookhop cannot use RabbitMQ. /readyz says why.
          runbook: docs/runbook.md#the-broker-is-down-or-hookhop-is-not-ready

      - alert: HookhopLogNotWritable
        expr: hookhop_log_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The audit log cannot be written, so nothing is sent. Check the disk.
          runbook: docs/runbook.md#the-log-cannot-be-written

      - alert: HookhopNotReady
        expr: hookhop_ready == 0 and hookhop_broker_up == 1 and hookhop_log_up == 1 unless hookhop_leader == 0 unless hookhop_cluster_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A queue is missing, or the broker refuses publishes. /readyz says which.
          runbook: docs/runbook.md#the-broker-is-down-or-hookhop-is-not-ready

      - alert: HookhopConfigBroken
        expr: hookhop_config_ok == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The last reload failed. hookhop uses its old config, and would not start again.
          runbook: docs/runbook.md#the-config-is-broken

      # The wait queues and the queues of safety copies are expected to be deep.
      - alert: HookhopBacklog
        expr: hookhop_queue_messages{queue!~".+\\.(wait\\..+|backlog|recheck|held)"} > 10000
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} messages are waiting in {{ $labels.queue }}."
          runbook: docs/runbook.md#messages-pile-up-in-a-queue

      - alert: HookhopHeldMessages
        expr: hookhop_queue_messages{queue=~".+\\.held"} > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Messages that are too large or too new are in {{ $labels.queue }}.
          runbook: docs/runbook.md#messages-are-held

      - alert: HookhopDeliveriesGivenUp
        expr: sum by (instance, status, reason) (increase(hookhop_attempts_total{status=~"exhausted|skipped", reason!~"rerouted|dry_run|unclaimed"}[1h])) > 0
        labels: { severity: info }
        annotations:
          summary: Deliveries were {{ $labels.status }} as {{ $labels.reason }}. They can be replayed.
          runbook: docs/runbook.md#deliveries-were-given-up

      # The vote schedule spans 8 h 36 min. Raise this if a schedule or a claim_window of yours is longer than a day.
      - alert: HookhopDeliveryStuck
        expr: hookhop_oldest_unfinished_age_seconds > 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A delivery has been unfinished for over a day. Look for a paused endpoint.
          runbook: docs/runbook.md#a-delivery-stays-unfinished

      - alert: HookhopBrokerLosesRetries
        expr: increase(hookhop_rescued_total[1h]) > 0
        labels: { severity: info }
        annotations:
          summary: Retries did not come back from the broker, and were sent from the log. Look for a purge, or a policy on hookhop's queues.
          runbook: docs/runbook.md#the-broker-loses-retries

      # These three are for a cluster. Give each shard's machines a label `shard` when you scrape them.
      - alert: HookhopNoLeader
        expr: max by (job, shard) (hookhop_leader) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: No machine leads, so nothing is sent. `hookhop status` says why a standby cannot take over.
          runbook: docs/runbook.md#a-cluster-has-no-leader

      - alert: HookhopNoStandby
        expr: (hookhop_standbys == 0 or min without (standby) (hookhop_standby_lag_seconds) > 60) and hookhop_leader == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: No standby is ready to take over from {{ $labels.instance }}.
          runbook: docs/runbook.md#a-cluster-has-no-standby

      - alert: HookhopPostgresDown
        expr: hookhop_cluster_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: hookhop on {{ $labels.instance }} cannot copy to or from PostgreSQL. /readyz says why.
          runbook: docs/runbook.md#postgresql-is-down
