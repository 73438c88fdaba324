"""Tells the services that keep coming back from those that were merely busy once.

The plain forecast adds its horizons up, so one long burst makes a service look popular for hours.
Among the services that have fallen silent, this weighs that rate against how many bursts each has
had, as rate^a * bursts^b. The two powers are the edge's own: each time one of the last few services
returns, they take a step towards having picked it. They begin at 1 and 0, which changes nothing.
"""

from collections.abc import Callable
from math import exp, log

_RIVALS = 20
_STEP = 0.004
_LEAST_RATE = 1e-12


class BurstCounts:
    def __init__(self) -> None:
        self._bursts: dict[int, int] = {}
        self._recent: dict[int, None] = {}
        self._rate_power, self._burst_power = 1.0, 0.0
        self._usual_rate = self._usual_bursts = 0.0  # logarithms, about which the powers turn
        self._steps = 0

    def opened(self, service: int, silent_rate: Callable[[int], float]) -> None:
        """Notes a burst. `silent_rate` gives a plain rate before it, or 0 for a busy service."""
        recent = self._recent
        if service in recent:
            rates = {each: rate for each in recent if (rate := silent_rate(each)) > _LEAST_RATE}
            if service in rates and len(rates) > 1:
                self._learn(service, rates)
            del recent[service]
        elif len(recent) >= _RIVALS:
            del recent[next(iter(recent))]
        recent[service] = None
        self._bursts[service] = self._bursts.get(service, 0) + 1

    def _learn(self, service: int, rates: dict[int, float]) -> None:
        logs = {each: (log(rate), log(self._bursts[each])) for each, rate in rates.items()}
        total = mean_rate = mean_bursts = 0.0
        for rate, bursts in logs.values():
            odds = exp(self._rate_power * rate + self._burst_power * bursts)
            total += odds
            mean_rate += odds * rate
            mean_bursts += odds * bursts
        rate, bursts = logs[service]
        rate_power = self._rate_power + _STEP * (rate - mean_rate / total)
        burst_power = self._burst_power + _STEP * (bursts - mean_bursts / total)
        self._rate_power = min(max(rate_power, 0.3), 1.5)
        self._burst_power = min(max(burst_power, -0.5), 1.0)
        self._steps += 1
        gain = max(1 / self._steps, 0.01)
        self._usual_rate += gain * (rate - self._usual_rate)
        self._usual_bursts += gain * (bursts - self._usual_bursts)

    def adjust(self, service: int, rate: float) -> float:
        """Corrects the plain rate of a silent service by its number of bursts."""
        if rate < _LEAST_RATE:
            return rate
        by_rate = (self._rate_power - 1) * (log(rate) - self._usual_rate)
        by_bursts = self._burst_power * (log(self._bursts.get(service, 1)) - self._usual_bursts)
        return rate * exp(by_rate + by_bursts)
