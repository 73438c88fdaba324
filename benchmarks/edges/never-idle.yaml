# The start times and the capacity are assumed. `python -m benchmarks.workloads` writes the trace.
capacity: 5
defaults: {max_wait: 30, queue_timeout: 86400, drain_timeout: 86400, max_queue: 100000}
services:
  s001: {emulate: {start_time: 0.5}}
  s002: {emulate: {start_time: 0.5}}
  s003: {emulate: {start_time: 0.5}}
  s004: {emulate: {start_time: 0.5}}
  s005: {emulate: {start_time: 0.5}}
  s006: {emulate: {start_time: 0.5}}
  s007: {emulate: {start_time: 0.5}}
  s008: {emulate: {start_time: 0.5}}
  s009: {emulate: {start_time: 0.5}}
  s010: {emulate: {start_time: 0.5}}
