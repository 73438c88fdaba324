"""Reads the queries of the operator's requests. Each function raises HttpError."""

from aiohttp import web

from edge_agent.http.replies import HttpError
from slotwise.config.values import parse_duration
from slotwise.errors import InputError


def check_keys(request: web.Request, *known: str) -> None:
    if unknown := set(request.query) - set(known):
        there_are = " and ".join(f"`{each}`" for each in known)
        raise HttpError(400, "bad_request", f"{min(unknown)[:40]!r} is not known; use {there_are}")


def duration_in(request: web.Request, default: float = 0.0) -> float:
    try:
        return parse_duration(request.query.get("for", default))
    except InputError as error:
        raise HttpError(400, "bad_request", f"for: {error}") from None
