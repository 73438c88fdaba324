# slotwise simulate --workload examples/sessions/workload.yaml --capacity 1 --start-time 10s --delivery-time 2s
seconds: 2h
sessions:
  - {service: translate, clients: 1, requests: 100, think: 50ms}  # two scripts
  - {service: summarise, clients: 1, requests: 100, think: 50ms}
  - {service: coder, every: 10m, requests: 30, think: 1s}         # coding agents
  - {service: chat, every: 15m, requests: 5, think: 40s}          # people
