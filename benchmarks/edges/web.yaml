# The start times and the capacity are assumed. `python -m benchmarks.workloads` writes the trace.
capacity: 4
defaults: {max_wait: 120, queue_timeout: 86400, drain_timeout: 86400, max_queue: 100000}
services:
  s001: {emulate: {start_time: 1.92}}
  s002: {emulate: {start_time: 4.17}}
  s003: {emulate: {start_time: 1.65}}
  s004: {emulate: {start_time: 3.26}}
  s005: {emulate: {start_time: 4.63}}
  s006: {emulate: {start_time: 2.68}}
  s007: {emulate: {start_time: 4.45}}
  s008: {emulate: {start_time: 1.02}}
  s009: {emulate: {start_time: 2.96}}
  s010: {emulate: {start_time: 4.93}}
  s011: {emulate: {start_time: 2.37}}
  s012: {emulate: {start_time: 3.85}}
  s013: {emulate: {start_time: 0.81}}
  s014: {emulate: {start_time: 0.87}}
  s015: {emulate: {start_time: 4.61}}
  s016: {emulate: {start_time: 0.98}}
  s017: {emulate: {start_time: 1.1}}
  s018: {emulate: {start_time: 1.37}}
  s019: {emulate: {start_time: 0.91}}
  s020: {emulate: {start_time: 3.74}}
  s021: {emulate: {start_time: 4.63}}
  s022: {emulate: {start_time: 1.05}}
