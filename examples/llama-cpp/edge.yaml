# llama.cpp servers on one 24 GB GPU, with sizes in GB. It needs llama-server on the PATH, and these
# four files in a folder called models beside this one.
#
#   slotwise agent examples/llama-cpp/edge.yaml
#   curl http://127.0.0.1:8080/v1/chat/completions \
#     -d '{"model": "chat", "messages": [{"role": "user", "content": "Hello"}]}'
#
# llama-server divides --ctx-size among its --parallel slots, so each request has a context of its own.
name: gpu-box
capacity: 24
access_log: requests.csv
defaults:
  command: llama-server --host 127.0.0.1 --port ${PORT} --n-gpu-layers 99 --model models/${NAME}.gguf ${flags}
  ready: /health
  passive_paths: [/health, /metrics]
  max_concurrency: 1
  max_wait: 2m
  start_timeout: 5m
services:
  chat:
    vars: {flags: --parallel 4 --ctx-size 16384}     # four requests of 4,096 tokens each
    max_concurrency: 4
    size: 8
    weight: 2
    aliases: [default]
  coder:
    vars: {flags: --parallel 1 --ctx-size 32768}
    size: 14
  large:
    vars: {flags: --parallel 1 --ctx-size 8192}
    size: 22
    idle_timeout: 30m
  embed:
    vars: {flags: --parallel 1 --ctx-size 2048 --ubatch-size 2048 --embeddings}     # an input must fit one batch
    size: 1
    pinned: true
