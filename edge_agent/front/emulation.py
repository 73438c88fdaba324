"""An emulated service's side of a request."""

import asyncio
import math
from urllib.parse import parse_qs

from edge_agent.http.exchange import Exchange
from edge_agent.http.relay import Ending, Owner
from edge_agent.http.replies import HttpError, json_reply
from edge_agent.services.drivers.emulated import EmulatedDriver


def asked_seconds(target: bytes) -> float | None:
    if b"seconds=" not in target:
        return None
    query = parse_qs(target.partition(b"?")[2].decode(errors="replace"), keep_blank_values=True)
    if "seconds" not in query:
        return None
    try:
        seconds = float(query["seconds"][0])
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= 1e6:
        raise HttpError(400, "bad_seconds", "seconds must be a number from 0 to 1000000")
    return seconds


class Emulation:
    """Stands where a Relay would."""

    def __init__(
        self, exchange: Exchange, driver: EmulatedDriver, seconds: float | None, owner: Owner
    ) -> None:
        self._exchange, self._driver, self._seconds, self._owner = exchange, driver, seconds, owner
        self._task: asyncio.Task[None] | None = None

    def start(self) -> None:
        exchange = self._exchange
        exchange.on_gone = self._on_gone
        exchange.ask_for_body()
        if exchange.body is not None:
            exchange.body.on_more = self._swallow
        self._swallow()

    def cancel(self) -> None:
        if self._task is not None:
            self._task.cancel()

    def _swallow(self) -> None:
        if (body := self._exchange.body) is not None:
            body.clear()
        if self._task is None and (body is None or body.complete or self._exchange.head.upgrade):
            self._task = asyncio.create_task(self._deliver())

    async def _deliver(self) -> None:
        seconds, self._task = await self._driver.deliver(self._seconds), None
        reply = json_reply({"service": self._driver.name, "seconds": seconds})
        self._exchange.begin_reply(reply.plus(self._owner.own_lines()))
        self._owner.on_ending(Ending.WHOLE, "")

    def _on_gone(self) -> None:
        self.cancel()
        self._owner.on_ending(Ending.LEFT, "")
