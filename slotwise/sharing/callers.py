"""The peers that have called this edge. They get its updates, and ask it for leases."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from slotwise.clients.keys import UNNAMED, KeySpec
from slotwise.errors import InputError
from slotwise.refusals import Refusal
from slotwise.scheduling.causes import Cause
from slotwise.sharing.agenda import Agenda, Alarm, Close, Send
from slotwise.sharing.host import Host
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.messages import (
    Answer,
    Ask,
    Call,
    Denial,
    Grant,
    Hello,
    Reply,
    Signal,
    Unserved,
    Verdict,
    Withdrawal,
)
from slotwise.sharing.peers import Peers
from slotwise.sharing.routing import PASSIVE

# Ticks until a lease that is not used lapses. A silent caller's must be gone by when it is passed
# over, since what was waiting for that peer then needs the slot.
_SILENT_TICKS, _MOST_TICKS, _TICKS_A_LOOK = 6, 32, 2
_FOR_ORIGIN = (Cause.MISS, Cause.QUEUE_TIMEOUT)


@dataclass(slots=True, eq=False)
class Caller:
    connection: Any
    hello: Hello = field(default=Hello("", ""))
    leases: dict[int, LeaseState] = field(default_factory=dict)
    """By their asks' numbers, until their requests come."""
    calls: int = 0


@dataclass(slots=True)
class _Asked:
    caller: Caller
    number: int
    lapse: Alarm = field(default_factory=Alarm)


