"""One agent's stream, and its claim on its edge."""

import asyncio

import grpc

from controller.edge import Edge
from controller.errors import RefusedError
from controller.stores.base import Claim


class Session:
    def __init__(self, edge: Edge, claim: Claim) -> None:
        self.edge, self.claim = edge, claim
        self.ended: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

    def end(self, reason: Exception | None = None) -> None:
        if not self.ended.done():
            self.ended.set_result(reason)

    def abort(self, why: str, code: grpc.StatusCode = grpc.StatusCode.UNAVAILABLE) -> None:
        self.end(RefusedError(code, why))
