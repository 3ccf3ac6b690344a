# Alerts on a ppia carrier, for Prometheus's rule_files. They expect its monitor port to be scraped by a job named "ppia".
# Alarms themselves come sooner, and with names, through [[notify]]. These say when that, or the carrier, has failed.
# Carriers that share a store all report its figures, so those are taken by max().
groups:
  - name: ppia
    rules:
      - alert: PpiaCarrierDown
        expr: up{job="ppia"} == 0 or absent(up{job="ppia"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: A carrier does not answer. Without one, no verdict is given and no alarm is sent.

      - alert: PpiaCarrierFailing
        expr: increase(ppia_sessions_total{outcome=~"store|internal"}[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Sessions end in errors of the carrier or its store. See the carrier's log.

      - alert: PpiaCarrierBusy
        expr: >
          sum by (instance) (rate(ppia_sessions_total{outcome="busy"}[5m]))
          > 0.05 * sum by (instance) (rate(ppia_sessions_total[5m]))
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A carrier turns away more than one session in twenty. Add cores, or see [limits].

      - alert: PpiaEventsUndelivered
        expr: max by (receiver) (ppia_events_undelivered_seconds) > 300
        labels: {severity: critical}
        annotations:
          summary: A receiver has left an event untaken for five minutes. Run ppia-carrier test-event.

      - alert: PpiaEventsDropped
        expr: sum by (receiver) (increase(ppia_events_dropped_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: A receiver's queue gave up on events. ppia-carrier events still lists them.

      - alert: PpiaEscalationUnanswered
        expr: max(ppia_escalations_unanswered) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Escalated alarms have waited for an hour. Mark each in the console as the owner's or a stranger's.

      - alert: PpiaDesksInTrouble
        expr: max(ppia_devices{condition="trouble"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: An agent reports trouble, such as a reader that is down. The console's first page says which.

      - alert: PpiaManyDesksSilent
        expr: >
          max(ppia_devices{condition="silent"})
          > 0.25 * sum(max by (condition) (ppia_devices{condition!="revoked"}))
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Over a quarter of the desks are silent. Unless it is a holiday, they cannot reach the carrier.
