# The start times and the capacity are assumed. `python -m benchmarks.workloads` writes the trace.
capacity: 1
defaults: {max_wait: 300, queue_timeout: 86400, drain_timeout: 86400, max_queue: 100000, max_concurrency: 4}
services:
  s001: {emulate: {start_time: 17.08}}
  s002: {emulate: {start_time: 17.12}}
  s003: {emulate: {start_time: 12.73}}
  s004: {emulate: {start_time: 9.29}}
