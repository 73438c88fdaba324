"""llama-server's flags over xllamacpp, which embeds llama.cpp's own HTTP server."""

import argparse
import os
import signal

import xllamacpp

flags = argparse.ArgumentParser()
flags.add_argument("--host", default="127.0.0.1")
flags.add_argument("--port", type=int, required=True)
flags.add_argument("-m", "--model", required=True)
flags.add_argument("-c", "--ctx-size", type=int, default=2048)
flags.add_argument("--ubatch-size", type=int, default=512)
flags.add_argument("--parallel", type=int, default=1)
flags.add_argument("--n-gpu-layers")
flags.add_argument("--embeddings", action="store_true")
flags.add_argument("--reranking", action="store_true")
flags.add_argument("--alias")
flags.add_argument("--cache-ram", type=int)
flags.add_argument("--slot-save-path")
flags.add_argument("--slot-prompt-similarity", type=float)
flags.add_argument("--rope-freq-base", type=float)
flags.add_argument("--api-key")
flags.add_argument("--mmproj", default="")
given = flags.parse_args()

params = xllamacpp.CommonParams()
params.model.path, params.hostnames, params.port = given.model, [given.host], given.port
params.n_ctx, params.n_parallel = given.ctx_size, given.parallel
params.cpuparams.n_threads = params.cpuparams_batch.n_threads = 1
params.endpoint_metrics, params.mmproj.path = True, given.mmproj
for name, value in {
    "cache_ram_mib": given.cache_ram,
    "slot_save_path": given.slot_save_path and f"{given.slot_save_path}/",
    "slot_prompt_similarity": given.slot_prompt_similarity,
    "rope_freq_base": given.rope_freq_base,
    "api_keys": given.api_key and [given.api_key],
}.items():
    if value is not None:
        setattr(params, name, value)
if given.embeddings or given.reranking:
    kinds = xllamacpp.llama_pooling_type
    params.embedding, params.n_batch, params.n_ubatch = True, given.ubatch_size, given.ubatch_size
    params.pooling_type = (
        kinds.LLAMA_POOLING_TYPE_RANK if given.reranking else kinds.LLAMA_POOLING_TYPE_MEAN
    )
server = xllamacpp.Server(params)
for number in (signal.SIGTERM, signal.SIGINT):
    signal.signal(number, lambda *_: os._exit(0))
while True:
    signal.pause()
