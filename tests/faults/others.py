"""One edge's services of the other protocols, each named for its own, and their clients."""

import asyncio
import threading
from functools import cache

from benchmarks.ports import free_port
from slotwise.config.values import Address
from tests.harness.protocols import OTHERS, Answer, ask, speaking

PATIENCE = 60


@cache
def _loop():
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    return loop


class OtherProtocols:
    def __init__(self):
        self._ports, self._loop = {each: free_port() for each in OTHERS}, _loop()

    def services(self, keys):
        return {each: speaking(each, keys, port) for each, port in self._ports.items()}

    def ask(self, protocol, path=""):
        """From any thread."""
        asking = ask(protocol, Address("127.0.0.1", self._ports[protocol]), path)
        try:
            return asyncio.run_coroutine_threadsafe(asking, self._loop).result(PATIENCE)
        except (AssertionError, TimeoutError) as error:
            return Answer(0, repr(error).encode())
