"""Errors as canonical status codes."""

from typing import Any, NoReturn

import grpc

from controller.checkpoint import UnreadableError
from controller.errors import RefusedError
from slotwise.errors import InputError, SlotwiseError

Context = grpc.aio.ServicerContext[Any, Any]


def code_of(error: SlotwiseError) -> grpc.StatusCode:
    if isinstance(error, RefusedError):
        return error.code
    if isinstance(error, InputError):
        return grpc.StatusCode.INVALID_ARGUMENT
    if isinstance(error, UnreadableError):
        return grpc.StatusCode.DATA_LOSS
    return grpc.StatusCode.UNAVAILABLE


async def refuse(context: Context, error: SlotwiseError) -> NoReturn:
    await context.abort(code_of(error), str(error))
