"""Refusals that carry their gRPC status."""

import grpc

from slotwise.errors import SlotwiseError


class RefusedError(SlotwiseError):
    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code


def unknown_edge(name: str) -> RefusedError:
    return RefusedError(grpc.StatusCode.NOT_FOUND, f"there is no edge called {name[:200]!r}")
