# llama.cpp servers on two 24 GB GPUs, with sizes in GB. It needs llama-server on the PATH, and these
# four files in a folder called models beside this one.
#
#   slotwise agent examples/two-gpus/edge.yaml
#   slotwise status
#
# It has been run with llama.cpp on a CPU, which ignores CUDA_VISIBLE_DEVICES, but never on GPUs.
name: two-gpus
capacity: {0: 24, 1: 24}     # named as CUDA numbers them, so that ${DEVICE} can be handed to it
defaults:
  command: llama-server --host 127.0.0.1 --port ${PORT} --n-gpu-layers 99 --parallel 4 $FLAGS
  env: {CUDA_VISIBLE_DEVICES: "${DEVICE}"}
  ready: /health
  max_concurrency: 4
  start_timeout: 5m
services:
  chat:                      # on either
    env: {FLAGS: --model models/chat.gguf}
    size: 10
    preload: true
  coder:
    env: {FLAGS: --model models/coder.gguf}
    size: 20
  large:                     # on both at once
    env: {FLAGS: --model models/large.gguf}
    size: {0: 22, 1: 22}
  embed:
    env: {FLAGS: --model models/embed.gguf --embeddings --ctx-size 8192 --ubatch-size 2048}
    size: 1
    devices: [1]
    pinned: true
