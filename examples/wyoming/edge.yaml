# A voice for Home Assistant, and a language model, which take turns in one slot. They use the models
# of examples/voice, and need llama-server on the PATH.
#
#   pip install wyoming-piper huggingface-hub gguf
#   python examples/voice/fetch.py
#   slotwise agent examples/wyoming/edge.yaml
#   slotwise warm speech     # once, so that the agent knows what to answer to `describe`
#
# Then add the Wyoming integration with port 10200. If Home Assistant is on another machine or in a
# container, listen on 0.0.0.0 and add `insecure: true`.
name: assist
capacity: 1
defaults:
  cwd: ../voice
services:
  speech:
    command: wyoming-piper --uri tcp://127.0.0.1:${PORT} --data-dir models --voice speech
    protocol: wyoming
    listen: 127.0.0.1:10200
  chat:
    command: llama-server --host 127.0.0.1 --port ${PORT} --model models/chat.gguf
    ready: /health
