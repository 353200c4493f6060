# For `promtool test rules`.
rule_files: [../prometheus/alerts.yml]
tests:
  - name: A standby that is not ready is as it should be
    interval: 1m
    input_series:
      - { series: 'hookhop_leader{instance="a"}', values: 1+0x10 }
      - { series: 'hookhop_standbys{instance="a"}', values: 1+0x10 }
      - { series: 'hookhop_standby_lag_seconds{instance="a",standby="b"}', values: 0+0x10 }
      - { series: 'hookhop_leader{instance="b"}', values: 0+0x10 }
      - { series: 'hookhop_ready{instance="b"}', values: 0+0x10 }
      - { series: 'hookhop_broker_up{instance="b"}', values: 1+0x10 }
      - { series: 'hookhop_log_up{instance="b"}', values: 1+0x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples: []

  - name: No machine leads
    interval: 1m
    input_series:
      - { series: 'hookhop_leader{instance="a"}', values: 0+0x10 }
      - { series: 'hookhop_leader{instance="b"}', values: 0+0x10 }
      - { series: 'hookhop_cluster_up{instance="b"}', values: 0+0x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="HookhopNoLeader"}', value: 1 }
          - { labels: '{alertname="HookhopPostgresDown"}', value: 1 }

  - name: The leader is alone
    interval: 1m
    input_series:
      - { series: 'hookhop_leader{instance="a"}', values: 1+0x10 }
      - { series: 'hookhop_standbys{instance="a"}', values: 0+0x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="HookhopNoStandby"}', value: 1 }

  - name: The only standby is far behind
    interval: 1m
    input_series:
      - { series: 'hookhop_leader{instance="a"}', values: 1+0x10 }
      - { series: 'hookhop_standbys{instance="a"}', values: 1+0x10 }
      - { series: 'hookhop_standby_lag_seconds{instance="a",standby="b"}', values: 100+0x10 }
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{alertname="HookhopNoStandby"}', value: 1 }
