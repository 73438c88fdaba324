"""`/models/sse`: each change of a model's status, as an event of llama.cpp's router."""

import asyncio
import json
from collections.abc import Callable
from time import monotonic

from edge_agent.admission.admission import Admission
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import AnswerHead
from edge_agent.models.catalogue import Catalogue, Status
from edge_agent.models.names import Names

_HEADERS = b"Content-Type: text/event-stream\r\nCache-Control: no-cache\r\n"
_SHORTEST_GAP, _QUIET_SECONDS = 0.1, 15.0
_GAP_IN_LOOKS = 20  # so that a list of thousands takes a twentieth of a core at most


async def feed(
    exchange: Exchange, names: Callable[[], Names], catalogue: Catalogue, admission: Admission
) -> None:
    """It runs until the client leaves or the agent stops."""
    known, said_at = await catalogue.statuses(names()), monotonic()
    head = AnswerHead(200, b"OK", {}, _HEADERS + exchange.cors)
    head.framed, gap = False, _SHORTEST_GAP
    exchange.begin(head, b"")
    while not (exchange.over or admission.is_closing):
        exchange.flush()
        await asyncio.sleep(gap)
        if exchange.client.blocked:
            continue
        began, before = monotonic(), known
        known = await catalogue.statuses(names())
        gap = max(_SHORTEST_GAP, _GAP_IN_LOOKS * (monotonic() - began))
        if (events := _changes(before, known)) or began > said_at + _QUIET_SECONDS:
            exchange.write(events or b": idle\n\n")
            said_at = began
    exchange.end()


def _changes(before: dict[str, Status], now: dict[str, Status]) -> bytes:
    events: list[object] = [{"model": "*", "event": "models_reload"}] * (
        before.keys() != now.keys()
    )
    events += (
        {"model": word, "event": "model_status", "data": {"status": status.name.lower()}}
        for word, status in now.items()
        if status is not before.get(word, Status.UNLOADED)
    )
    return "".join(f"data: {json.dumps(each)}\n\n" for each in events).encode()
