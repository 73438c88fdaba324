# One busy model and two quiet ones on three emulated cards. Try it with:
#   slotwise agent examples/copies/edge.yaml
#   slotwise load http://127.0.0.1:8080 --rate chat=16 --rate coder=0.1 --seconds 60
#   slotwise status
name: copies
capacity: {gpu0: 1, gpu1: 1, gpu2: 1}
defaults:
  emulate: {start_time: 3s, delivery_time: 400ms}
  max_concurrency: 4
services:
  chat: {max_copies: 3}
  coder:
  embed:
