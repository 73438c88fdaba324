"""The agent's account of its placements: for the log, the metrics and the next report."""

import logging
from collections import Counter, deque
from time import monotonic

from edge_agent.services.drivers.base import Driver
from slotwise.config.service import ServiceConfig
from slotwise.daemon.logs import fields
from slotwise.limits import MAX_DECISIONS
from slotwise.scheduling.actions import (
    CLOSE,
    EJECT,
    PAUSE,
    RESUME,
    SLEEP,
    START,
    STOP,
    Action,
    Swap,
)
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Service

log = logging.getLogger("edge_agent.runtime")  # the name by which operators filter these lines

_LOGGED_A_SECOND = 10
_LONGEST_WHY = 300
_GOING = (STOP, PAUSE, SLEEP)
SECOND_CHANCES = (Cause.OVERLAPPED, Cause.NO_MEMORY, Cause.NOT_RESTORED)
"""Failed starts that keep their waiters."""


def advise_silence(config: ServiceConfig) -> str:
    return "" if config.silence else "with `silence`, an idle connection gives way"


class Journal:
    def __init__(self) -> None:
        self.decisions: deque[tuple[float, Action]] = deque(maxlen=MAX_DECISIONS)
        """The decisions that have not been reported yet."""
        self.recent: deque[tuple[float, Action]] = deque(maxlen=MAX_DECISIONS)
        self.counts: Counter[tuple[Service, str]] = Counter()
        self.failures: dict[Service, tuple[str, float]] = {}
        """Each service's last failure, and when it was."""
        self.down: set[Service] = set()
        """The services whose last run failed."""
        self.notes: dict[Service, str] = {}
        """What a start, a drain of connections or a service behind a drain is waiting for."""
        self.unreported: set[Service] = set()
        self.placement_changed = False
        self.evictions = 0
        self._second = self._free_swaps = 0

    def decided(self, action: Action, devices: str = "") -> None:
        now, level, verb = monotonic(), logging.INFO, action.verb
        self.placement_changed = True
        why = action.explain()  # now, while the queues are as they were
        self.decisions.append((now, action))
        self.recent.append((now, action))
        self.counts[action.replica.service, verb.value] += 1
        self.evictions += verb in _GOING and isinstance(action.reason, Swap)
        if verb is PAUSE or verb is RESUME:  # these can come hundreds of times a second
            if int(now) != self._second:
                self._second, self._free_swaps = int(now), 0
            self._free_swaps += 1
            level = logging.INFO if self._free_swaps <= _LOGGED_A_SECOND else logging.DEBUG
        elif verb is START:
            self.down.discard(action.replica.service)
        elif verb is EJECT:
            level = logging.WARNING
        if log.isEnabledFor(level):
            name, indices = action.replica.spec.name, action.indices
            where = devices and f" on {devices}"
            extra = fields(
                event=verb.value,
                service=name,
                reason=why,
                **{"indices": indices} if indices else {},
            )
            log.log(level, "%s %s%s: %s", verb.value, action.replica.label, where, why, extra=extra)

    def note_drain(self, action: Action, config: ServiceConfig) -> None:
        """Notes what the drain of a TCP service waits for. One psql can make it last minutes."""
        service = action.replica.service
        if action.verb is CLOSE:
            most = f"for up to its drain_timeout ({service.spec.drain_timeout:g} s)"
            note = f"waiting for its work to end, however long, and for idle connections {most}"
            if service.spec.cuts_work:
                note = f"waiting for its connections to close, {most}"
            parts = note, advise_silence(config)
            self.note(service, "; ".join(filter(None, parts)))
        elif self.notes.get(service):
            self.note(service, "")

    def failed(self, stop: Action, driver: Driver) -> None:
        name = stop.replica.spec.name
        self.counts[stop.replica.service, "fail"] += stop.reason not in SECOND_CHANCES
        self.down.add(stop.replica.service)
        how = "was not ready in time" if stop.reason is Cause.START_TIMEOUT else "failed"
        why = f"{stop.explain()}: {driver.last_error}"
        self.note_failure(stop.replica.service, why, stop.replica.number)
        words = driver.last_error + driver.last_words()
        log.error("%s %s: %s", stop.replica.label, how, words, extra=fields(service=name))

    def note(self, service: Service, note: str) -> None:
        self.notes[service] = note[: _LONGEST_WHY // 2]
        self.report_soon(service)

    def withdraw_note(self, service: Service, note: str) -> None:
        """Clears this note, unless another has taken its place."""
        if self.notes.get(service) == note[: _LONGEST_WHY // 2]:
            self.note(service, "")

    def report_soon(self, service: Service) -> None:
        self.placement_changed = True
        self.unreported.add(service)

    def note_failure(self, service: Service, why: str, number: int = 0) -> None:
        """Records a request's or a service's failure. Readers see `why`, so it holds no output."""
        which = f"copy {number}: " if number and len(service.replicas) > 1 else ""
        self.failures[service] = f"{which}{why}"[:_LONGEST_WHY], monotonic()
        self.unreported.add(service)
