# A gRPC model server and a web server, which take turns in one slot. At its first start the model
# server downloads 24 MB from Hugging Face.
#
#   pip install grpcio-tools onnxruntime 'tokenizers>=1' huggingface-hub buf-bin
#   slotwise agent examples/grpc/edge.yaml
#   buf curl --protocol grpc --http2-prior-knowledge http://127.0.0.1:8082/shop.v1.Ranker/Rank \
#     -d '{"query": "boots", "texts": ["a teapot", "walking shoes"]}'
#   curl http://127.0.0.1:8080/upstream/files/ranker.proto
name: shop
capacity: 1
grpc_listen: 127.0.0.1:8082
services:
  ranker:
    command: python3 ranker.py ${PORT}
    protocol: grpc
    grpc_services: [shop.v1.Ranker]
    health: {every: 30s}
  files:
    command: python3 -m http.server --bind 127.0.0.1 ${PORT}
