"""What every protocol asks for a lease, and all else that it may know of services."""

from collections.abc import Callable, Sequence
from functools import reduce
from time import monotonic

from edge_agent.admission.carrier import Client, Intent, Presence
from edge_agent.admission.directory import Directory
from edge_agent.admission.guards import TrustedProxies
from edge_agent.admission.identity import is_sane_id, new_id
from edge_agent.admission.keys import ApiKeys, wrong_key
from edge_agent.admission.lease import Lease
from edge_agent.admission.records import RECENT, Captures, Recent
from edge_agent.runtime.runtime import Runtime
from edge_agent.services.drivers.base import Driver
from edge_agent.services.hooks import Hook
from slotwise.clients.keys import UNNAMED, KeySpec
from slotwise.refusals import Refusal
from slotwise.scheduling.actions import START, Action
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.phases import RUNNING
from slotwise.sharing.affinity import KnownClient
from slotwise.sharing.leases import LeaseState
from slotwise.sharing.routing import NORMAL


class _StartHook(Hook):
    def __init__(self, started: Callable[[str], object]) -> None:
        self._started = started

    def on_running(self, action: Action, driver: Driver) -> None:
        if action.verb is START:
            self._started(action.replica.spec.name)


class Admission:
    def __init__(self, runtime: Runtime, api_keys: ApiKeys) -> None:
        self._runtime, self._node = runtime, runtime.node
        self.recent, self.captures = Recent(maxlen=RECENT), Captures()
        self._of_peers: list[tuple[object, Directory]] = []
        self.configure(api_keys, Directory(runtime.config.services))

    def configure(self, api_keys: ApiKeys, own: Directory) -> None:
        """From the edge file that the runtime now has, and the directory of its services."""
        self.config = config = self._runtime.config
        self._own = own
        self.keys, self.has_keys = api_keys, bool(api_keys)
        self.proxies = TrustedProxies(config.trusted_proxies)
        urls = [url for url in config.peers if url != config.url]
        origins = {n: s.origin.served_name or "" for n, s in config.services.items() if s.origin}
        self._node.configure(urls, origins, monotonic(), guarded=bool(api_keys))
        self.learn_names()
        self._end_forbidden_waits()
        self._node.configure_keys(config.key_specs(), monotonic())

    def _end_forbidden_waits(self) -> None:
        """Of a named key that is revoked, or may no longer use the service."""
        for state in reversed([each for each in self._node.entered if each.key.name]):
            lease, key = state.holder, self.keys.named.get(state.key.name)
            if lease is None or not lease.is_waiting:
                continue
            if key is None:
                lease.finish(wrong_key())
            elif key.services is not None and state.service not in self.directory_for(key).listed:
                lease.finish(Cause.NOT_ALLOWED.refusal(state.service))

    def learn_names(self) -> None:
        """After a peer has listed its services anew."""
        peers = self._node.peers
        listings = [view.listings for view in map(peers.offer_of, peers.others) if view]
        known = {id(listing): directory for listing, directory in self._of_peers}
        self._of_peers = [(each, known.get(id(each)) or Directory(each)) for each in listings]
        self.directory = reduce(Directory.joined, (each for _, each in self._of_peers), self._own)
        self._narrowed: dict[frozenset[str], Directory] = {}

    def directory_for(self, key: KeySpec) -> Directory:
        """To a key, the services that it may not use do not exist."""
        if key.services is None:
            return self.directory
        if key.services not in self._narrowed:
            self._narrowed[key.services] = self.directory.only(key.services)
        return self._narrowed[key.services]

    def id_for(self, offered: str) -> str:
        """A request keeps the id that its client gave it, if that can be logged."""
        return offered if is_sane_id(offered) and self.keys.hide(offered) == offered else new_id()

    # Leases.

    def acquire(
        self,
        service: str,
        client: Client,
        intent: Intent = NORMAL,
        key: KeySpec = UNNAMED,
        id: str = "",
        *,
        any_edge: bool = False,
        counts: bool = True,
    ) -> Lease:
        """For a service in the key's directory. With `any_edge`, a peer's replica will do too."""
        state = LeaseState(service, monotonic(), client.hash, key, id or new_id())
        if not counts:
            state.counts = False
        self._node.acquire(state, client, intent, any_edge=any_edge)
        self._runtime.events += 1
        self._runtime.flush()
        return Lease(self._runtime, self.recent, state, client)

    def redeem(self, token: str, waited: float) -> Lease | None:
        """For a request that a peer has sent on. None if its lease has lapsed."""
        state = self._node.redeem(token, waited, monotonic())
        return None if state is None else Lease(self._runtime, self.recent, state, None)

    # Services.

    @property
    def is_closing(self) -> bool:
        return self._runtime.scheduler.closing

    def watch_starts(self, started: Callable[[str], object]) -> None:
        """Calls back with a service's name once a replica of it has started and takes requests."""
        self._runtime.supervisor.add_hook(_StartHook(started))

    def presence(self, service: str) -> Presence:
        """For one that this edge has, or has had."""
        own, record = self._runtime.scheduler.by_name[service], self._node.router.outliers.record
        running = (each for each in own.replicas if each.phase is RUNNING)
        replica = min(running, key=lambda each: record(each).health, default=own.foremost)
        driver, is_running = self._runtime.running.get(replica), replica.phase is RUNNING
        endpoint = driver.endpoint if replica.is_up and driver is not None else None
        return Presence(
            replica.phase.value, is_running, replica.placed, replica.failures > 0, endpoint
        )

    def is_running(self, service: str, *, any_edge: bool) -> bool:
        """Whether a request for it would start nothing."""
        own = self._node.host.listed(service)
        if own is not None and own.foremost.phase is RUNNING:
            return True
        may_leave = own is None or any_edge or own.spec.interchangeable
        at_peers = self._node.router.held_at_peers(service) if may_leave else []
        return any(each.state.phase is RUNNING for each in at_peers)

    def is_sticky(self, service: str) -> bool:
        return any(each.spec.sticky for each in self._node.router.listed(service, monotonic()))

    def pick(self, choice: str, services: Sequence[str], client: Client) -> str:
        """Of a choice's services, the one that will answer soonest."""
        router = self._node.router
        mark = KnownClient(client, choice, router.affinity, sticky=False).mark
        return router.choices.pick(services, mark, monotonic())

    # Peers that have not been heard.

    def is_booting(self, *, patient: bool = False) -> bool:
        """Whether a name that is unknown now may be known in a moment."""
        return self._node.peers.is_booting(monotonic(), patient=patient)

    def with_absent_peers(self, unknown: Refusal) -> Refusal:
        """What to say of an unknown name. Clients try again after a 503, but not after a 404."""
        peers = self._node.peers.others
        if unheard := [each.url for each in peers if each.view is None]:
            return Refusal("no_peer", f"{unknown}, unless at {unheard[0]}, which has not answered")
        if not all(each.is_up for each in peers):
            return Refusal(unknown.code, f"{unknown}, unless at a peer that cannot be reached")
        return unknown
