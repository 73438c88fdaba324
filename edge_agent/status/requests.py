"""An edge's requests and clients, as its operator sees them. No key is in any of it."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from time import monotonic
from typing import Any, NamedTuple

from edge_agent.admission.admission import Admission
from edge_agent.admission.records import Body, Record
from edge_agent.runtime.runtime import Runtime
from edge_agent.status.waits import Wait, Waits
from slotwise.daemon.tasks import paced
from slotwise.sharing.leases import LeaseState

STATES = WAITING, IN_SERVICE, ENDED = "waiting", "in_service", "ended"
_LONGEST_TEXT = 200
_AS_IT_IS = ("", "identity")


class Seen(NamedTuple):
    """A request at one moment."""

    record: Record
    state: str
    wait: Wait = Wait("", None)


class RequestsStatus:
    """There may be thousands, so each long loop lets other work in."""

    def __init__(self, runtime: Runtime, admission: Admission) -> None:
        self._runtime, self._node, self._admission = runtime, runtime.node, admission

    def under_way(self) -> list[LeaseState]:
        """Those that entered here, and those that peers have asked this edge to serve."""
        return [*self._node.entered, *self._node.callers.asked, *self._node.callers.inside]

    async def look(self) -> dict[str, list[Seen]]:
        """By state. Those that will be served soonest come first, and those that ended last."""
        seen: dict[str, list[Seen]] = {state: [] for state in STATES}
        seen[ENDED] = [Seen(record, ENDED) for record in reversed(self._admission.recent)]
        waits = Waits(self._runtime, monotonic())
        async for lease in paced(self.under_way()):
            if not lease.is_over:
                seen[(each := self._seen(lease, waits)).state].append(each)
        seen[WAITING].sort(key=_soonest_first)
        return seen

    def _seen(self, lease: LeaseState, waits: Waits) -> Seen:
        record = lease.holder or Record(lease)  # a peer's has no holder until its request comes
        if lease.granted_at == math.inf and lease.refusal is None:
            return Seen(record, WAITING, waits.of(lease))
        return Seen(record, IN_SERVICE)

    def find(self, id: str) -> Seen | None:
        """A client may give one id to several. Then it is the latest of them."""
        for lease in reversed(self.under_way()):
            if lease.id == id:
                return self._seen(lease, Waits(self._runtime, monotonic()))
        ended = (*self._admission.captures.bodies, *self._admission.recent)
        return next((Seen(each, ENDED) for each in reversed(ended) if each.state.id == id), None)

    def describe(self, seen: Seen) -> dict[str, Any]:
        record, lease, now = seen.record, seen.record.state, monotonic()
        sender, age = record.sender, now - lease.came
        wait = record.wait if record.outcome else min(lease.granted_at, now) - lease.came
        start, turn = self._node.parts_of_wait(lease, now)
        search = self._node.entry.searches.get(lease)
        prompt, completion = record.tokens or (None, None)
        return {
            "id": lease.id,
            "state": seen.state,
            "service": lease.service,
            "method": self._text(record, record.method),
            "path": self._text(record, record.target.partition(b"?")[0]),
            "client": lease.client,
            "client_name": lease.key.name,
            "address": self._text(record, sender.forwarded_for or sender.address) if sender else "",
            "program": self._text(record, sender.program) if sender else "",
            "weight": lease.weight,
            "from_edge": self._node.callers.sender_of(lease),
            "to_edge": search.edge if search and search.number else "",
            "age_seconds": age,
            "wait_seconds": wait,
            "slot_seconds": max(wait - start - turn, 0.0),
            "start_seconds": start,
            "turn_seconds": turn,
            "service_seconds": max((record.ended_at or now) - lease.came - wait, 0.0),
            "why": seen.wait.why or self._admission.keys.hide(record.why),
            "expected_seconds": seen.wait.seconds,
            "outcome": record.outcome,
            "status": record.status,
            "prompt_tokens": prompt,
            "completion_tokens": completion,
            "is_captured": record in self._admission.captures.bodies,
        }

    def _text(self, record: Record, data: bytes) -> str:
        return self._hidden(record, data)[:_LONGEST_TEXT]

    def _hidden(self, record: Record, data: bytes | bytearray) -> str:
        presented = record.sender.key if record.sender else b""
        return self._admission.keys.hide(data.decode(errors="replace"), presented) if data else ""

    def bodies(self, record: Record) -> dict[str, Any]:
        """Empty unless it was captured."""
        bodies = self._admission.captures.bodies.get(record, ())
        named = zip(("request_body", "answer_body"), bodies, strict=False)
        return {name: self._body(record, body) for name, body in named}

    def _body(self, record: Record, body: Body) -> dict[str, Any]:
        """One that is packed is not shown, since a key in it could not be found."""
        is_plain = body.encoding.lower() in _AS_IT_IS
        text = self._hidden(record, body.data) if is_plain else ""
        return {
            "bytes": body.size,
            "encoding": self._text(record, body.encoding.encode()),
            "text": text[: max(len(text) - body.excess, 0)],
            "is_cut": body.excess > 0,
        }

    async def clients(self, seen: dict[str, list[Seen]]) -> list[dict[str, Any]]:
        """Totals since the boot by the name of a key, which is empty for all that have none."""
        totals: defaultdict[str, Counter[str]] = defaultdict(Counter)
        async for name, figure, count in paced(self._figures(seen)):
            totals[name][figure] += count
        figures = ("requests", "served", "prompt_tokens", "completion_tokens", WAITING, IN_SERVICE)
        return [{"name": name} | {f: totals[name][f] for f in figures} for name in sorted(totals)]

    def _figures(self, seen: dict[str, list[Seen]]) -> Iterator[tuple[str, str, int]]:
        for tally in list(self._runtime.counts.of.values()):
            for (name, outcome), count in tally.client_outcomes().items():
                yield name, "requests", count
                yield name, "served", count * (outcome in ("served", "origin"))
            for (name, kind), count in list(tally.client_tokens.items()):
                yield name, f"{kind}_tokens", count
        for state in (WAITING, IN_SERVICE):
            yield from ((each.record.state.key.name, state, 1) for each in seen[state])


def _soonest_first(seen: Seen) -> tuple[float, int, float]:
    _, seconds, ahead = seen.wait
    return math.inf if seconds is None else seconds, ahead, seen.record.state.came
