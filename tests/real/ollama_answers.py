"""Asks the server on Ollama's port, and writes each answer's status, type and lines to a file."""

import json
import sys
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

OPTIONS = {"temperature": 0, "num_predict": 6, "repeat_penalty": 1}
SYSTEM = "Be brief."
SAID = [
    {"role": "system", "content": SYSTEM},
    {"role": "user", "content": "Name a city in France."},
]
CHAT = {"model": "chat", "messages": SAID, "options": OPTIONS}
PROMPT = {
    "model": "chat:latest",
    "prompt": SAID[1]["content"],
    "system": SYSTEM,
    "options": OPTIONS,
}
RAW = {"model": "chat", "prompt": "One, two, three,", "raw": True, "options": OPTIONS}
BEGUN = {"role": "assistant", "content": "One city is"}
WHOLE, LONG = {"stream": False}, "a b " * 400
SCHEMA = {"type": "object", "properties": {"a": {"const": 1}}, "required": ["a"]}
ASKED = {
    "version": ("version", None),
    "tags": ("tags", None),
    "show": ("show", {"model": "chat"}),
    "show by name": ("show", {"name": "embed:latest"}),
    "load": ("generate", {"model": "chat"}),
    "load by chat": ("chat", {"model": "chat", "messages": []}),
    "ps": ("ps", None),
    "chat": ("chat", CHAT),
    "chat, whole": ("chat", CHAT | WHOLE),
    "chat, logprobs": ("chat", CHAT | WHOLE | {"logprobs": True, "top_logprobs": 2}),
    "chat, streamed logprobs": ("chat", CHAT | {"logprobs": True}),
    "chat, format": ("chat", CHAT | WHOLE | {"format": SCHEMA, "options": {"temperature": 0}}),
    "chat, begun": ("chat", CHAT | {"messages": [*SAID, BEGUN]}),
    "chat, begun, whole": ("chat", CHAT | WHOLE | {"messages": [*SAID, BEGUN]}),
    "generate": ("generate", PROMPT),
    "generate, whole": ("generate", PROMPT | WHOLE),
    "raw": ("generate", RAW),
    "raw, logprobs": ("generate", RAW | WHOLE | {"logprobs": True}),
    "raw, stop": ("generate", RAW | WHOLE | {"options": OPTIONS | {"stop": [" five"]}}),
    "unload": ("generate", {"model": "chat", "keep_alive": "0s"}),
    "unload by chat": ("chat", {"model": "chat", "keep_alive": 0}),
    "embed": ("embed", {"model": "embed", "input": ["a b", "c"]}),
    "embed, dimensions": ("embed", {"model": "embed", "input": "a b", "dimensions": 8}),
    "embed, long": ("embed", {"model": "embed", "input": ["c", LONG]}),
    "embed, too long": ("embed", {"model": "embed", "input": LONG, "truncate": False}),
    "embed nothing": ("embed", {"model": "embed", "input": []}),
    "embeddings": ("embeddings", {"model": "embed", "prompt": "a b"}),
    "embeddings of nothing": ("embeddings", {"model": "embed"}),
    "unknown": ("chat", CHAT | {"model": "absent"}),
    "show unknown": ("show", {"model": "absent"}),
    "no model": ("chat", {}),
    "no thinking": ("chat", CHAT | {"think": True}),
    "no tools": ("chat", CHAT | {"tools": [{"type": "function", "function": {"name": "f"}}]}),
    "no chat": ("chat", CHAT | {"model": "embed"}),
    "raw with a system prompt": ("generate", RAW | {"system": SYSTEM}),
}


def ask(route, body):
    data = None if body is None else json.dumps(body).encode()
    try:
        answer = urlopen(f"http://127.0.0.1:11434/api/{route}", data)
    except HTTPError as error:
        answer = error
    return answer.status, answer.headers.get_content_type(), [json.loads(each) for each in answer]


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps({name: ask(*each) for name, each in ASKED.items()}))
