# promtool test rules prometheus/ppia.test.yml
rule_files: [ppia.rules.yml]
evaluation_interval: 1m
tests:
  - name: a healthy carrier raises nothing
    interval: 1m
    input_series:
      - {series: 'up{job="ppia", instance="a"}', values: 1x130}
      - {series: 'ppia_sessions_total{instance="a", outcome="accept"}', values: 0+100x130}
      - {series: 'ppia_sessions_total{instance="a", outcome="busy"}', values: 0+2x130}
      - {series: 'ppia_sessions_total{instance="a", outcome="store"}', values: 3x130}
      - {series: 'ppia_events_undelivered_seconds{instance="a", receiver="1:hooks"}', values: 0 60 120 0x127}
      - {series: 'ppia_events_dropped_total{instance="a", receiver="1:hooks"}', values: 0x130}
      - {series: 'ppia_escalations_unanswered{instance="a"}', values: 1x30 0x99}
      - {series: 'ppia_alarms_unmarked{instance="a"}', values: 9x130}
      - {series: 'ppia_devices{instance="a", condition="protected"}', values: 80x130}
      - {series: 'ppia_devices{instance="a", condition="silent"}', values: 20x130}
      - {series: 'ppia_devices{instance="a", condition="trouble"}', values: 1x10 0x119}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[3h])
        eval_time: 2h
        exp_samples: []

  - name: each fault raises its alert, once for two carriers on one store
    interval: 1m
    input_series:
      - {series: 'up{job="ppia", instance="a"}', values: 1x130}
      - {series: 'up{job="ppia", instance="c"}', values: 0x130}
      - {series: 'ppia_sessions_total{instance="a", outcome="accept"}', values: 0+100x130}
      - {series: 'ppia_sessions_total{instance="a", outcome="busy"}', values: 0+10x130}
      - {series: 'ppia_sessions_total{instance="a", outcome="store"}', values: 0x115 1x14}
      - {series: 'ppia_events_undelivered_seconds{instance="a", receiver="1:hooks"}', values: 0+60x130}
      - {series: 'ppia_events_undelivered_seconds{instance="b", receiver="1:hooks"}', values: 0+60x130}
      - {series: 'ppia_events_dropped_total{instance="a", receiver="1:hooks"}', values: 0x100 5x29}
      - {series: 'ppia_escalations_unanswered{instance="a"}', values: 1x130}
      - {series: 'ppia_escalations_unanswered{instance="b"}', values: 1x130}
      - {series: 'ppia_devices{instance="a", condition="protected"}', values: 69x130}
      - {series: 'ppia_devices{instance="b", condition="protected"}', values: 69x130}
      - {series: 'ppia_devices{instance="a", condition="revoked"}', values: 500x130}
      - {series: 'ppia_devices{instance="a", condition="silent"}', values: 30x130}
      - {series: 'ppia_devices{instance="a", condition="trouble"}', values: 1x130}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 2h
        exp_samples:
          - {labels: '{alertname="PpiaCarrierDown"}', value: 1}
          - {labels: '{alertname="PpiaCarrierFailing"}', value: 1}
          - {labels: '{alertname="PpiaCarrierBusy"}', value: 1}
          - {labels: '{alertname="PpiaEventsUndelivered"}', value: 1}
          - {labels: '{alertname="PpiaEventsDropped"}', value: 1}
          - {labels: '{alertname="PpiaEscalationUnanswered"}', value: 1}
          - {labels: '{alertname="PpiaDesksInTrouble"}', value: 1}
          - {labels: '{alertname="PpiaManyDesksSilent"}', value: 1}

  - name: a job that is not scraped at all counts as down
    interval: 1m
    input_series: []
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 5m
        exp_samples:
          - {labels: '{alertname="PpiaCarrierDown"}', value: 1}
