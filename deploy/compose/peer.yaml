# Every edge in docker-compose.peers.yml. Each is given its name by a flag.
capacity: 2
listen: 0.0.0.0:8080
admin: 0.0.0.0:7071
controllers: [controller:7070]
peers: [http://edge-1:8080, http://edge-2:8080, http://edge-3:8080]
defaults: {max_wait: 20s, drain_timeout: 20s}
services:
  thumbnails: {emulate: {start_time: 300ms, delivery_time: 50ms}}
  search: {emulate: {start_time: 500ms, delivery_time: 100ms}}
  ocr: {emulate: {start_time: 1s, delivery_time: 400ms}}
  translate: {emulate: {start_time: 800ms, delivery_time: 300ms}}
  speech: {emulate: {start_time: 1500ms, delivery_time: 500ms}}
  reports: {emulate: {start_time: 400ms, delivery_time: 200ms}}
