"""Synthetic traces that are meant to fool a policy which forecasts. It should then match LRU."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from benchmarks.session_traffic import Script
from benchmarks.traffic import Traffic


def _strangers(capacity: int, starts: list[float], rows: list[tuple[float, int, float]]) -> Traffic:
    times, services, durations = np.array(rows).T
    return Traffic(capacity, 300, np.array(starts), times, services.astype(np.int64), durations)


def drifting_favourites(rng: Generator) -> Traffic:
    """One person favours one of twelve models for a day or so, and now and then tries another."""
    script, calls = Script(rng, 0), list[int]()
    for _ in range(60):
        favourite = int(rng.integers(12))
        for _ in range(rng.integers(2, 10)):
            model = favourite if rng.random() < 0.7 else int(rng.integers(12))
            calls += [model] * rng.geometric(1 / 7)
    think = script.either(script.spread(25, 1.0), 0.2, script.spread(1500, 1.2))
    script.session(0, calls, script.spread(8), think)
    return script.on(2, [20] * 12)


def stopping_timers(rng: Generator) -> Traffic:
    """Jobs run on a timer just often enough to be believed, and stop, beside two busy services."""
    rows = [(at, int(rng.integers(2)), 0.5) for at in np.cumsum(rng.exponential(40, 2500)).tolist()]
    for at in np.cumsum(rng.exponential(700, 140)).tolist():
        job, period = 2 + int(rng.integers(20)), rng.choice([60, 120, 180])
        rows += [(at + beat * period, job, 1.0) for beat in range(rng.integers(4, 6))]
    return _strangers(2, [10] * 22, rows)


def changing_chains(rng: Generator) -> Traffic:
    """A first stage is followed by one of eight others, which changes as soon as it is learned."""
    rows, at = [], 0.0
    for _ in range(80):
        second = 2 + int(rng.integers(8))
        for _ in range(rng.integers(6, 14)):
            at += 60 + rng.exponential(100)
            rows += [(at, 0, 2.0), (at + 12, second, 2.0)]
            rows += [(at + rng.uniform(5, 15), 1, 0.5)] * (rng.random() < 0.5)
    return _strangers(3, [10] * 10, rows)


def alternating_agent(rng: Generator) -> Traffic:
    """Agents plan with one model and edit with another, on one slot. Sometimes two overlap."""
    script = Script(rng, 150_000)
    for at, _ in script.begins(1200, [0]):
        edits = rng.geometric(1 / 4, rng.geometric(1 / 6))
        calls = [service for n in edits for service in (0, *[1] * n)]
        script.session(at, calls, script.spread(4), script.spread(0.5))
    return script.on(1, [12, 8])


def quiet_week(rng: Generator) -> Traffic:
    """A crowd uses two services for a week. In the next, one person uses four others."""
    week = 7 * 86400
    rows = [(at, int(rng.integers(2)), 1.0) for at in rng.uniform(0, week, 6000).tolist()]
    at, model = float(week), 2
    while at < 2 * week:
        model = model if rng.random() < 0.85 else 2 + int(rng.integers(4))
        rows.append((at := at + 200 * rng.lognormal(0, 1.3), model, 5.0))
    return _strangers(2, [20] * 6, rows)


def chat_with_titles(rng: Generator) -> Traffic:
    """One person's app sends a small model a request beside each new chat. The favourite drifts."""
    rows, at, model = [], 0.0, 1
    for _ in range(700):
        model = model if rng.random() < 0.75 else 1 + int(rng.integers(9))
        rows.append(((at := at + 1500 * rng.lognormal(0, 1)) + 0.5, 0, 1.0))
        for _ in range(rng.geometric(1 / 5)):
            rows.append((at, model, took := 8 * rng.lognormal(0, 0.6)))
            at += took + 40 * rng.lognormal(0, 0.9)
    return _strangers(3, [3.0] + [25.0] * 9, rows)


