# Every edge in docker-compose.yml. Each is given its name by a flag.
capacity: 3
listen: 0.0.0.0:8080
admin: 0.0.0.0:7071
controllers: [controller:7070]
defaults: {max_wait: 20s, drain_timeout: 20s}
services:
  thumbnails: {emulate: {start_time: 300ms, delivery_time: 50ms}}
  search: {emulate: {start_time: 500ms, delivery_time: 100ms}}
  ocr: {emulate: {start_time: 1s, delivery_time: 400ms}}
  translate: {emulate: {start_time: 800ms, delivery_time: 300ms}}
  speech: {emulate: {start_time: 1500ms, delivery_time: 500ms}}
  reports: {emulate: {start_time: 400ms, delivery_time: 200ms}}
