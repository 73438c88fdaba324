# Three real web servers in two slots.
#
#   slotwise agent examples/processes/edge.yaml
#   curl http://127.0.0.1:8080/upstream/docs/quick-start.md
name: processes
capacity: 2
defaults:
  command: python3 -m http.server ${PORT} --bind 127.0.0.1
  ready: /
services:
  docs: {cwd: ../../docs, hosts: docs.localhost}
  examples: {cwd: .., idle_timeout: 5m}
  proto: {cwd: ../../proto, evict: pause}
