"""The hook that restores a service's prompts after its start, and saves them before its stop."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable
from time import monotonic

from edge_agent.memory.watch import MemoryWatch
from edge_agent.prompts.payoff import Payoff
from edge_agent.prompts.run import Run
from edge_agent.prompts.slots import SlotError
from edge_agent.prompts.store import Store
from edge_agent.services.drivers.base import Driver
from edge_agent.services.drivers.factory import Drivers
from edge_agent.services.hooks import Hook, StartAgain
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.tasks import log_failure
from slotwise.scheduling.actions import START, STOP, Action, Swap
from slotwise.scheduling.causes import Cause
from slotwise.scheduling.services import Replica, Service

log = logging.getLogger(__name__)

_ORDERLY = (Cause.IDLE, Cause.UNLOADED)  # and any swap. After any other stop, nothing is kept
_NOWHERE = "/proc"  # llama-server wants a folder, and nothing can be written in this one
_LONGEST_RESTORE = 120.0
_NOT_IMPLEMENTED = 501


class PromptKeeper(Hook):
    def __init__(self, config: EdgeConfig, memory: MemoryWatch, drivers: Drivers) -> None:
        self._config, self._memory, self._drivers = config, memory, drivers
        self.store: Store | None = None
        """It is made at the first start that needs it."""
        self.payoffs: defaultdict[Service, Payoff] = defaultdict(Payoff)
        self.why_not: dict[Service, str] = {}
        """Why a service's prompts were not kept, the last time."""
        self._runs: dict[Replica, Run] = {}
        self._housekeeping: asyncio.Task[None] | None = None

    def configure(self, config: EdgeConfig) -> None:
        self._config = config
        self._delete_unwanted()

    async def close(self) -> None:
        if self._housekeeping is not None:
            self._housekeeping.cancel()
        if self.store is not None:
            await self.store.close()

    def answered(
        self, replica: Replica, tokens: int, cached: int, seconds_to_read: Callable[[int], float]
    ) -> float:
        """Takes an answer's counts. Returns the share of its cache that a stop would lose."""
        if (run := self._runs.get(replica)) is None:
            return 1.0
        run.answered(tokens, cached, seconds_to_read)
        return 1.0 if replica.service in self.why_not else 1 - self.payoffs[replica.service].share

    # The hook's steps.

    def before_start(self, action: Action, driver: Driver) -> None:
        replica = action.replica
        if action.verb is not START or not driver.config.keeps_prompts:
            return
        try:
            store = self.store or self._open_store()
            run = self._runs[replica] = Run(replica, driver, store, self.payoffs[replica.service])
            driver.variables["PROMPTS"] = str(run.folder)
        except OSError as error:
            driver.variables["PROMPTS"] = _NOWHERE
            self._note(replica, f"the `prompt_store` cannot be used: {error.strerror}")

    async def after_start(self, action: Action, driver: Driver) -> None:
        replica = action.replica
        if action.verb is not START or (run := self._runs.get(replica)) is None:
            return
        # To go on to the start_timeout would fail the requests that wait.
        left = max(replica.since, replica.progressed_at) + replica.spec.start_timeout - monotonic()
        is_restoring = False
        try:
            async with asyncio.timeout(min(left / 2, _LONGEST_RESTORE)):
                if why := await run.identify():
                    self._note(replica, why)
                is_restoring = bool(self.store and self.store.of(replica))
                if why := await run.restore():
                    self._note(replica, why)
        except (SlotError, TimeoutError) as error:
            del self._runs[replica]
            self._forget(replica)
            if is_restoring:
                raise StartAgain(str(error) or "that took too long") from None

    async def before_stop(self, action: Action, driver: Driver) -> None:
        replica = action.replica
        if action.verb is not STOP or (run := self._runs.pop(replica, None)) is None:
            return
        if not (isinstance(action.reason, Swap) or action.reason in _ORDERLY):
            if action.reason is not Cause.SQUEEZED:  # which has no time to save, but harms nothing
                self._forget(replica)
            return
        run.settle()
        if driver.config.evict != "stop":
            self._note(replica, "only a service with `evict: stop` saves them")
            return
        try:
            why = await run.save(self._config.prompt_store.max_age)
        except (SlotError, OSError) as error:  # a TimeoutError is one
            cause = getattr(error, "strerror", None) or str(error) or "it took too long"
            why = f"a save failed: {cause}"
            if isinstance(error, SlotError) and error.status == _NOT_IMPLEMENTED:
                why = "its build of llama-server cannot save them with these flags"
        if why is not None:
            self._note(replica, why)

    async def after_stop(self, action: Action, driver: Driver) -> None:
        if self.store is not None and "PROMPTS" in driver.variables and action.verb is STOP:
            self.store.sweep(action.replica)
            self._delete_unwanted()

    def _note(self, replica: Replica, why: str) -> None:
        service = replica.service
        if why and why != self.why_not.get(service):
            log.info("the prompts of %s are not kept: %s", service.name, why)
        self.why_not.pop(service, None)
        self.why_not |= {service: why} if why else {}

    # The store.

    def _open_store(self) -> Store:
        devices = [gauge.device for gauge in self._memory.gauges.values()]
        on_cards = self._memory.is_metered and all(
            each.total and not each.is_ram for each in devices
        )
        self.store = store = Store(
            self._config.name, self._config.prompt_store, prefers_ram=on_cards
        )
        self._housekeeping = asyncio.create_task(self._keep_house(store))
        self._housekeeping.add_done_callback(log_failure)
        return store

    async def _keep_house(self, store: Store) -> None:
        await self._drivers.run_when_the_agent_ends(["rm", "-rf", "--", str(store.folder)])
        while True:
            await asyncio.sleep(min(self._config.prompt_store.max_age / 10, 60))
            self._delete_unwanted()

    def _delete_unwanted(self) -> None:
        """Those that are old, or of a service that has been removed."""
        if (store := self.store) is not None:
            oldest, services = (
                monotonic() - self._config.prompt_store.max_age,
                self._config.services,
            )
            names = {each.replica.spec.name for each in store.saved} & services.keys()
            kept = {name for name in names if services[name].keeps_prompts}
            store.delete(
                s for s in store.saved if s.used_at < oldest or s.replica.spec.name not in kept
            )

    def _forget(self, replica: Replica) -> None:
        if self.store is not None:
            self.store.delete(self.store.of(replica))
