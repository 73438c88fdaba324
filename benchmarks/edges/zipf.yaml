# The start times and the capacity are assumed. `python -m benchmarks.workloads` writes the trace.
capacity: 5
defaults: {max_wait: 120, queue_timeout: 86400, drain_timeout: 86400, max_queue: 100000}
services:
  s001: {emulate: {start_time: 9.49}}
  s002: {emulate: {start_time: 5.6}}
  s003: {emulate: {start_time: 9.79}}
  s004: {emulate: {start_time: 1.73}}
  s005: {emulate: {start_time: 6.47}}
  s006: {emulate: {start_time: 4.39}}
  s007: {emulate: {start_time: 8.22}}
  s008: {emulate: {start_time: 2.57}}
  s009: {emulate: {start_time: 8.84}}
  s010: {emulate: {start_time: 5.9}}
  s011: {emulate: {start_time: 9.12}}
  s012: {emulate: {start_time: 5.29}}
  s013: {emulate: {start_time: 4.87}}
  s014: {emulate: {start_time: 8.1}}
  s015: {emulate: {start_time: 9.86}}
  s016: {emulate: {start_time: 4.33}}
  s017: {emulate: {start_time: 9.72}}
  s018: {emulate: {start_time: 9.36}}
  s019: {emulate: {start_time: 2.6}}
  s020: {emulate: {start_time: 6.48}}
