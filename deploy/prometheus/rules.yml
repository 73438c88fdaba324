groups:
  - name: slotwise-recording
    rules:
      - record: service:slotwise_request_duration_seconds:p99
        expr: histogram_quantile(0.99, sum by (service, le) (rate(slotwise_request_duration_seconds_bucket[5m])))
      - record: instance_service:slotwise_queue_wait_seconds:p99
        expr: histogram_quantile(0.99, sum by (edge, instance, service, le) (rate(slotwise_queue_wait_seconds_bucket[5m])))
      - record: instance_outcome:slotwise_requests:rate5m
        expr: sum by (edge, instance, outcome) (rate(slotwise_requests_total[5m]))
      - record: instance:slotwise_capacity_starting:ratio
        expr: |
          sum by (edge, instance) (
            rate(slotwise_start_seconds_total[10m]) * slotwise_memory_size_bytes / 1e6
            or rate(slotwise_start_seconds_total[10m])
          ) / sum by (edge, instance) (slotwise_capacity)

  - name: slotwise-alerts
    rules:
      - alert: SlotwiseLongWaits
        expr: instance_service:slotwise_queue_wait_seconds:p99 > 60
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "1% of the requests for {{ $labels.service }} on {{ $labels.instance }} wait over a minute"
      - alert: SlotwiseEdgeGone
        expr: up{job="slotwise-agent"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The agent at {{ $labels.instance }} cannot be scraped"
      - alert: SlotwiseControllerGone
        expr: up{job="slotwise-controller"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The controller at {{ $labels.instance }} cannot be scraped"
      - alert: SlotwiseEdgeDisconnected
        expr: max by (edge) (slotwise_controller_edge_connected) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Edge {{ $labels.edge }} is not connected; if it is retired, forget it"
      - alert: SlotwisePeerLost
        expr: slotwise_peer_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} cannot share with {{ $labels.peer }}; its log says why"
      - alert: SlotwiseCopyShunned
        expr: increase(slotwise_shuns_total[15m]) >= 3
        labels: {severity: warning}
        annotations:
          summary: "A copy of {{ $labels.service }} on {{ $labels.instance }} fails or hangs where others do not"
      - alert: SlotwiseStaleTable
        expr: slotwise_table_stale_seconds > 300
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} has had no current table for five minutes"
      - alert: SlotwiseReloadRefused
        expr: slotwise_reload_refused == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Edge {{ $labels.edge }} has refused a reload, and runs its earlier file; `slotwise status` says why"
      - alert: SlotwiseFailingStarts
        expr: increase(slotwise_failures_total[10m]) >= 3
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.service }} on {{ $labels.instance }} keeps failing to start, or crashing"
      - alert: SlotwiseThrashing
        expr: instance:slotwise_capacity_starting:ratio > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} spends over half its capacity on starting services"
      - alert: SlotwiseMeterLost
        expr: slotwise_meter_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The agent at {{ $labels.instance }} cannot read its meter {{ $labels.meter }}; its log says why"
      - alert: SlotwiseStoreFailing
        expr: increase(slotwise_controller_store_errors_total[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The controller at {{ $labels.instance }} cannot write its checkpoints"
      - alert: SlotwiseControllerTrouble
        expr: slotwise_controller_troubles{kind!="checkpoints"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The controller at {{ $labels.instance }} has trouble of the kind {{ $labels.kind }}; its log says more"
