"""A request's life: checked, routed, held until its service is placed, served, and counted."""

import asyncio
import logging
import math
from time import monotonic

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError

from edge_agent.access_log import AccessLog
from edge_agent.drivers.base import Driver
from edge_agent.drivers.emulated import EmulatedDriver
from edge_agent.drivers.served import ServedDriver
from edge_agent.http.errors import REJECTIONS, HttpError
from edge_agent.http.exchange import ClientGoneError, Exchange, server_timing
from edge_agent.http.proxy import UPSTREAM_ERRORS, forward
from edge_agent.http.routing import Router, send_continue, unknown_service
from edge_agent.http.upstream import Upstream
from edge_agent.metrics import RequestCounts
from edge_agent.runtime import Runtime, Ticket
from slotwise.scheduling.actions import Cause
from slotwise.scheduling.slots import RUNNING, Slot
from slotwise.service.credentials import Secrets, presented_secret

log = logging.getLogger(__name__)

_CRASH_SECONDS = 0.3  # a broken connection is seen a little before the exit that caused it
_ORIGIN_CONNECT_SECONDS = 10.0


class Front:
    def __init__(self, runtime: Runtime, api_keys: Secrets, access_log: AccessLog | None) -> None:
        self._runtime, self._access_log = runtime, access_log
        self.api_keys = api_keys
        self.router = Router(runtime.config)
        self.counts = RequestCounts()
        self._origins: dict[str, Upstream] = {}

    async def close(self) -> None:
        for origin in self._origins.values():
            await origin.close()

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        route = None
        try:
            secret_headers = self._check_key(request) if self.api_keys else ()
            route = self.router.by_address(request)
            if route is None:
                if request.method in ("GET", "HEAD") or not request.path.startswith("/v1/"):
                    return self._describe(request)
                route = await self.router.by_model(request)
            exchange = Exchange(request, route, secret_headers)
            slot = self._runtime.scheduler.by_name[route.service]
            config = self._runtime.config.services[route.service]
            if config.passive_paths and route.target.partition("?")[0] in config.passive_paths:
                return await self._answer_probe(exchange, slot)
            return await self._serve(exchange, slot, config.origin)
        except HttpError as error:
            return error.response()
        except (HttpProcessingError, web.RequestPayloadError, ConnectionError):
            return HttpError(400, "bad_body", "the request's body is broken").response()
        finally:
            if route is not None:
                self.router.release(route)

    def _check_key(self, request: web.BaseRequest) -> tuple[str, ...]:
        offered = {
            "Authorization": presented_secret(request.headers.get("Authorization", "")),
            "X-API-Key": request.headers.get("X-API-Key", ""),
        }
        if accepted := tuple(name for name, key in offered.items() if self.api_keys.accept(key)):
            return accepted
        raise HttpError(401, "invalid_api_key", "the API key is missing or wrong")

    def _describe(self, request: web.BaseRequest) -> web.Response:
        def model(name: str) -> dict[str, object]:
            return {"id": name, "object": "model", "created": 0, "owned_by": "slotwise"}

        if request.path.rstrip("/") == "/v1/models":
            return web.json_response(
                {"object": "list", "data": list(map(model, self.router.names))}
            )
        if request.path.startswith("/v1/models/"):
            if (name := request.path.removeprefix("/v1/models/")) not in self.router.names:
                raise unknown_service(name)
            return web.json_response(model(name))
        ways = "use /upstream/NAME/..., a service's host name, or POST /v1/... with a `model`"
        raise HttpError(404, "not_found", f"the request names no service; {ways}")

    async def _answer_probe(self, exchange: Exchange, slot: Slot) -> web.StreamResponse:
        """A passive path. A service that is asleep is not down, unless its last run failed."""
        driver = self._runtime.running.get(slot)
        if slot.phase is RUNNING and isinstance(driver, ServedDriver) and driver.upstream:
            try:
                return await forward(exchange, driver.upstream, lambda: 0.0)
            except (*UPSTREAM_ERRORS, ClientGoneError):
                if exchange.begun is not None:
                    return _break_off(exchange.request, exchange.begun)
        state = {"service": slot.spec.name, "placed": slot.placed, "phase": slot.phase.value}
        return web.json_response(state, status=503 if slot.failures else 200)

    async def _serve(
        self, exchange: Exchange, slot: Slot, origin: str | None
    ) -> web.StreamResponse:
        runtime, arrived = self._runtime, monotonic()
        seconds = None
        if runtime.config.services[slot.spec.name].emulate is not None:
            seconds = _asked_seconds(exchange.request)
        ticket = runtime.submit(slot, arrived)
        outcome, status, waited = "cancelled", 0, None
        try:
            try:
                if ticket.turn is not None:
                    await ticket.turn
                if ticket.cause is None and ticket.driver is not None:
                    response = await self._deliver(exchange, ticket, ticket.driver, seconds)
                    outcome, status = "served", response.status
                    return response
            except asyncio.CancelledError:
                if not ticket.cut_off or ticket.task is None or ticket.task.uncancel():
                    raise
            except UPSTREAM_ERRORS as error:
                await self._blame(ticket, error)

            cause = ticket.cause or Cause.CRASHED
            (code, outcome), waited = REJECTIONS[cause], ticket.waited(monotonic())
            why = cause.value if ticket.cause else "the connection to the service broke"
            if origin is not None and ticket.driver is None:
                self.counts.to_origin[slot, cause.name.lower()] += 1
                try:
                    outcome = "cancelled"
                    response = await self._ask_origin(exchange, origin, waited)
                    outcome, status = "origin", response.status
                    return response
                except UPSTREAM_ERRORS as error:
                    code, outcome, why = 502, "failed", f"{why}, and the origin failed too"
                    log.warning("the origin of %s failed: %s", slot.spec.name, error)
            status = code
            if exchange.begun is not None:
                return _break_off(exchange.request, exchange.begun)
            response = HttpError(code, cause.name.lower(), f"{slot.spec.name}: {why}").response()
            response.headers["Server-Timing"] = server_timing(waited)
            return response
        except ClientGoneError:
            return _break_off(exchange.request, exchange.begun or web.Response())
        finally:
            now = monotonic()
            waited = ticket.waited(now) if waited is None else waited
            runtime.finish(ticket, delivered=outcome == "served")
            self.counts.add(slot, outcome, now - arrived, waited)
            if self._access_log is not None:
                self._access_log.add(
                    slot.spec.name, arrived, now - arrived, waited, outcome, status
                )

    async def _deliver(
        self, exchange: Exchange, ticket: Ticket, driver: Driver, seconds: float | None
    ) -> web.StreamResponse:
        if isinstance(driver, ServedDriver):
            assert driver.upstream is not None
            return await forward(exchange, driver.upstream, lambda: ticket.waited(monotonic()))
        assert isinstance(driver, EmulatedDriver)
        if exchange.route.body is None and exchange.request.body_exists:
            await send_continue(exchange.request)
            await exchange.request.release()
        seconds = await driver.deliver(seconds)
        timing = {"Server-Timing": server_timing(ticket.waited(monotonic()))}
        return web.json_response({"service": driver.name, "seconds": seconds}, headers=timing)

    async def _blame(self, ticket: Ticket, error: Exception) -> None:
        """Keeps a failed request's place until it is known whether its service is still there.

        Otherwise the next in the queue would be sent to a dead server instead of waiting for a new
        one.
        """
        driver, slot = ticket.driver, ticket.request.slot
        if not isinstance(driver, ServedDriver):
            return
        if await driver.ends_within(_CRASH_SECONDS):
            self._runtime.fail(slot, driver, await driver.exited())
        elif isinstance(error, ConnectionRefusedError):
            self._runtime.fail(slot, driver, f"it no longer listens; {driver.output.last_words()}")
        else:
            log.warning("a request to %s failed: %s", driver.name, error)

    async def _ask_origin(
        self, exchange: Exchange, origin: str, waited: float
    ) -> web.StreamResponse:
        if origin not in self._origins:
            self._origins[origin] = Upstream(origin, connect_timeout=_ORIGIN_CONNECT_SECONDS)
        return await forward(exchange, self._origins[origin], lambda: waited, keep_host=False)


def _asked_seconds(request: web.BaseRequest) -> float | None:
    if (text := request.query.get("seconds")) is None:
        return None
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= 1e6:
        raise HttpError(400, "bad_seconds", "seconds must be a number from 0 to 1000000")
    return seconds


def _break_off(request: web.BaseRequest, response: web.StreamResponse) -> web.StreamResponse:
    """Drops the connection, so that the client cannot take half an answer for a whole one."""
    if request.transport is not None:
        request.transport.abort()
    return response
