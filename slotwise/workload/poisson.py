"""Poisson workloads, from flags or from a file."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np
from numpy.random import Generator
from pydantic import Field

from slotwise.config.document import Document, Name, PositiveDuration, Section
from slotwise.errors import InputError
from slotwise.limits import check_name
from slotwise.model import Floats, Ints

_HIGHEST_RATE = 1e7
_CHUNK = 4096
_Rates = dict[Name, Annotated[float, Field(ge=0, le=_HIGHEST_RATE)]]


@dataclass(frozen=True, slots=True)
class Workload:
    """Phases of steady rates. The last one goes on for as long as the run does."""

    phases: tuple[tuple[float, Mapping[str, float]], ...]
    """Each phase's length and rates."""

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(name for _, rates in self.phases for name in rates))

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
        return np.asarray(np.sum(counts, axis=0) / seconds)

    def arrivals(self, seconds: float, rng: Generator) -> Iterator[tuple[Floats, Ints]]:
        """Times and positions in `names`, a chunk at a time, so that a run may be of any length."""
        for now, end, rates in self._spans(seconds):
            total = rates.sum()
            while now < end and total > 0:
                times = now + np.cumsum(rng.exponential(1 / total, _CHUNK))
                services = rng.choice(len(rates), _CHUNK, p=rates / total)
                now = times[-1]
                yield times[times < end], services[times < end]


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


def load_workload(path: Path) -> Workload:
    document = Document(path)
    file = document.validate(_File, document.data)
    if (file.rates is None) == (not file.phases) or (file.phases and file.seconds):
        raise document.error((), "give either rates, with or without seconds, or phases")
    phases = file.phases or [_Phase(seconds=file.seconds, rates=file.rates or {})]
    for number, phase in enumerate(phases[:-1]):
        if phase.seconds is None:
            raise document.error(("phases", number), "every phase but the last needs seconds")
    if not any(rate for phase in phases for rate in phase.rates.values()):
        raise document.error((), "every rate is 0, so there is nothing to send")
    return Workload(tuple((phase.seconds or math.inf, phase.rates) for phase in phases))