class Callers:
    def __init__(
        self, agenda: Agenda, host: Host, peers: Peers, new_token: Callable[[], str]
    ) -> None:
        self._agenda, self._host, self._peers, self._new_token = agenda, host, peers, new_token
        self.open: dict[Caller, None] = {}
        self.asked: dict[LeaseState, _Asked] = {}
        """The callers' leases whose requests have yet to come."""
        self.granted: dict[str, LeaseState] = {}
        """Those of them that have a token."""
        self.inside: dict[LeaseState, Hello] = {}
        """The leases whose requests have come, and from which boot of which edge."""
        self.received: Counter[str] = Counter()
        self.origins: Mapping[str, str] = {}
        """The services that have an origin, each with that origin's name for it, if any."""
        self.keys: Mapping[str, KeySpec] = {}
        """This edge's own `clients`, which hold here in place of a caller's of the same names."""

    def sender_of(self, lease: LeaseState) -> str:
        """The edge at which it entered, unless that is this one."""
        hello = self.asked[lease].caller.hello if lease in self.asked else self.inside.get(lease)
        return hello.edge if hello else ""

    def is_served(self, caller: Caller) -> bool:
        """An edge with API keys does nothing for the clients of one that lets anyone in."""
        return caller.hello.guarded or not self._peers.hello.guarded

    def allows(self, key_name: str, service: str) -> bool:
        """By this edge's own `clients`. The caller has applied its own."""
        return self.keys.get(key_name, UNNAMED).may_use(service)

    def send(self, caller: Caller, message: Reply) -> None:
        if caller in self.open:
            self._agenda.effects.append(Send(caller.connection, message))

    def close(self, caller: Caller, why: str = "") -> None:
        """A lease that was granted stays good for a while, since its request may be on its way."""
        if caller in self.open:
            del self.open[caller]
            self._agenda.effects.append(Close(caller.connection, why))
            for lease in reversed(list(caller.leases.values())):
                if not lease.token:
                    self._withdraw(lease)

    def refuse_unguarded(self) -> None:
        """For when this edge has gained API keys."""
        for lease, asked in reversed(list(self.asked.items())):  # or a release would admit the next
            if not self.is_served(asked.caller):
                self._withdraw(lease)
                self.send(asked.caller, Answer(asked.number, Denial(Cause.REMOVED)))

    def receive(self, caller: Caller, message: Call) -> None:
        """Raises InputError, and then the call is to be closed."""
        caller.calls += 1
        if isinstance(message, Ask):
            self._ask(caller, message)
        elif isinstance(message, Withdrawal):
            if (lease := caller.leases.get(message.number)) is not None:
                self._withdraw(lease)
                if message.sent and lease.counts:
                    why, waited = "its request never came", self._agenda.now - lease.came
                    whose = lease.client, why, lease.key, lease.id
                    self._count(Unserved(lease.service, "cancelled", 0, waited, *whose))
        elif isinstance(message, Unserved):
            self._count(message)
        elif isinstance(message, Hello):
            self._on_hello(caller, message)
        elif message is Signal.PING:
            self.send(caller, Signal.PONG)
        else:
            self._peers.watch()

    def _count(self, unserved: Unserved) -> None:
        if self._host.count(unserved.service):
            self._agenda.effects.append(unserved)

    def _on_hello(self, caller: Caller, hello: Hello) -> None:
        """What its earlier boot was sending or reading will never end, and holds a replica."""
        caller.hello = hello
        for lease, sender in self.inside.items():
            if sender.edge == hello.edge and sender.boot_id != hello.boot_id:
                lease.refusal = Refusal("cancelled", f"{hello.edge} has restarted")
                self._agenda.effects.append(lease)

    def _ask(self, caller: Caller, ask: Ask) -> None:
        if ask.number in caller.leases:
            raise InputError("it asked twice for one lease")
        self._peers.watch()
        key, came = self.keys.get(ask.key.name, ask.key), self._agenda.now - ask.waited
        lease = LeaseState(ask.routing.service, came, ask.client, key, ask.id)
        lease.weight, lease.held_for = ask.weight * key.weight / ask.key.weight, ask.held_for
        is_passive = ask.routing.intent is PASSIVE
        lease.routing, lease.counts = ask.routing, ask.counts and not is_passive
        caller.leases[ask.number], self.asked[lease] = lease, _Asked(caller, ask.number)
        cause = self._host.shuts_out(lease.service) if self.is_served(caller) else Cause.REMOVED
        if cause := cause if self.allows(key.name, lease.service) else Cause.NOT_ALLOWED:
            self.answer(lease, Denial(cause))
        elif not is_passive:
            self._host.ask(lease, settled=ask.settled)
        else:
            self.answer(lease, Grant(0))

    def answer(self, lease: LeaseState, verdict: Verdict) -> None:
        """Tells the caller. If the service has an origin, that takes what no other edge should."""
        asked, name = self.asked[lease], lease.service
        if isinstance(verdict, Denial) and verdict.cause in _FOR_ORIGIN and name in self.origins:
            lease.refusal = verdict.cause.refusal(name, verdict.detail)
            verdict = Grant(verdict.replica, served_name=self.origins[name])
        if isinstance(verdict, Grant):
            lease.token = self._new_token()
            self.granted[lease.token], verdict = lease, verdict._replace(token=lease.token)
            self._await_request(lease, 0, asked.caller.calls)
        else:
            self._forget(lease)
        self.send(asked.caller, Answer(asked.number, verdict))

    def cancel(self, lease: LeaseState) -> None:
        """For one that is `asked`, and not yet granted."""
        self._host.release(lease)
        self.answer(lease, Denial(Cause.CANCELLED))
        lease.is_over = True

    def redeem(self, token: str, waited: float) -> LeaseState | None:
        """The lease of a request that has come. Each token works once, so none is run twice."""
        if (lease := self.granted.get(token)) is None:
            return None
        self.inside[lease] = sender = self._forget(lease).caller.hello
        self.received[sender.edge] += 1
        lease.token, lease.came = "", self._agenda.now - waited
        if lease.routing.intent is PASSIVE:
            self._host.pass_by(lease)
        elif lease.request is not None:
            lease.granted_at = self._agenda.now
        return lease

    def _await_request(self, lease: LeaseState, ticks: int, calls: int) -> None:
        asked, agenda = self.asked[lease], self._agenda
        caller = asked.caller
        is_silent = ticks >= _SILENT_TICKS and (caller.calls == calls or caller not in self.open)
        if is_silent:
            self.close(caller, "it does not use its leases, so they are void")
        if is_silent or ticks >= _MOST_TICKS:
            self._withdraw(lease)
        else:
            asked.lapse = agenda.after(
                _TICKS_A_LOOK * agenda.timeouts.tick,
                lambda: self._await_request(lease, ticks + _TICKS_A_LOOK, calls),
            )

    def _withdraw(self, lease: LeaseState) -> None:
        self._forget(lease)
        self._host.release(lease)
        lease.is_over = True

    def _forget(self, lease: LeaseState) -> _Asked:
        asked = self.asked.pop(lease)
        del asked.caller.leases[asked.number]
        self.granted.pop(lease.token, None)
        asked.lapse.cancel()
        return asked
