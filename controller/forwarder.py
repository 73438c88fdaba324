"""Forwards queries to the other controllers that share the store, here called peers."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Collection
from contextlib import suppress
from typing import Final

import grpc
from google.protobuf.message import Message

from controller.errors import ActiveErrors, RefusedError
from slotwise.wire.channels import Identity, open_channel, reason_of

FORWARDED: Final = ("slotwise-forwarded", "1")
"""Marks a peer's call. It is answered from memory alone, so that no call goes round in circles."""

_PEER_SECONDS = 1.5
_SERVICE = "/slotwise.v1.PlacementService/"


class Forwarder:
    def __init__(self, identity: Identity, errors: ActiveErrors) -> None:
        self._errors = errors
        self._channels: dict[str, grpc.aio.Channel] = {}
        self._replaced: list[grpc.aio.Channel] = []  # watches may still be using them
        self.prepare(identity)()

    def prepare(self, identity: Identity) -> Callable[[], None]:
        """Reads new credentials, and returns what puts them in force for new calls."""
        tls, metadata = identity.tls(), (*identity.metadata, FORWARDED)

        def adopt() -> None:
            self._tls, self._metadata = tls, metadata
            if tls is not None:
                self._replaced += self._channels.values()
                self._channels = {}

        return adopt

    async def close(self) -> None:
        for channel in (*self._replaced, *self._channels.values()):
            await channel.close()

    def _channel(self, peer: str) -> grpc.aio.Channel:
        if peer not in self._channels:
            self._channels[peer] = open_channel(peer, self._tls)
        return self._channels[peer]

    async def ask(self, peer: str, method: str, request: Message) -> tuple[bytes | None, str]:
        """A peer's answer, or else the error. There is neither if it does not hold the edge."""
        call: grpc.aio.UnaryUnaryMultiCallable[bytes, bytes]
        call = self._channel(peer).unary_unary(_SERVICE + method)
        try:
            data = request.SerializeToString()
            answer = await call(data, timeout=_PEER_SECONDS, metadata=self._metadata)
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.INVALID_ARGUMENT:
                raise RefusedError(error.code(), reason_of(error)) from None
            if error.code() is grpc.StatusCode.NOT_FOUND:
                return None, ""
            failure = (
                f"the controller at {peer} cannot be asked ({reason_of(error)}); if it is running, "
                "check its --advertise, and that the controllers share their tokens"
            )
            self._errors.note("peer", peer, failure)
            return None, failure
        self._errors.clear("peer", peer, f"the controller at {peer} answers again")
        return answer, ""

    async def ask_all(
        self, peers: Collection[str], method: str, request: Message
    ) -> tuple[list[bytes], dict[str, str]]:
        """The peers' answers, and the error from each that gave none."""
        results = await asyncio.gather(*(self.ask(peer, method, request) for peer in peers))
        errors = {peer: why for peer, (_, why) in zip(peers, results, strict=True) if why}
        return [answer for answer, _ in results if answer is not None], errors

    async def watch(self, peer: str, request: Message) -> AsyncGenerator[bytes, None]:
        """Yields a peer's answers for as long as it can be reached and holds the edge."""
        call: grpc.aio.UnaryStreamMultiCallable[bytes, bytes]
        call = self._channel(peer).unary_stream(_SERVICE + "WatchPlacement")
        stream = call(request.SerializeToString(), metadata=self._metadata)
        try:
            with suppress(grpc.aio.AioRpcError):
                async for answer in stream:
                    yield answer
        finally:
            stream.cancel()
