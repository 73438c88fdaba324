"""Synthetic sessions of several kinds: clients that send each request after the last answer."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count

import numpy as np
from numpy.random import Generator

from benchmarks.traffic import Traffic
from slotwise.model import Floats

Draw = Callable[[int], Floats]


class Script:
    """Writes sessions down as they would run if nobody waited."""

    def __init__(self, rng: Generator, seconds: float) -> None:
        self._rng, self._seconds = rng, seconds
        self._numbers = count()
        self._rows: list[Floats] = []

    def spread(self, median: float, sigma: float = 0.8) -> Draw:
        return lambda n: median * self._rng.lognormal(0, sigma, n)

    def either(self, usual: Draw, share: float, other: Draw) -> Draw:
        return lambda n: np.where(self._rng.random(n) < share, other(n), usual(n))

    def begins(self, every: float, services: Sequence[int]) -> Iterator[tuple[float, int]]:
        """When sessions begin, and at which service. The first ones are the more popular."""
        shares = 1 / np.arange(1, len(services) + 1)
        for at in self._rng.uniform(0, self._seconds, round(self._seconds / every)).tolist():
            yield at, int(self._rng.choice(services, p=shares / shares.sum()))

    def session(self, at: float, services: Sequence[int], took: Draw, think: Draw) -> None:
        durations = np.maximum(took(len(services)).round(3), 0.001)
        steps = durations + think(len(services)).round(3) + 0.001
        times = round(at, 3) + np.cumsum(steps) - steps
        number = np.full(len(services), next(self._numbers))
        self._rows.append(np.array([times, services, durations, number]))

    def sessions(
        self, every: float, services: Sequence[int], length: float, took: Draw, think: Draw
    ) -> None:
        for at, service in self.begins(every, services):
            self.session(at, [service] * self._rng.geometric(1 / length), took, think)

    def people(self, every: float, services: Sequence[int]) -> None:
        self.sessions(every, services, 5, self.spread(6), self.spread(40, 0.7))

    def on(self, capacity: int, starts: Sequence[float], max_wait: float = 600) -> Traffic:
        times, services, durations, numbers = np.concatenate(self._rows, axis=1)
        columns = (times, services.astype(np.int64), durations)
        return Traffic(capacity, max_wait, np.array(starts), *columns, 8, sessions=numbers)


def scripts(rng: Generator) -> Traffic:
    """Scripts of about 60 requests call three models, with hardly a pause."""
    script = Script(rng, 20_000)
    script.sessions(200, range(3), 60, script.spread(0.8), script.spread(0.03, 0.5))
    return script.on(1, [8, 12, 15])


def workers(rng: Generator) -> Traffic:
    """Jobs of two to eight parallel workers call three models, and people chat with a fourth."""
    script = Script(rng, 30_000)
    for at, service in script.begins(500, range(3)):
        length, think = rng.geometric(1 / 40), script.spread(rng.choice([0.02, 0.5]))
        for _ in range(rng.integers(2, 9)):
            script.session(at + rng.uniform(0, 0.2), [service] * length, script.spread(3), think)
    script.people(1500, [3])
    return script.on(1, [15] * 4)


def tool_calls(rng: Generator) -> Traffic:
    """Coding agents on three models. One tool call in six is a build that takes a minute or so."""
    script = Script(rng, 100_000)
    think = script.either(script.spread(1.0), 1 / 6, script.spread(60))
    script.sessions(700, range(3), 30, script.spread(4), think)
    return script.on(1, [15, 20, 25])


def scripts_and_people(rng: Generator) -> Traffic:
    """Each of five models is used both by scripts and by people."""
    script = Script(rng, 40_000)
    script.sessions(400, range(5), 50, script.spread(2), script.spread(0.1))
    script.people(200, range(5))
    return script.on(2, [10, 15, 20, 10, 15])


def batch_and_questions(rng: Generator) -> Traffic:
    """Batches of about ten minutes on one model, and single questions to two others."""
    script = Script(rng, 30_000)
    script.sessions(2000, [0], 500, script.spread(1, 0.5), script.spread(0.02))
    script.sessions(150, [1, 2], 1, script.spread(4), script.spread(1))
    return script.on(1, [4, 8, 8])


def people(rng: Generator) -> Traffic:
    """Chats with four models. The pauses are longer than a start."""
    script = Script(rng, 150_000)
    script.people(400, range(4))
    return script.on(1, [10] * 4)


def two_model_agents(rng: Generator) -> Traffic:
    """Each agent plans with one of two large models, and then edits with one of two small ones."""
    script = Script(rng, 60_000)
    for at, large in script.begins(500, range(2)):
        edits = rng.geometric(1 / 5, rng.geometric(1 / 6))
        small = 2 + int(rng.integers(2))
        calls = [service for n in edits for service in (large, *[small] * n)]
        script.session(at, calls, script.spread(4), script.spread(0.5))
    return script.on(2, [20, 20, 6, 6])


def retrieval(rng: Generator) -> Traffic:
    """Each question is embedded, and then put to one of two chat models, with two slots."""
    script = Script(rng, 90_000)

    def took(count: int) -> Floats:
        return np.multiply([0.2, 5], script.spread(1, 0.3)(count))

    for at, _ in script.begins(90, [0]):
        calls = [0, 1 + int(rng.integers(2))]
        script.session(at, calls, took, script.spread(0.05))
    return script.on(2, [3, 10, 10])


def slow_pollers(rng: Generator) -> Traffic:
    """Clients ask three services every few seconds for a long while, under the default max_wait."""
    script = Script(rng, 30_000)
    script.sessions(600, range(3), 100, script.spread(0.2), script.spread(4, 0.1))
    return script.on(1, [3, 5, 8], max_wait=60)


def one_client(rng: Generator) -> Traffic:
    """One script alone, which works through four models in turn, some twenty requests at each."""
    script, turns = Script(rng, 0), np.cumsum(rng.integers(1, 4, 150)) % 4
    calls = np.repeat(turns, rng.geometric(1 / 20, len(turns))).tolist()
    script.session(0, calls, script.spread(1), script.spread(0.3))
    return script.on(1, [10] * 4)


KINDS: list[Callable[[Generator], Traffic]] = [
    scripts,
    workers,
    tool_calls,
    scripts_and_people,
    batch_and_questions,
    people,
    two_model_agents,
    retrieval,
    slow_pollers,
    one_client,
]
