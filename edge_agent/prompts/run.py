"""One run of a server whose prompts are kept: its restore, its answers and its save."""

import asyncio
import secrets
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import monotonic, time

from edge_agent.prompts.launch import ChangedError, launch_of
from edge_agent.prompts.payoff import Conversation, Payoff
from edge_agent.prompts.slots import SlotError, Slots
from edge_agent.prompts.store import Saved, Store
from edge_agent.services.drivers.base import Driver
from slotwise.errors import InputError
from slotwise.scheduling.services import Replica
from slotwise.weights.header import Header, read_header
from slotwise.weights.memory import Setup, cache_of_a_slot

_ASK_SECONDS = 5.0
_MOST_ANSWERS, _A_MOMENT = 64, 0.001
_A_TOKEN = 330_000  # bytes, as in a model of 70B, for one whose header cannot be read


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
        self._spared = self._spent = self._share = 0.0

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
        try:
            port = endpoint.address.port
            found = await asyncio.to_thread(launch.fingerprint, port, model, self._began)
        except ChangedError as error:
            return str(error)
        with suppress(InputError, OSError, ValueError):
            self._header = await asyncio.to_thread(read_header, Path(launch.folder, model))
        self._slots, self._fingerprint = slots, found
        return ""

    async def restore(self) -> str:
        """Returns why something that was saved is not restored, or nothing.

        Raises SlotError, after which the server must not be used: a slot may be half filled.
        """
        began, store = monotonic(), self._store
        whole = [each for each, check in self._checks.items() if await check and each.is_untouched]
        fitting = [each for each in whole if each.fingerprint == self._fingerprint]
        present = [each for each in self._checks if each in store.saved]
        store.delete(each for each in present if each not in fitting)
        if self._slots is None:
            return ""
        # A new server takes its last slot for a new conversation, so the latest goes in its first.
        for slot, each in enumerate(sorted(store.of(self._replica), key=lambda s: -s.used_at)):
            each.slot, before = slot, monotonic()
            moved = await self._slots.restore(slot, each.path.name)
            if moved.tokens != each.tokens:
                raise SlotError(f"it restored {moved.tokens} tokens of {each.tokens}")
            self._payoff.timed(each.save_seconds + monotonic() - before, each.size)
            self._unclaimed.append(each.tokens)
            self._spent += each.save_seconds
            each.save_seconds = 0.0  # if it is restored again, that has been paid
        self._spent += (monotonic() - began) * bool(present)
        if all(each in fitting for each in present):
            return ""
        is_damaged = any(each not in whole for each in present)
        return (
            "a saved file was damaged"
            if is_damaged
            else "its program, weights or flags had changed"
        )

    def answered(self, tokens: int, cached: int, seconds_to_read: Callable[[int], float]) -> None:
        """An answer has left so many `tokens` in its slot, and had found some of them `cached`."""
        # One that reused more than was restored is a later turn, which this run has cached itself.
        # One that reused little of it is another conversation, though a first answer gained that.
        own = min((n for n in self._unclaimed if cached <= n <= 2 * cached), default=0)
        if own or (self._unclaimed and not self._answers):
            self._payoff.reused_tokens += cached
            self._spared += seconds_to_read(cached)
        if own:
            self._unclaimed.remove(own)
            self._share = max(self._share, cached / own)
            self._payoff.reused(cached / own)
        self._payoff.latest = Conversation(tokens, seconds_to_read(tokens), monotonic())
        self._answers.append(self._payoff.latest)

    def settle(self) -> None:
        """A run that answered nothing, as after a start ahead, shows nothing."""
        if self._spent and self._answers:
            self._payoff.settle(self._spared, self._spent)
            if not self._share:
                self._payoff.reused(0.0)

    async def save(self, max_age: float) -> str | None:
        """Returns why some conversation was not saved, or nothing; None if there was none to save.

        Raises SlotError or OSError.
        """
        replica, store, payoff = self._replica, self._store, self._payoff
        if self._slots is None or replica.last_end < monotonic() - max_age:
            return None
        # A request that its client cancelled leaves a conversation, but gives no counts.
        known = list(self._answers) or list(filter(None, [payoff.latest]))
        if not known:
            return None
        if not payoff.takes_this_stop():
            store.delete(store.of(replica))  # to restore them would cost too
            return "too little of them was reused to pay for saving them"
        longest = max(known)
        size = cache_of_a_slot(self._header, Setup(longest.tokens)) or _A_TOKEN * longest.tokens
        if not payoff.could_pay(longest.reading_seconds, size):
            return "they are read again about as quickly as they would be restored"
        patience, began = max(longest.reading_seconds, _ASK_SECONDS), monotonic()
        async with asyncio.timeout(patience):
            used = await self._slots.used()
        # The server does not say when each slot was used. It was no later than these times.
        times = [replica.last_end, *(each.ended_at for each in known[-2::-1])]
        for rank, slot in enumerate(used):
            store.delete(each for each in store.of(replica) if each.slot == slot)
            used_at = times[min(rank, len(times) - 1)] - rank * _A_MOMENT
            if used_at > monotonic() - max_age:
                if why := store.why_no_room(size, spared_since=began):
                    return why
                async with asyncio.timeout(patience):
                    await self._save(self._slots, slot, used_at)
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
