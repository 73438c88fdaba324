"""embed.py PORT MODEL TOKENIZER: OpenAI's /v1/embeddings, by onnxruntime."""

import sys
from typing import Any

import flask
import numpy as np
import onnxruntime
from tokenizers import Padding, Tokenizer, Truncation

port, model, vocabulary = sys.argv[1:]
session, settings = onnxruntime.InferenceSession(model), Tokenizer.from_file(vocabulary)
settings.truncation, settings.padding = Truncation(512), Padding()
tokenizer = settings.compile()
app = flask.Flask(__name__)


@app.post("/v1/embeddings")
def embeddings() -> dict[str, Any]:
    given = flask.request.get_json(force=True)
    texts = given.get("input") if isinstance(given, dict) else None
    texts = texts if isinstance(texts, list) else [texts]
    if not (texts and all(isinstance(text, str) for text in texts)):
        flask.abort(400, "`input` should be a text, or a list of texts")
    encoded = tokenizer.encode_batch(texts)
    ids, mask = np.array([e.ids for e in encoded]), np.array([e.attention_mask for e in encoded])
    feed = {"input_ids": ids, "attention_mask": mask, "token_type_ids": np.zeros_like(ids)}
    vectors = (session.run(None, feed)[0] * mask[..., None]).sum(axis=1)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    data = [
        {"object": "embedding", "index": index, "embedding": vector}
        for index, vector in enumerate(vectors.tolist())
    ]
    usage = dict.fromkeys(("prompt_tokens", "total_tokens"), int(mask.sum()))
    return {"object": "list", "model": "embed", "data": data, "usage": usage}


app.run("127.0.0.1", int(port))
