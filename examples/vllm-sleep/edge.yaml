# Three vLLM models that take turns on one GPU, by sleeping rather than stopping.
#
#   slotwise agent examples/vllm-sleep/edge.yaml
#
# The flag, the variable and the two routes are those of "Sleep Mode" in vLLM's manual. The file has
# been run against a stand-in with those routes, but never against vLLM or on a GPU.
name: vllm
capacity: 1
sleep_capacity: 2            # level 1 keeps the weights in RAM, so allow as many as RAM holds
defaults:
  # A sleeper keeps a little of the GPU, so the one that is awake may not claim all of it.
  command: >
    vllm serve $MODEL --host 127.0.0.1 --port ${PORT}
    --enable-sleep-mode --gpu-memory-utilization 0.8
  # This turns on /sleep and /wake_up, and with them routes that no stranger should reach. Clients
  # of the agent can, so give it API keys before it listens on more than loopback.
  env: {VLLM_SERVER_DEV_MODE: 1}
  ready: /health
  start_timeout: 5m
  evict: sleep
  sleep_command: curl -fsS -X POST '127.0.0.1:${PORT}/sleep?level=1'
  wake_command: curl -fsS -X POST 127.0.0.1:${PORT}/wake_up
services:
  small: {env: {MODEL: Qwen/Qwen3-0.6B}, served_name: Qwen/Qwen3-0.6B}
  medium: {env: {MODEL: Qwen/Qwen3-1.7B}, served_name: Qwen/Qwen3-1.7B}
  large: {env: {MODEL: Qwen/Qwen3-4B}, served_name: Qwen/Qwen3-4B}
