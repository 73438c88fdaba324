"""The keys that llama-swap sends to its peers, as headers that hold no secret."""

import re
from collections.abc import Collection

from slotwise_cli.llama_swap.commands import ENVIRONMENT


def is_from_the_environment(key: str) -> bool:
    return not ENVIRONMENT.sub("", key)


def variable_for(peer: str, taken: Collection[str]) -> str:
    """A name for the variable that will hold a peer's key.

    It is no provider's usual one, such as OPENAI_API_KEY, which may hold a key for another server.
    """
    stem = "_".join(["PEER", *re.findall(r"[A-Z0-9]+", peer.upper()), "KEY"])
    names = (stem, *(f"{stem}_{number}" for number in range(2, len(taken) + 2)))
    return next(name for name in names if name not in taken)


def headers_with(key: str) -> dict[str, str]:
    """llama-swap puts a peer's key in both headers, in place of the client's."""
    return {"Authorization": f"Bearer {key}", "X-API-Key": key}
