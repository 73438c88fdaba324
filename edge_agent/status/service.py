"""One service on this edge, summed over its replicas."""

from collections import Counter
from time import monotonic

from edge_agent.runtime.counts import Tally
from edge_agent.runtime.runtime import Runtime
from edge_agent.status.cluster import ClusterStatus
from slotwise.scheduling.phases import STOPPED, UNPLACED, Phase
from slotwise.scheduling.services import Replica, Service
from slotwise.v1 import types_pb2 as pb
from slotwise.wire.reports import PHASE_NUMBERS

_NO_REQUESTS = Tally()
_TOKENS = ("prompt", "completion", "cached")


def is_in_use(replica: Replica) -> bool:
    return replica.phase is not STOPPED or replica.present > 0


def _devices(replica: Replica) -> list[str]:
    return [device for device, _ in replica.alloc if device]


class ServiceStatus:
    """A view that is cheap to make, and reads only what it is asked for.

    An `address` that is down counts as stopped, though requests still try it.
    """

    def __init__(self, service: Service, runtime: Runtime, cluster: ClusterStatus) -> None:
        self._service, self._runtime, self._cluster = service, runtime, cluster
        self.id, self.name, self.spec = service.id, service.name, service.spec
        self.size, self.stop_cost = service.first.size, service.stop_cost
        self.is_down = service.first.is_down
        self.phase = self._phase(service.foremost)
        self.tally = runtime.counts.of.get(service, _NO_REQUESTS)

    def _phase(self, replica: Replica) -> Phase:
        return STOPPED if self.is_down else replica.phase

    @property
    def phases(self) -> list[Phase]:
        return list(map(self._phase, self._service.replicas))

    @property
    def phase_in_words(self) -> str:
        return "down" if self.is_down else self.phase.value

    @property
    def has_failed(self) -> bool:
        return self.is_down or self._service in self._runtime.journal.down

    @property
    def placed(self) -> int:
        """How many of its replicas take capacity."""
        return sum(phase not in UNPLACED for phase in self.phases)

    @property
    def devices(self) -> str:
        """The named devices of all its replicas, with commas."""
        return ",".join(name for each in self._service.replicas for name in _devices(each))

    @property
    def queued(self) -> int:
        return self._service.total(lambda replica: len(replica.queue))

    @property
    def in_service(self) -> int:
        return self._service.total(lambda replica: len(replica.serving))

    def copies(self) -> list[pb.Copy]:
        """Its replicas that are in use or ejected. Empty for a lone replica, unless ejected."""
        replicas, is_ejected = self._service.replicas, self._cluster.is_ejected
        return [
            pb.Copy(
                number=replica.number,
                phase=PHASE_NUMBERS[self._phase(replica)],
                devices=_devices(replica),
                queued=len(replica.queue),
                in_service=len(replica.serving),
                shunned=is_ejected(replica),
            )
            for replica in replicas
            if is_ejected(replica) or (len(replicas) > 1 and is_in_use(replica))
        ]

    # Since the agent started.

    def count(self, verb: str) -> int:
        """How often the journal has recorded this action, or "fail"."""
        return self._runtime.journal.counts[self._service, verb]

    @property
    def starts(self) -> int:
        """Those that succeeded."""
        return self._service.total(lambda replica: replica.starts)

    @property
    def start_seconds(self) -> float:
        return self._service.total(lambda replica: replica.start_seconds)

    @property
    def wake_seconds(self) -> float:
        return self._service.total(lambda replica: replica.wake_seconds)

    @property
    def prewarms_used(self) -> int:
        return self._runtime.scheduler.prewarms.used[self._service]

    @property
    def prewarms_wasted(self) -> int:
        return self._runtime.scheduler.prewarms.wasted[self._service]

    @property
    def tokens(self) -> dict[str, int]:
        """By kind. Empty until an answer has given counts."""
        tokens = self._runtime.counts.tokens.get(self._service)
        return {kind: getattr(tokens, kind) for kind in _TOKENS if tokens}

    @property
    def keeps_prompts(self) -> bool:
        """Whether a run of it has done so."""
        return self._service in self._runtime.prompts.payoffs

    @property
    def restored_tokens(self) -> int:
        """Those of its saved prompts that requests have reused."""
        payoff = self._runtime.prompts.payoffs.get(self._service)
        return payoff.reused_tokens if payoff else 0

    @property
    def saved_bytes(self) -> int:
        store = self._runtime.prompts.store
        return (
            sum(s.size for s in store.saved if s.replica.service is self._service) if store else 0
        )

    @property
    def has_outcomes(self) -> bool:
        service, journal, cost = self._service, self._runtime.journal, self.stop_cost
        is_recorded = self.tally is not _NO_REQUESTS or service in journal.failures
        is_noted = service in journal.notes or service.first.unloaded
        return is_recorded or is_noted or cost.cold > 0 or cost.stop_time > 0

    def outcomes(self) -> pb.Outcomes:
        service, tally, now = self._service, self.tally, monotonic()
        why, failed_at = self._runtime.journal.failures.get(service, ("", now))
        outcomes = pb.Outcomes(
            failed=tally.outcomes["failed"],
            rejected=tally.outcomes["rejected"],
            timed_out=tally.outcomes["timeout"],
            server_errors=tally.server_errors,
            last_failure=why,
            last_failure_age_seconds=now - failed_at,
            note=self._runtime.journal.notes.get(service, ""),
            unloaded_for_seconds=min(max(service.barred_until - now, 0.0), 1e12),
            cold_seconds=self.stop_cost.cold,
            stop_seconds=self.stop_cost.stop_time,
            restored_tokens=self.restored_tokens,
            prompts_not_kept=self._runtime.prompts.why_not.get(service, "")[:200],
        )
        if ordered := sorted(tally.latencies):
            outcomes.p50_latency_seconds = ordered[(len(ordered) - 1) // 2]
            outcomes.p99_latency_seconds = ordered[len(ordered) * 99 // 100]
        if (tokens := self._runtime.counts.tokens.get(service)) is not None:
            outcomes.prompt_tokens, outcomes.completion_tokens = tokens.prompt, tokens.completion
            outcomes.cached_tokens, outcomes.tokens_per_second = tokens.cached, tokens.per_second
        return outcomes

    @property
    def allocation(self) -> dict[str, int]:
        """What all its replicas take of each device."""
        placed, taken = self._runtime.scheduler.ledger.placed, Counter[str]()
        for replica in self._service.replicas:
            taken.update(dict(placed.get(replica, ())))
        return taken
