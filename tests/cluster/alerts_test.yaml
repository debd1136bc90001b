# For promtool. Each alert has one pod that must fire it and one that must not.
rule_files: [../../charts/ema/files/alerts.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'ema_not_sharing{pod="bad",reason="NoLink"}', values: 1+0x40}
      - {series: 'ema_not_sharing{pod="fine",reason="NoPeer"}', values: 1+0x40}
      - {series: 'ema_overdue_peers{pod="bad"}', values: 1+0x40}
      - {series: 'ema_overdue_peers{pod="fine"}', values: 0+0x39 1}
      - {series: 'ema_step_seconds_total{pod="bad"}', values: 0+60x40}
      - {series: 'ema_stall_seconds_total{pod="bad"}', values: 0+12x40}
      - {series: 'ema_step_seconds_total{pod="fine"}', values: 0+60x40}
      - {series: 'ema_stall_seconds_total{pod="fine"}', values: 0+3x40}
      - {series: 'ema_preemptions_total{pod="bad",cause="recall"}', values: 0+60x40}
      - {series: 'ema_preemptions_total{pod="fine",cause="full"}', values: 0+60x40}
    promql_expr_test:
      - expr: count by (pod) (ALERTS{alertstate="firing"})
        eval_time: 40m
        exp_samples: [{labels: '{pod="bad"}', value: 4}]
