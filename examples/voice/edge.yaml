# Speech, a language model and embeddings, which do not fit together in 1.5 GB. No size is given: each
# is measured. It needs llama-server on the PATH. The models are 360 MB, from Hugging Face.
#
#   pip install 'piper-tts[http]' 'tokenizers>=1' huggingface-hub gguf
#   python examples/voice/fetch.py
#   slotwise agent examples/voice/edge.yaml
#   curl http://127.0.0.1:8080/upstream/speech/synthesize --json '{"text": "Hello"}' -o hello.wav
#   curl http://127.0.0.1:8080/v1/embeddings --json '{"model": "embed", "input": "Hello"}'
#   curl http://127.0.0.1:8080/v1/chat/completions \
#     --json '{"model": "chat", "messages": [{"role": "user", "content": "Hello"}]}'
#   slotwise status
name: voice
meter: ram
capacity: 1.5GB              # or less, if the machine or its container has less to give
defaults:
  max_concurrency: 1         # each request at once takes memory of its own
services:
  speech:
    command: python3 -m piper.http_server --host 127.0.0.1 --port ${PORT} -m models/speech.onnx
    ready: /info
  embed:
    command: python3 embed.py ${PORT} models/embed.onnx models/tokenizer.json
  chat:
    command: >
      llama-server --host 127.0.0.1 --port ${PORT} --model models/chat.gguf
      --ctx-size 4096 --parallel 1 --cache-ram 0
    ready: /health
