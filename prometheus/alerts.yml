# Alert rules for hookhop, scraped as job "hookhop". docs/runbook.md says what to do about each.
groups:
  - name: hookhop
    rules:
      - alert: HookhopDown
        expr: up{job="hookhop"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: hookhop on {{ $labels.instance }} does not answer. Events wait in their queues.

      - alert: HookhopBrokerDown
        expr: hookhop_broker_up == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: hookhop cannot use RabbitMQ. /readyz says why.

      - alert: HookhopLogNotWritable
        expr: hookhop_log_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The audit log cannot be written, so nothing is sent. Check the disk.

      - alert: HookhopNotReady
        expr: hookhop_ready == 0 and hookhop_broker_up == 1 and hookhop_log_up == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A queue is missing, or the broker refuses publishes. /readyz says which.

      - alert: HookhopBacklog
        expr: hookhop_queue_messages{queue!~".+\\.(wait\\..+|backlog|held)"} > 10000
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} messages are waiting in {{ $labels.queue }}."

      - alert: HookhopHeldMessages
        expr: hookhop_queue_messages{queue=~".+\\.held"} > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Messages that are too large or too new are in {{ $labels.queue }}.

      - alert: HookhopDeliveriesGivenUp
        expr: sum by (instance, status, reason) (increase(hookhop_attempts_total{status=~"exhausted|skipped", reason!="rerouted"}[1h])) > 0
        labels: { severity: info }
        annotations:
          summary: Deliveries were {{ $labels.status }} as {{ $labels.reason }}. They can be replayed.

      # The vote schedule spans 8 h 36 min. Raise this if a schedule of yours is longer than a day.
      - alert: HookhopDeliveryStuck
        expr: hookhop_oldest_unfinished_age_seconds > 86400
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: A delivery has been unfinished for over a day. Look for a paused endpoint.

      - alert: HookhopBrokerLosesRetries
        expr: increase(hookhop_rescued_total[1h]) > 0
        labels: { severity: info }
        annotations:
          summary: Retries had to be rescued. Look for a purge, or a policy on hookhop's queues.
