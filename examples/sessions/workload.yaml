# slotwise simulate --workload examples/sessions/workload.yaml --capacity 1 --start-time 10s --delivery-time 2s
seconds: 2h
sessions:
  - {service: translate, clients: 1, requests: 200, think: 50ms}  # a script
  - {service: coder, every: 20m, requests: 30, think: 1s}         # coding agents
  - {service: chat, every: 15m, requests: 5, think: 40s}          # people
