"""What the translation of a request has found, and the translation of its answer needs."""

import json
from enum import Enum, auto
from typing import NamedTuple

CHAT, GENERATE, EMBED, EMBEDDINGS = (
    b"/api/chat",
    b"/api/generate",
    b"/api/embed",
    b"/api/embeddings",
)


class Dialect(Enum):
    """The API that a service speaks."""

    LLAMA_CPP = auto()
    """OpenAI's, with llama.cpp's further keys and routes."""
    OPENAI = auto()
    OTHER = auto()
    """Ollama's, or one that we do not know. Nothing is translated for it."""


class Plan(NamedTuple):
    path: bytes
    model: str
    """As the client wrote it."""
    target: bytes = b""
    """The service's path. It is empty if there is nothing to ask, as in a request to load."""
    streams: bool = False
    unloads: bool = False
    needs: tuple[str, ...] = ()
    """Capabilities of the model, in Ollama's words."""
    num_ctx: int = 0
    top_logprobs: int | None = None
    context: bytes = b""
    """The numbers of the answer's `context` so far, as JSON with no brackets."""
    prefill: str = ""
    """The beginning that the client gave the answer, which llama-server may repeat."""
    dimensions: int = 0
    truncates: bool = False


def encoded(document: object) -> bytes:
    """Half of a surrogate pair, which JavaScript's slicing leaves, becomes a question mark."""
    return json.dumps(document, ensure_ascii=False, separators=(",", ":")).encode(errors="replace")
