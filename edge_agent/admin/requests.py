"""The operator's routes for requests: to list, cancel and capture them."""

import json
import logging
from contextlib import suppress
from time import monotonic

from aiohttp import web

from edge_agent.admin.queries import check_keys, duration_in
from edge_agent.admission.admission import Admission
from edge_agent.admission.records import LONGEST_CAPTURE
from edge_agent.http.replies import HttpError
from edge_agent.runtime.runtime import Runtime
from edge_agent.status.requests import RequestsStatus, Seen
from slotwise.daemon.logs import fields
from slotwise.daemon.pages import HEADERS
from slotwise.daemon.tasks import paced

log = logging.getLogger(__name__)

_USUAL_CAPTURE = 600.0
_JSON = {"Content-Type": "application/json; charset=utf-8"}


class RequestRoutes:
    def __init__(self, runtime: Runtime, admission: Admission) -> None:
        self._runtime, self._captures = runtime, admission.captures
        self._status = RequestsStatus(runtime, admission)

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/requests", self._list, allow_head=False),
            web.post("/requests/{id:.+}/cancel", self._cancel),
            web.get("/requests/{id:.+}", self._show),
            web.post("/capture", self._capture),
        ]

    @property
    def _capture_seconds(self) -> float:
        return max(self._captures.until - monotonic(), 0.0)

    async def _list(self, request: web.Request) -> web.StreamResponse:
        """It is written row by row, since to encode thousands at once would hold up requests."""
        check_keys(request, "match", "limit")
        word, limit = request.query.get("match", "").lower(), _limit_in(request)
        seen = await self._status.look()
        head: dict[str, object] = {
            "capture_seconds": self._capture_seconds,
            "clients": await self._status.clients(seen),
        }
        found = {
            state: [each async for each in paced(all_seen) if not word or _matches(each, word)]
            for state, all_seen in seen.items()
        }
        head["counts"] = {state: len(each) for state, each in found.items()}
        response, comma = web.StreamResponse(headers=HEADERS | _JSON), ""
        with suppress(ConnectionError):
            await response.prepare(request)
            await response.write(f'{json.dumps(head)[:-1]}, "requests": ['.encode())
            async for each in paced(each for some in found.values() for each in some[:limit]):
                await response.write(f"{comma}{json.dumps(self._status.describe(each))}".encode())
                comma = ",\n"
            await response.write(b"]}")
        return response

    async def _show(self, request: web.Request) -> web.Response:
        if (seen := self._status.find(id := request.match_info["id"])) is None:
            raise HttpError(404, "not_found", f"no recent request has the id {id[:200]!r}")
        report = self._status.describe(seen) | self._status.bodies(seen.record)
        return web.json_response(report, headers=HEADERS)

    async def _cancel(self, request: web.Request) -> web.Response:
        """A client may give one id to several, and then they all end."""
        id, node = request.match_info["id"], self._runtime.node
        if not (leases := [each for each in self._status.under_way() if each.id == id]):
            raise HttpError(404, "not_found", f"no request under way has the id {id[:200]!r}")
        async for lease in paced(reversed(leases)):  # or each end would admit the next
            if lease.holder is not None:
                lease.holder.abort()
            elif lease.token and not lease.is_over:
                raise HttpError(409, "on_its_way", "a peer is just sending it here; try again")
            elif not lease.is_over and lease in node.callers.asked:
                node.cancel_ask(lease, monotonic())
                self._runtime.flush()
        log.info("cancelled request %s by hand", id, extra=fields(event="cancelled", request=id))
        return web.json_response({"id": id, "cancelled": len(leases)}, headers=HEADERS)

    async def _capture(self, request: web.Request) -> web.Response:
        check_keys(request, "for")
        if (seconds := duration_in(request, _USUAL_CAPTURE)) > LONGEST_CAPTURE:
            raise HttpError(400, "bad_request", "for: a capture lasts for an hour at most")
        self._captures.begin(seconds)
        told = f"capturing bodies for {seconds:g} s" if seconds else "captured bodies are deleted"
        log.warning("%s", told, extra=fields(event="capture", seconds=seconds))
        return web.json_response({"capture_seconds": self._capture_seconds}, headers=HEADERS)


def _limit_in(request: web.Request) -> int | None:
    if (text := request.query.get("limit")) is None:
        return None
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise HttpError(400, "bad_request", "limit: should be a whole number")
    return int(text)


def _matches(seen: Seen, word: str) -> bool:
    lease = seen.record.state
    return word in f"{lease.service}\n{lease.key.name}\n{lease.client}\n{lease.id}".lower()
