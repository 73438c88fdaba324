# A controller, three edges under load, and Prometheus:  docker compose up
#
#   dashboard   http://127.0.0.1:7071     gRPC    127.0.0.1:7070
#   Prometheus  http://127.0.0.1:9090     edges   http://127.0.0.1:8081 to 8083
#
# Ports are published on loopback only, which is why the controller may run with no credentials.

# The controller builds this image, and the others depend on the controller so that it comes first.
x-slotwise: &slotwise
  image: ${SLOTWISE_IMAGE:-slotwise:local}
  pull_policy: never
  restart: unless-stopped

x-health: &health
  test:
    - CMD
    - python3
    - -ISc
    - import http.client as h; c = h.HTTPConnection('127.0.0.1:7071'); c.request('GET', '/readyz'); assert c.getresponse().status == 200
  interval: 5s
  timeout: 5s
  retries: 6
  start_period: 30s

x-edge: &edge
  <<: *slotwise
  depends_on: [controller]
  healthcheck: *health
  stop_grace_period: 40s
  volumes: ["./deploy/compose:/etc/slotwise:ro"]

x-load: &load
  <<: *slotwise
  stop_grace_period: 40s
  volumes: ["./deploy/compose:/etc/slotwise:ro"]

services:
  controller:
    <<: *slotwise
    build:
      context: .
      args:
        BASE_IMAGE: ${SLOTWISE_BASE_IMAGE:-python:3.12-slim}
    command: controller --listen 0.0.0.0:7070 --admin 0.0.0.0:7071 --insecure
    healthcheck: *health
    volumes: ["learned:/data"]
    ports:
      - 127.0.0.1:${SLOTWISE_GRPC_PORT:-7070}:7070
      - 127.0.0.1:${SLOTWISE_DASHBOARD_PORT:-7071}:7071

  edge-1:
    <<: *edge
    command: agent /etc/slotwise/edge.yaml --name edge-1
    ports: ["127.0.0.1:${SLOTWISE_EDGE_1_PORT:-8081}:8080"]
  edge-2:
    <<: *edge
    command: agent /etc/slotwise/edge.yaml --name edge-2
    ports: ["127.0.0.1:${SLOTWISE_EDGE_2_PORT:-8082}:8080"]
  edge-3:
    <<: *edge
    command: agent /etc/slotwise/edge.yaml --name edge-3
    ports: ["127.0.0.1:${SLOTWISE_EDGE_3_PORT:-8083}:8080"]

  load-1:
    <<: *load
    command: load http://edge-1:8080 --workload /etc/slotwise/workload.yaml --seed 1 --json
    depends_on: {edge-1: {condition: service_healthy}}
  load-2:
    <<: *load
    command: load http://edge-2:8080 --workload /etc/slotwise/workload.yaml --seed 2 --speed 2 --json
    depends_on: {edge-2: {condition: service_healthy}}
  load-3:
    <<: *load
    command: load http://edge-3:8080 --workload /etc/slotwise/workload.yaml --seed 3 --speed 0.5 --json
    depends_on: {edge-3: {condition: service_healthy}}

  prometheus:
    image: ${SLOTWISE_PROMETHEUS_IMAGE:-prom/prometheus:v2.53.0}
    restart: unless-stopped
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "metrics:/prometheus"]
    ports: ["127.0.0.1:${SLOTWISE_PROMETHEUS_PORT:-9090}:9090"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]
      interval: 5s
      timeout: 5s
      retries: 6

volumes:
  learned:
  metrics:
