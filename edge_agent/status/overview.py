"""An edge at a glance, for a fleet's operator: what it runs, and how its last hour has gone."""

import re
from collections import deque
from functools import cache
from importlib import metadata
from time import monotonic
from typing import NamedTuple

from edge_agent.runtime.runtime import Runtime
from slotwise.v1 import types_pb2 as pb

HOUR = 3600.0
_SAMPLE_GAP = 60.0
_LONGEST_REFUSAL = 500


class _Totals(NamedTuple):
    at: float
    waited: float = 0.0
    requests: float = 0.0
    evictions: float = 0.0


@cache
def version() -> str:
    return metadata.version("slotwise")


class Overview:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self.file_hash = self.refusal = ""
        self._refused_at, self._is_the_file_refused = 0.0, False
        self._samples = deque([_Totals(runtime.booted)])

    def note_loaded(self, file_hash: str, *, has_read_file: bool = True) -> None:
        """A reload that only looked for new services says nothing of a file that was refused."""
        if has_read_file or not self._is_the_file_refused:
            self.file_hash, self.refusal, self._is_the_file_refused = file_hash, "", False
            self._runtime.report_soon()

    def note_refused(self, why: str, *, has_read_file: bool = True) -> None:
        self.refusal = why.encode(errors="replace").decode()[:_LONGEST_REFUSAL]
        self._refused_at = monotonic()
        self._is_the_file_refused |= has_read_file
        self._runtime.report_soon()

    def describe(self, now: float, *, for_operator: bool = False) -> pb.Overview:
        """Each call is also a sample. Between two, the totals are taken to have grown evenly."""
        last, samples, began = self._totals(now), self._samples, now - HOUR
        if now > samples[-1].at + _SAMPLE_GAP:
            samples.append(last)
        while len(samples) > 1 and samples[1].at <= began:
            samples.popleft()
        first = samples[0]
        if first.at < began:
            share = (began - first.at) / (samples[1].at - first.at)
            first = _Totals(*(a + share * (b - a) for a, b in zip(first, samples[1], strict=True)))
        span, waited, requests, evictions = (
            max(b - a, 0.0) for a, b in zip(first, last, strict=True)
        )
        return pb.Overview(
            version=version(),
            file_hash=self.file_hash,
            refused_reload=self.refusal if for_operator else _for_readers(self.refusal),
            refused_age_seconds=now - self._refused_at if self.refusal else 0.0,
            span_seconds=span,
            waited_seconds=waited,
            requests=round(requests),
            evictions=round(evictions),
        )

    def _totals(self, now: float) -> _Totals:
        """What is still queued counts too, or an edge that serves nothing would look best."""
        runtime = self._runtime
        queued = [
            request for each in runtime.scheduler.replicas if each.queue for request in each.queue
        ]
        waited = runtime.counts.waited + sum(now - request.arrived for request in queued)
        return _Totals(now, waited, runtime.counts.ended + len(queued), runtime.journal.evictions)


def _for_readers(refusal: str) -> str:
    """Only the file and the line, since the rest may quote a secret that was mistyped there."""
    place = re.match(r"\S+:\d+: ", refusal)
    return refusal and f"{place[0] if place else ''}its log says why, as does `status --agent`"
