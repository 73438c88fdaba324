"""Poisson workloads and sessions, from flags or from a file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field

from slotwise.config.document import Document, Duration, Name, PositiveDuration, Section
from slotwise.errors import InputError
from slotwise.limits import check_name
from slotwise.model import Floats, Ints

_HIGHEST_RATE = 1e7
_MOST_CLIENTS, _LONGEST_SESSION = 100_000, 1e9
_CHUNK = 4096
_Rates = dict[Name, Annotated[float, Field(ge=0, le=_HIGHEST_RATE)]]


class SessionSpec(Section):
    """Sessions of one kind. They begin `every` so often, or else `clients` begin at once."""

    service: Name
    every: PositiveDuration | None = None
    clients: Annotated[int, Field(ge=1, le=_MOST_CLIENTS)] | None = None
    requests: Annotated[float, Field(ge=1, le=_LONGEST_SESSION)]
    think: Duration = 0.0
    client: str = ""
    """The name of their key, among the edge file's `clients`."""


@dataclass(frozen=True, slots=True)
class Workload:
    """Phases of steady rates. The last one goes on for as long as the run does."""

    phases: tuple[tuple[float, Mapping[str, float]], ...]
    """Each phase's length and rates."""
    sessions: tuple[SessionSpec, ...] = ()

    @property
    def names(self) -> list[str]:
        rated = (name for _, rates in self.phases for name in rates)
        return list(dict.fromkeys([*rated, *(each.service for each in self.sessions)]))

    @property
    def seconds(self) -> float:
        return sum(length for length, _ in self.phases)

    def _spans(self, seconds: float) -> Iterator[tuple[float, float, Floats]]:
        begin = 0.0
        for number, (length, rates) in enumerate(self.phases, 1):
            end = seconds if number == len(self.phases) else min(begin + length, seconds)
            yield begin, end, np.array([rates.get(name, 0.0) for name in self.names])
            begin = end

    def mean_rates(self, seconds: float) -> Floats:
        counts = [(end - begin) * rates for begin, end, rates in self._spans(seconds)]
        total = np.sum(counts, axis=0)
        for each in self.sessions:
            begun = seconds / each.every if each.every else each.clients or 0
            total[self.names.index(each.service)] += begun * each.requests
        return np.asarray(total / seconds)

    def arrivals(self, seconds: float, rng: Generator) -> Iterator[tuple[Floats, Ints]]:
        """Times and positions in `names`, a chunk at a time, so that a run may be of any length."""
        for now, end, rates in self._spans(seconds):
            total = rates.sum()
            while now < end and total > 0:
                times = now + np.cumsum(rng.exponential(1 / total, _CHUNK))
                services = rng.choice(len(rates), _CHUNK, p=rates / total)
                now = times[-1]
                yield times[times < end], services[times < end]

    def requests(
        self, seconds: float, seed: int, positions: Sequence[int], means: Sequence[float]
    ) -> Iterator[tuple[Floats, Ints, Floats]]:
        """The `arrivals` as times, `positions`, and durations drawn around the `means`."""
        lengths = np.random.default_rng([seed, 2])
        for times, chosen in self.arrivals(seconds, np.random.default_rng(seed)):
            durations = np.take(means, chosen) * lengths.exponential(size=len(times))
            yield times, np.take(positions, chosen), durations


def steady(rates: Mapping[str, float]) -> Workload:
    return Workload(((math.inf, rates),))


def parse_rates(flags: Sequence[str]) -> Workload:
    """From flags of the form NAME=RATE."""
    rates: dict[str, float] = {}
    for flag in flags:
        name, _, text = flag.rpartition("=")
        try:
            rate = float(text)
        except ValueError:
            rate = math.nan
        if not name or not 0 <= rate <= _HIGHEST_RATE:
            message = f"write NAME=RATE, with 0 to {_HIGHEST_RATE:,.0f} requests a second"
            raise InputError(f"--rate {flag}: {message}")
        if name in rates:
            raise InputError(f"--rate gives {name!r} twice")
        rates[check_name(name)] = rate
    if not any(rates.values()):
        raise InputError("every rate is 0, so there is nothing to send")
    return steady(rates)


class _Phase(Section):
    seconds: PositiveDuration | None = None
    rates: _Rates


class _File(Section):
    seconds: PositiveDuration | None = None
    rates: _Rates | None = None
    phases: list[_Phase] | None = None
    sessions: list[SessionSpec] | None = None


def load_workload(path: Path) -> Workload:
    document = Document(path)
    file = document.validate(_File, document.data)
    if file.phases and (file.rates is not None or file.seconds):
        raise document.error((), "give either rates, with or without seconds, or phases")
    if file.rates is None and not (file.phases or file.sessions):
        raise document.error((), "give rates, phases or sessions")
    sessions = tuple(file.sessions or ())
    for number, given in enumerate(sessions):
        _check_sessions(document, ("sessions", number), given)
    phases = file.phases or [_Phase(seconds=file.seconds, rates=file.rates or {})]
    for number, phase in enumerate(phases[:-1]):
        if phase.seconds is None:
            raise document.error(("phases", number), "every phase but the last needs seconds")
    if not sessions and not any(rate for phase in phases for rate in phase.rates.values()):
        raise document.error((), "every rate is 0, so there is nothing to send")
    return Workload(tuple((phase.seconds or math.inf, phase.rates) for phase in phases), sessions)


def _check_sessions(document: Document, where: tuple[str, int], given: SessionSpec) -> None:
    if (given.every is None) == (given.clients is None):
        raise document.error(where, "give exactly one of `every` and `clients`")
    if given.every is not None and given.every < 1 / _HIGHEST_RATE:
        raise document.error((*where, "every"), f"must be at least {1 / _HIGHEST_RATE:g} s")
    if given.clients and not given.requests.is_integer():
        raise document.error((*where, "requests"), "with clients, it must be a whole number")
