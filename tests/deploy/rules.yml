# For `promtool test rules`. Each alert must fire for the instance "bad" and not for "good".
rule_files: [../../deploy/prometheus/rules.yml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - {series: 'slotwise_queue_wait_seconds_bucket{instance="bad",service="a",le="40.0"}', values: 0+90x30}
      - {series: 'slotwise_queue_wait_seconds_bucket{instance="bad",service="a",le="80.0"}', values: 0+100x30}
      - {series: 'slotwise_queue_wait_seconds_bucket{instance="bad",service="a",le="+Inf"}', values: 0+100x30}
      - {series: 'slotwise_queue_wait_seconds_bucket{instance="good",service="a",le="40.0"}', values: 0+100x30}
      - {series: 'slotwise_queue_wait_seconds_bucket{instance="good",service="a",le="+Inf"}', values: 0+100x30}
      - {series: 'up{instance="bad",job="slotwise-agent"}', values: 0+0x30}
      - {series: 'up{instance="good",job="slotwise-agent"}', values: 1+0x23 0 1+0x5}
      - {series: 'slotwise_controller_edge_connected{edge="bad"}', values: 0+0x30}
      - {series: 'slotwise_controller_edge_connected{edge="good"}', values: 1+0x30}
      - {series: 'slotwise_peer_up{instance="bad",peer="a"}', values: 0+0x30}
      - {series: 'slotwise_peer_up{instance="good",peer="a"}', values: 1+0x23 0 1+0x5}
      - {series: 'slotwise_table_stale_seconds{instance="bad"}', values: 0+60x30}
      - {series: 'slotwise_table_stale_seconds{instance="good"}', values: 4+0x30}
      - {series: 'slotwise_reload_refused{instance="bad"}', values: 1+0x30}
      - {series: 'slotwise_reload_refused{instance="good"}', values: 0+0x23 1 0+0x5}
      - {series: 'slotwise_failures_total{instance="bad",service="a"}', values: 0+1x30}
      - {series: 'slotwise_failures_total{instance="good",service="a"}', values: 7+0x20 8+0x9}
      - {series: 'slotwise_start_seconds_total{instance="bad",service="a"}', values: 0+90x30}
      - {series: 'slotwise_start_seconds_total{instance="good",service="a"}', values: 0+90x30}
      - {series: 'slotwise_capacity{instance="bad"}', values: 2+0x30}
      - {series: 'slotwise_capacity{instance="good"}', values: 4+0x30}
      - {series: 'slotwise_start_seconds_total{instance="metered",service="a"}', values: 0+45x30}
      - {series: 'slotwise_memory_size_bytes{instance="metered",service="a"}', values: 4e9+0x30}
      - {series: 'slotwise_capacity{instance="metered"}', values: 5000+0x30}
      - {series: 'slotwise_meter_up{instance="bad",meter="ram"}', values: 0+0x30}
      - {series: 'slotwise_meter_up{instance="good",meter="ram"}', values: 1+0x23 0 1+0x5}
      - {series: 'slotwise_controller_store_errors_total{instance="bad"}', values: 0+60x30}
      - {series: 'slotwise_controller_store_errors_total{instance="good"}', values: 3+0x30}
      - {series: 'slotwise_controller_troubles{instance="bad",kind="peer"}', values: 1+0x30}
      - {series: 'slotwise_controller_troubles{instance="good",kind="peer"}', values: 0+0x23 1 1 0+0x4}
      - {series: 'up{instance="bad",job="slotwise-controller"}', values: 0+0x30}
      - {series: 'up{instance="good",job="slotwise-controller"}', values: 1+0x30}
    promql_expr_test:
      - expr: instance_service:slotwise_queue_wait_seconds:p99{instance="bad"} > bool 75
        eval_time: 25m
        exp_samples: [{labels: '{instance="bad",service="a"}', value: 1}]
      - expr: count by (alertname, instance, edge) (ALERTS{alertstate="firing"})
        eval_time: 25m
        exp_samples:
          - {labels: '{alertname="SlotwiseLongWaits",instance="bad"}', value: 1}
          - {labels: '{alertname="SlotwiseEdgeGone",instance="bad"}', value: 1}
          - {labels: '{alertname="SlotwiseEdgeDisconnected",edge="bad"}', value: 1}
          - {labels: '{alertname="SlotwisePeerLost",instance="bad"}', value: 1}
          - {labels: '{alertname="SlotwiseStaleTable",instance="bad"}', value: 1}
          - {labels: '{alertname="SlotwiseReloadRefused",instance="bad"}', value: 1}
          - {labels: '{alertname="SlotwiseFailingStarts",instance="bad"}', value: 1}
          - {labels: '{alertname="SlotwiseThrashing",instance="bad"}', value: 1}
          - {labels: '{alertname="SlotwiseThrashing",instance="metered"}', value: 1}
          - {labels: '{alertname="SlotwiseMeterLost",instance="bad"}', value: 1}
          - {labels: '{alertname="SlotwiseStoreFailing",instance="bad"}', value: 1}
          - {labels: '{alertname="SlotwiseControllerTrouble",instance="bad"}', value: 1}
          - {labels: '{alertname="SlotwiseControllerGone",instance="bad"}', value: 1}
