# Four emulated services in two slots. From this folder:
#
#   slotwise agent edge.yaml
#   slotwise load http://127.0.0.1:8080 --workload workload.yaml      (in another terminal)
#
# or, with no agent:  slotwise simulate edge.yaml --workload workload.yaml
name: emulated
capacity: 2
services:
  search: {emulate: {start_time: 500ms, delivery_time: 100ms}}
  ocr: {emulate: {start_time: 2s, delivery_time: 400ms}}
  speech: {emulate: {start_time: 1s, delivery_time: 500ms}}
  reports: {emulate: {start_time: 300ms, delivery_time: 200ms}}
