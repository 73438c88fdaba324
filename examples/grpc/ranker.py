"""ranker.py PORT: a gRPC model server that knows nothing of Slotwise.

Its model is Xenova/all-MiniLM-L6-v2, an export of the Sentence Transformers model.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
import numpy as np
import onnxruntime
from grpc_reflection.v1alpha import reflection
from huggingface_hub import hf_hub_download
from tokenizers import Padding, Tokenizer, Truncation

MODEL = "Xenova/all-MiniLM-L6-v2"

messages, services = grpc.protos_and_services("ranker.proto")
session = onnxruntime.InferenceSession(hf_hub_download(MODEL, "onnx/model_quantized.onnx"))
settings = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
settings.truncation, settings.padding = Truncation(512), Padding()
tokenizer = settings.compile()


class Ranker(services.RankerServicer):
    def Rank(self, request: Any, context: grpc.ServicerContext) -> Any:
        if not request.query:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the query is empty")
        texts = tokenizer.encode_batch([request.query, *request.texts])
        ids, mask = np.array([t.ids for t in texts]), np.array([t.attention_mask for t in texts])
        feed = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
        vectors = (session.run(None, feed)[0] * mask[..., None]).sum(axis=1)
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        return messages.RankResponse(scores=vectors[1:] @ vectors[0])


server = grpc.server(ThreadPoolExecutor(4))
services.add_RankerServicer_to_server(Ranker(), server)
reflection.enable_server_reflection(["shop.v1.Ranker"], server)
server.add_insecure_port(f"127.0.0.1:{sys.argv[1]}")
server.start()
server.wait_for_termination()
