"""One run of a server whose prompts are kept: its restore, its answers and its save."""

import asyncio
import secrets
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic, time
from typing import NamedTuple

from edge_agent.prompts.launch import launch_of
from edge_agent.prompts.payoff import Payoff
from edge_agent.prompts.slots import SlotError, Slots
from edge_agent.prompts.store import Saved, Store
from edge_agent.services.drivers.base import Driver
from slotwise.errors import InputError
from slotwise.scheduling.services import Replica
from slotwise.weights.header import Header, read_header
from slotwise.weights.memory import Setup, cache_of_a_slot

_ASK_SECONDS = 5.0
_MOST_ANSWERS = 64
_A_TOKEN = 330_000  # bytes, as in a model of 70B, for one whose header cannot be read


class Conversation(NamedTuple):
    """As an answer left it."""

    tokens: int
    reading_seconds: float
    """To read all of it again."""
    ended_at: float


class Run:
    def __init__(self, replica: Replica, driver: Driver, store: Store, payoff: Payoff) -> None:
        """Call it before the server starts. Raises OSError."""
        self._replica, self._driver, self._store, self._payoff = replica, driver, store, payoff
        self.folder, self._began = store.folder_of(replica), time()
        # The files are checked while the server loads.
        self._checks = {each: asyncio.ensure_future(each.is_whole()) for each in store.of(replica)}
        self._slots: Slots | None = None
        self._fingerprint, self._header = "", Header({}, {})
        self._answers: deque[Conversation] = deque(maxlen=_MOST_ANSWERS)
        self._unclaimed: list[int] = []  # the tokens of restored slots that no answer has used
        self._spared = self._spent = 0.0

    async def identify(self) -> str:
        """Once the server is ready. Returns why its prompts cannot be kept, or nothing."""
        driver, endpoint = self._driver, self._driver.endpoint
        launch = await asyncio.to_thread(lambda: launch_of(driver.processes()))
        if launch is None or endpoint is None:
            return "its processes cannot be read, so its weights and flags are not known"
        key = {"Authorization": f"Bearer {launch.api_key}"} if launch.api_key else {}
        prefix = launch.setting("--api-prefix", "LLAMA_ARG_API_PREFIX")
        slots = Slots(endpoint.upstream, prefix, key | driver.config.probe_headers)
        try:
            async with asyncio.timeout(_ASK_SECONDS):
                model, has_adapters = await slots.model_path(), await slots.has_adapters()
        except (SlotError, TimeoutError) as error:
            return str(error) or "it does not answer"
        if has_adapters:
            return "a request can change its adapters, and a saved slot does not say which it had"
        found = await asyncio.to_thread(
            launch.fingerprint, endpoint.address.port, model, self._began
        )
        if found is None:
            return "one of its files changed while it loaded"
        with suppress(InputError, OSError, ValueError):
            self._header = await asyncio.to_thread(read_header, Path(launch.folder, model))
        self._slots, self._fingerprint = slots, found
        return ""

    async def restore(self) -> None:
        """Raises SlotError, after which the server must not be used: a slot may be half filled."""
        began, slots = monotonic(), self._slots
        whole = {each for each, check in self._checks.items() if await check}
        fitting = {each for each in whole if each.fingerprint == self._fingerprint}
        self._store.delete(each for each in self._checks if each not in fitting)
        for each in self._store.of(self._replica):
            if slots is None or each not in self._store.saved or not each.is_untouched:
                continue
            before = monotonic()
            moved = await slots.restore(each.slot, each.path.name)
            if moved.tokens != each.tokens:
                raise SlotError(f"it restored {moved.tokens} tokens of {each.tokens}")
            self._payoff.timed(each.save_seconds + monotonic() - before, each.size)
            self._unclaimed.append(each.tokens)
            self._spent += each.save_seconds
            each.save_seconds = 0.0  # if it is restored again, that has been paid
        self._spent += (monotonic() - began) * bool(self._unclaimed)

    def answered(self, tokens: int, cached: int, seconds_to_read: Callable[[int], float]) -> None:
        """An answer has left so many `tokens` in its slot, and had found some of them `cached`."""
        self._answers.append(Conversation(tokens, seconds_to_read(tokens), monotonic()))
        # One that reused more than was restored is a later turn, which this run has cached itself.
        if restored := min((n for n in self._unclaimed if n >= cached), default=0):
            self._unclaimed.remove(restored)
            self._payoff.reused(cached, restored)
            self._spared += seconds_to_read(cached)

    def settle(self) -> None:
        """A run that answered nothing, as after a start ahead, shows nothing."""
        if self._spent and self._answers:
            self._payoff.settle(self._spared, self._spent)

    async def save(self, max_age: float) -> str | None:
        """Returns why some conversation was not saved, or nothing; None if there was none to save.

        Raises SlotError or OSError.
        """
        lately = [each for each in self._answers if each.ended_at > monotonic() - max_age]
        if self._slots is None or not lately:
            return None
        if not self._payoff.takes_this_stop():
            self._store.delete(self._store.of(self._replica))  # to restore them would cost too
            return "too little of them was reused to pay for saving them"
        longest = max(lately)
        size = cache_of_a_slot(self._header, Setup(longest.tokens)) or _A_TOKEN * longest.tokens
        if not self._payoff.could_pay(longest.reading_seconds, size):
            return "they are read again about as quickly as they would be restored"
        async with asyncio.timeout(_ASK_SECONDS):
            used = await self._slots.used()
        for slot in used[: len(lately)]:
            self._store.delete(each for each in self._store.of(self._replica) if each.slot == slot)
            if why := self._store.why_no_room(size):
                return why
            async with asyncio.timeout(max(longest.reading_seconds, _ASK_SECONDS)):
                await self._save(self._slots, slot, lately[-1].ended_at)
        return ""

    async def _save(self, slots: Slots, slot: int, used_at: float) -> None:
        path, began = self.folder / f"{secrets.token_hex(8)}.slot", monotonic()
        try:
            tokens, size = await slots.save(slot, path.name)
        finally:
            self._store.note_write(path.stat().st_size if path.exists() else 0)
        if not size or path.stat().st_size != size:  # with a full disk, a server may still say 200
            raise SlotError("it could not write the whole file")
        if tokens:
            own = self._replica, slot, self._fingerprint, tokens, size, used_at
            self._store.add(Saved(path, *own, monotonic() - began))