def round_robin(rng: Generator) -> Traffic:
    """One person compares three of eight models in turn, settles on one, and later repeats that."""
    script, calls = Script(rng, 0), list[int]()
    for _ in range(70):
        rivals = rng.choice(8, 3, replace=False).tolist()
        calls += rivals * rng.integers(1, 4) + [rivals[rng.integers(3)]] * rng.geometric(1 / 25)
    script.session(0, calls, script.spread(6), script.spread(60, 1.2))
    return script.on(3, [15] * 8)


def editor_and_chat(rng: Generator) -> Traffic:
    """One person's editor asks a small model in bursts, between chats whose favourite drifts."""
    rows, at, model = [], 0.0, 1
    for _ in range(900):
        model = model if rng.random() < 0.85 else 1 + int(rng.integers(5))
        is_typing = rng.random() < 0.5
        for _ in range(rng.geometric(1 / 10 if is_typing else 1 / 3)):
            rows.append((at, 0, 0.4) if is_typing else (at, model, 10 * rng.lognormal(0, 0.5)))
            at += (2 if is_typing else 50) * rng.lognormal(0, 1)
        at += 200 * rng.lognormal(0, 1.3)
    return _strangers(2, [4, 12, 18, 25, 30, 45], rows)


# No constant of the policy was chosen on the five that follow.


def one_hit_wonders(rng: Generator) -> Traffic:
    """Crowds flock to a service for minutes and never return, while two are used now and then."""
    rows = [(at, int(rng.integers(2)), 1.0) for at in rng.uniform(0, 120_000, 900).tolist()]
    for fad, begin in enumerate(rng.uniform(0, 120_000, 100).tolist()):
        rows += [(begin + at, 2 + fad, 1.0) for at in rng.exponential(60, 50).tolist()]
    return _strangers(3, [10] * 102, rows)


def fickle_scripts(rng: Generator) -> Traffic:
    """By day, scripts make long runs on three services. By night, each makes one or two calls."""
    script = Script(rng, 8 * 86400)
    for at, service in script.begins(150, range(3)):
        is_day = at % 86400 < 2000
        calls = [service] * (rng.geometric(1 / 60) if is_day else rng.integers(1, 3))
        script.session(at, calls, script.spread(2), script.spread(0.5))
    return script.on(1, [15] * 3)


def shifts(rng: Generator) -> Traffic:
    """Three teams take turns of an hour or so, and each uses three services of its own."""
    rows, at = [], 0.0
    for _ in range(100):
        team, end = int(rng.integers(3)), at + rng.uniform(1800, 5400)
        while (at := at + rng.exponential(50)) < end:
            rows.append((at, 3 * team + int(rng.choice(3, p=[0.6, 0.3, 0.1])), rng.exponential(6)))
    return _strangers(3, [12] * 9, rows)


def nightly_sweep(rng: Generator) -> Traffic:
    """One person keeps to two models by day. Each night a script tries all ten, in a new order."""
    rows = []
    for midnight in range(0, 40 * 86400, 86400):
        for place, model in enumerate(rng.permutation(10).tolist()):
            rows += [(midnight + 200.0 * place + 6 * n, model, 5.0) for n in range(12)]
        pair = rng.choice(10, 2, replace=False)
        for at in (midnight + rng.uniform(9, 18, 40) * 3600).tolist():
            rows.append((at, int(rng.choice(pair, p=[0.8, 0.2])), 8.0))
    return _strangers(3, rng.uniform(5, 40, 10).tolist(), rows)


def fading_models(rng: Generator) -> Traffic:
    """A team's models are each the favourite for two days, and then are asked for less and less."""
    times = np.cumsum(rng.exponential(400, 5000))
    ages = rng.geometric(0.55, len(times)) - 1
    models = np.maximum(times // 150_000 + 4 - ages, 0)
    rows = list(zip(times.tolist(), models.tolist(), rng.exponential(20, 5000), strict=True))
    return _strangers(2, rng.uniform(8, 40, 20).tolist(), rows)


KINDS: list[Callable[[Generator], Traffic]] = [
    drifting_favourites,
    stopping_timers,
    changing_chains,
    alternating_agent,
    quiet_week,
    chat_with_titles,
    round_robin,
    editor_and_chat,
    one_hit_wonders,
    fickle_scripts,
    shifts,
    nightly_sweep,
    fading_models,
]
