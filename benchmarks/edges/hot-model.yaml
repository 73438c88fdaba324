# The start times and the capacity are assumed. `python -m benchmarks.workloads` writes the trace.
capacity: 2
defaults: {max_wait: 300, queue_timeout: 86400, drain_timeout: 86400, max_queue: 100000, max_concurrency: 4}
services:
  m01: {emulate: {start_time: 13.09}}
  m02: {emulate: {start_time: 15.59}}
  m03: {emulate: {start_time: 10.26}}
  m04: {emulate: {start_time: 8.98}}
  m05: {emulate: {start_time: 14.86}}
  m06: {emulate: {start_time: 9.94}}
  m07: {emulate: {start_time: 8.78}}
  m08: {emulate: {start_time: 8.61}}
  m09: {emulate: {start_time: 7.00}}
  m10: {emulate: {start_time: 10.68}}
