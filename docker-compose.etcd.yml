# Turns docker-compose.yml into two active controllers over three etcd members:
#
#   docker compose -f docker-compose.yml -f docker-compose.etcd.yml up
#
# The second controller is on 127.0.0.1:7072 (gRPC) and 127.0.0.1:7073 (dashboard).

x-etcd: &etcd
  image: ${SLOTWISE_ETCD_IMAGE:-quay.io/coreos/etcd:v3.5.17}
  restart: unless-stopped
  environment:
    ETCD_DATA_DIR: /var/lib/etcd
    ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
    ETCD_INITIAL_CLUSTER: one=http://etcd-1:2380,two=http://etcd-2:2380,three=http://etcd-3:2380
  healthcheck:
    test: [CMD, etcdctl, endpoint, health]
    interval: 5s
    timeout: 8s
    retries: 12

x-store: &store
  SLOTWISE_STORE: etcd://etcd-1:2379,etcd-2:2379,etcd-3:2379

x-edge: &edge
  environment:
    SLOTWISE_CONTROLLERS: controller:7070,controller-2:7070

services:
  etcd-1:
    <<: *etcd
    command: etcd --name one --advertise-client-urls http://etcd-1:2379 --initial-advertise-peer-urls http://etcd-1:2380
    volumes: ["etcd-1:/var/lib/etcd"]
  etcd-2:
    <<: *etcd
    command: etcd --name two --advertise-client-urls http://etcd-2:2379 --initial-advertise-peer-urls http://etcd-2:2380
    volumes: ["etcd-2:/var/lib/etcd"]
  etcd-3:
    <<: *etcd
    command: etcd --name three --advertise-client-urls http://etcd-3:2379 --initial-advertise-peer-urls http://etcd-3:2380
    volumes: ["etcd-3:/var/lib/etcd"]

  controller:
    environment:
      <<: *store
      SLOTWISE_ADVERTISE: controller:7070
    depends_on:
      etcd-1: {condition: service_healthy}
      etcd-2: {condition: service_healthy}
  controller-2:
    image: ${SLOTWISE_IMAGE:-slotwise:local}
    pull_policy: never
    restart: unless-stopped
    command: controller --listen 0.0.0.0:7070 --admin 0.0.0.0:7071 --insecure
    environment:
      <<: *store
      SLOTWISE_ADVERTISE: controller-2:7070
    depends_on: [controller]
    healthcheck:
      test:
        - CMD
        - python3
        - -ISc
        - import http.client as h; c = h.HTTPConnection('127.0.0.1:7071'); c.request('GET', '/readyz'); assert c.getresponse().status == 200
      interval: 5s
      timeout: 5s
      retries: 6
      start_period: 30s
    ports:
      - 127.0.0.1:${SLOTWISE_GRPC_2_PORT:-7072}:7070
      - 127.0.0.1:${SLOTWISE_DASHBOARD_2_PORT:-7073}:7071

  edge-1: *edge
  edge-2: *edge
  edge-3: *edge

  prometheus:
    volumes: ["./deploy/compose/second-controller.yml:/etc/slotwise/controllers/second.yml:ro"]

volumes:
  etcd-1:
  etcd-2:
  etcd-3:
