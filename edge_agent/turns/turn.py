"""One request's turn at a service: its wait, who gets it, and how it ended. It moves no bytes."""

import asyncio
import logging
import math
from enum import Enum, auto
from functools import partial
from time import monotonic
from typing import Protocol

from edge_agent.services.drivers.base import Driver
from edge_agent.transport.conversation import Conversation
from edge_agent.transport.ending import WHOLE, Ending
from edge_agent.turns.outcomes import Failure, refusal, shortage
from edge_agent.turns.runtime import Runtime
from edge_agent.turns.ticket import Ticket, Work
from slotwise.scheduling.causes import Cause

log = logging.getLogger(__name__)

SILENT_SHARE = 1 / 3
"""Of its service's max_wait: after so long, a long-lived connection is silent."""


class Carrier(Work, Protocol):
    """A protocol's side of a turn. It tells `Turn.on_ending` how the moving of its bytes ended."""

    @property
    def protocols(self) -> tuple[str, ...]:
        """Those of the services that can take its request."""

    def wait(self) -> None: ...

    def serve(self, driver: Driver) -> None: ...

    def hand_back(self, why: str) -> None:
        """The turn is over, and counts for nothing. The request is to seek another copy."""

    def go_to_origin(self) -> bool:
        """Whether there is one."""

    def status(self, failure: Failure | None) -> int:
        """For the access log."""

    def close(self, failure: Failure | None, *, whole: bool) -> None:
        """The turn is over and counted. It stops, and tells its client."""


class State(Enum):
    QUEUED = auto()
    SERVED = auto()
    AT_ORIGIN = auto()
    INQUIRING = auto()
    """Its connection has ended, and it is not yet known whether the service is still there."""
    OVER = auto()


QUEUED, SERVED, AT_ORIGIN, INQUIRING, OVER = State


class Turn:
    def __init__(self, runtime: Runtime, ticket: Ticket, carrier: Carrier) -> None:
        self._runtime, self.ticket, self._carrier = runtime, ticket, carrier
        self._state = QUEUED
        self._inquiry: asyncio.Task[None] | None = None
        self._came_back = self._client_left = False

    def begin(self) -> None:
        ticket = self.ticket
        ticket.on_news = self._on_news
        if ticket.driver is None and ticket.cause is None:
            self._carrier.wait()
        else:
            self._on_news()

    def _on_news(self) -> None:
        ticket = self.ticket
        if self._state is SERVED:
            # After a crash the connection fails by itself, unless the answer got out whole.
            if ticket.cause is not None and ticket.cause is not Cause.CRASHED:
                self._fail(ticket.failure())
        elif self._state is QUEUED and ticket.cause is not None:
            self._turned_away("")
        elif self._state is QUEUED and ticket.driver is not None:
            self._serve(ticket.driver)

    def _serve(self, driver: Driver) -> None:
        ticket, protocol = self.ticket, driver.config.protocol
        if protocol in self._carrier.protocols:
            self._state, ticket.work = SERVED, self._carrier
            self._runtime.sent(ticket)
            self._carrier.serve(driver)
        else:
            why = f"a reload has changed its protocol, and the copy that runs speaks {protocol}"
            self._fail(refusal(driver.name, Cause.REMOVED, why))

    def _turned_away(self, why: str) -> None:
        """None of it has reached its service, so it can still go elsewhere."""
        ticket = self.ticket
        if ticket.cause in (None, Cause.CRASHED) and self._runtime.has_other_copy(ticket):
            self._state = OVER
            self._runtime.release(ticket)
            self._carrier.hand_back(why)
            return
        if ticket.cause is Cause.CRASHED and not self._came_back:
            self._state, self._came_back = QUEUED, True
            self.ticket = self._runtime.resubmit(ticket)
            self.begin()
            return
        self._state, ticket.sent_elsewhere_at = AT_ORIGIN, monotonic()
        if ticket.cause is not None and self._carrier.go_to_origin():
            self._runtime.counts.to_origin[
                ticket.request.replica.service, ticket.cause.name.lower()
            ] += 1
        else:
            self._fail(ticket.failure(why))

    def on_reached(self) -> None:
        """From here on it cannot be handed back."""
        self._runtime.count(self.ticket)

    def on_answer(self, *, well: bool) -> None:
        """One has begun. It is `well` unless it tells of an error of the server's."""
        if self._state is SERVED:
            self._runtime.answered(self.ticket, well=well)

    def conversation(self, kind: int, *, is_one_call: bool = False) -> Conversation:
        """For a lasting connection, on which an answer that outlasts drain_timeout is taken for a
        subscription. A call is work for as long as it speaks.

        How long it stays open says nothing of its service's speed, so only its first answer is
        timed, and compared with those of its `kind`.
        """
        spec, driver = self.ticket.request.replica.spec, self.ticket.driver
        lull = SILENT_SHARE * spec.max_wait
        if driver is None:  # it is at the origin
            return Conversation(lull, spec.drain_timeout)
        timed = partial(self._runtime.first_answers.note, self.ticket, kind)
        if is_one_call:
            return Conversation(lull, math.inf, driver.clock, self._on_more_work, timed)
        hooks = self._on_question, timed, driver.shows_work
        return Conversation(lull, spec.drain_timeout, driver.clock, *hooks)

    def _on_more_work(self) -> bool:
        self.ticket.request.work_since = self.ticket.request.arrived
        return True

    def _on_question(self) -> bool:
        self._runtime.ask_more(self.ticket)
        return self.ticket.cause in (None, Cause.CRASHED)

    def on_silence(self, silent: bool) -> None:
        (self._runtime.rest if silent else self._runtime.rouse)(self.ticket)

    def on_gone(self) -> None:
        """Its client has left while no bytes were moving."""
        self._client_left = True
        if self._state is QUEUED:
            self._end("cancelled")

    def on_ending(self, ending: Ending, why: str) -> None:
        at_origin = self._state is AT_ORIGIN
        if ending is WHOLE or (ending is Ending.CLOSED and at_origin):
            self._end("origin" if at_origin else "served", whole=True)
        elif ending is Ending.LEFT:
            self._end("cancelled")
        elif ending is Ending.SHORTAGE:
            self._fail(shortage(why))
        elif at_origin:
            log.warning("the origin of %s failed: %s", self.ticket.request.replica.spec.name, why)
            _, code, message, _ = self.ticket.failure()
            self._fail(Failure("failed", code, f"{message}, and the origin failed too", True))
        else:
            self._state = INQUIRING
            self._runtime.answered(self.ticket, well=False)
            self._carrier.wait()
            self._inquiry = asyncio.create_task(self._inquire(ending, why))

    async def _inquire(self, ending: Ending, why: str) -> None:
        """It keeps its place, or the next in the queue would be sent to a dead server."""
        ticket, driver = self.ticket, self.ticket.driver
        assert driver is not None
        if ending is Ending.CLOSED and (death := driver.lost_a_worker()):
            ending, why = Ending.BROKEN, death
        gone = await driver.why_gone(broken=ending is not Ending.CLOSED)
        if gone is not None:
            self._runtime.supervisor.fail(ticket.request.replica, driver, gone)
        elif ending is not Ending.CLOSED:
            log.warning("a request to %s failed: %s", driver.name, why)
        if ending is Ending.CLOSED and gone is None and ticket.cause is not Cause.CRASHED:
            self._end("served", whole=True)
        elif ending is not Ending.UNREACHED:
            self._fail(ticket.failure(why))
        elif self._client_left:
            self._end("cancelled")
        else:
            self._turned_away(why)

    def _fail(self, failure: Failure) -> None:
        cut_in_silence = self.ticket.resting and self._state is SERVED
        self._end("served" if cut_in_silence else failure.outcome, failure)

    def _end(self, outcome: str, failure: Failure | None = None, *, whole: bool = False) -> None:
        self._state, carrier = OVER, self._carrier
        why = failure.message if failure else ""
        self._runtime.end(self.ticket, outcome, carrier.status(failure), why)
        carrier.close(failure, whole=whole)
