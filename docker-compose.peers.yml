# The three edges of docker-compose.yml share their slots:
#
#   export SLOTWISE_PEER_TOKEN=$(python3 -c 'import secrets; print(secrets.token_urlsafe())')
#   docker compose -f docker-compose.yml -f docker-compose.peers.yml up

x-peer: &peer
  environment:
    SLOTWISE_PEER_TOKEN: ${SLOTWISE_PEER_TOKEN:?set it to a secret for the peers to share}

services:
  edge-1:
    <<: *peer
    command: agent /etc/slotwise/peer.yaml --name edge-1
  edge-2:
    <<: *peer
    command: agent /etc/slotwise/peer.yaml --name edge-2
  edge-3:
    <<: *peer
    command: agent /etc/slotwise/peer.yaml --name edge-3
