"""An agent as a process, with its own controller beside it if the edge file names none."""

import asyncio
import gc
import logging
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AsyncExitStack, contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING

from edge_agent.agent import Agent, run_agent
from edge_agent.memory.kills import spare_the_agent
from edge_agent.services.locks import lock_name, outwait_wardens
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.credentials import read_secret
from slotwise.daemon.tasks import background
from slotwise.errors import SlotwiseError
from slotwise.wire.channels import Identity
from slotwise_cli.edge_source import EdgeSource, Loaded
from slotwise_cli.lifetime import Reloader, on_hangup, on_interrupt
from slotwise_cli.models.following import follow
from slotwise_cli.standby import become_active
from slotwise_cli.watching import FileWatch

if TYPE_CHECKING:
    from edge_agent.kubernetes.member import Member

log = logging.getLogger(__name__)


async def serve(
    source: EdgeSource, overrides: Mapping[str, object], seed: int | None, watch: FileWatch | None
) -> None:
    """The `overrides` take the place of keys in the file."""
    # While a thread reads a file, the loop waits this long for the GIL after each system call.
    sys.setswitchinterval(0.0003)
    stopping = asyncio.Event()
    on_interrupt(stopping.set)
    spare_the_agent()
    loaded = _load(source, overrides)
    async with AsyncExitStack() as stack:
        stack.enter_context(lock_name(loaded.config.name))
        awaiting = asyncio.create_task(_await_turn(loaded.config, stack))
        stopped = asyncio.create_task(stopping.wait())
        await asyncio.wait([awaiting, stopped], return_when=asyncio.FIRST_COMPLETED)
        if awaiting.cancel():
            await asyncio.wait([awaiting])
            return
        member = awaiting.result()

        async def whole(file: Loaded) -> EdgeConfig:
            if member is None or file.config.kubernetes is None:
                return file.config
            found = await member.with_workloads(file.document, file.config)
            return found.model_copy(update=overrides)

        config = await whole(loaded)
        controllers = config.controllers
        credentials: Callable[[EdgeConfig], tuple[Identity, Callable[[], None]]] = _credentials
        if not controllers:
            from slotwise_cli.embedded import embed_controller

            address, credentials = await embed_controller(config, stack)
            controllers = (address,)

        async def reload(*, reads_file: bool = True) -> list[str]:
            overview = agent.status.overview
            try:
                warnings = await take_in(reads_file)
            except SlotwiseError as error:
                overview.note_refused(str(error), has_read_file=reads_file)
                raise
            overview.note_loaded(loaded.document.digest, has_read_file=reads_file)
            return warnings

        async def take_in(reads_file: bool) -> list[str]:
            nonlocal loaded
            with _short_collections():
                new = await asyncio.to_thread(_load, source, overrides, loaded, reads_file)
                new_config = await whole(new)
            identity, adopt = credentials(
                config.model_copy(update={"security": new.config.security})
            )
            warnings = await agent.reload(new_config, identity, _replaced(loaded, new))
            adopt()
            _tell_of_models(loaded, new)
            loaded = new
            return new.warnings + warnings

        reloader = Reloader(reload)
        pool, identity = member.pool if member else None, credentials(config)[0]
        running = run_agent(config, controllers, identity, seed, reloader.now, orchestrator=pool)
        agent: Agent = await stack.enter_async_context(running)
        agent.status.overview.note_loaded(loaded.document.digest)
        gc.freeze()  # keeps what is held for each service out of full collections
        refresh = partial(reloader.now, partial(reload, reads_file=False))
        watching = background(watch.run(reloader.soon)) if watch else nullcontext()
        if member is None:
            finding = background(follow(lambda: loaded.found, refresh))
        else:
            finding = member.serving(agent.runtime, agent.ports, refresh, stopping.set)
        async with finding, on_hangup(reloader), watching:
            await stopped
            on_interrupt(agent.hurry.set)
        if member is not None:
            await member.hand_over(agent.runtime, agent.hurry)


async def _await_turn(config: EdgeConfig, stack: AsyncExitStack) -> "Member | None":
    """Waits until no other agent of this edge is at work, here or in its cluster."""
    await outwait_wardens(config.name)
    return await become_active(config, stack) if config.kubernetes else None


def _load(
    source: EdgeSource,
    overrides: Mapping[str, object],
    before: Loaded | None = None,
    reads_file: bool = True,
) -> Loaded:
    """A change in the folders or the cluster leaves the file unread, since it may be half edited.

    It logs the warnings. What is said of the models is said once.
    """
    loaded = source.load(before, reads_file=reads_file)
    said = set(before.warnings) if before and (loaded.found or not reads_file) else set()
    for warning in (each for each in loaded.warnings if each not in said):
        log.warning("%s", warning)
    return loaded._replace(config=loaded.config.model_copy(update=overrides))


def _tell_of_models(old: Loaded, new: Loaded) -> None:
    before, after = (each.found.models if each.found else {} for each in (old, new))
    for name in sorted(after.keys() - before.keys()):
        log.info("found the model %s in %s", name, after[name].path)
    for name in sorted(before.keys() - after.keys()):
        log.info("the model %s is gone from %s", name, before[name].path)


def _replaced(old: Loaded, new: Loaded) -> set[str]:
    """The models whose files have changed under the same names."""
    if old.found is None or new.found is None:
        return set()
    before, after = old.found.survey.files, new.found.survey.files
    changed = {path for path, stamp in after.items() if before.get(path, stamp) != stamp}
    models = new.found.models if changed else {}
    return {name for name, each in models.items() if not changed.isdisjoint(map(str, each.files))}


@contextmanager
def _short_collections() -> Iterator[None]:
    """Reading a large file makes millions of objects, and a pass over them stops every thread.

    What is left of them is frozen: it is still freed, but the collector no longer visits it.
    """
    thresholds = gc.get_threshold()
    gc.collect()  # so that no garbage is frozen with them
    gc.set_threshold(thresholds[0], 1, 2**30)
    try:
        yield
        gc.collect(1)
        gc.freeze()
    finally:
        gc.set_threshold(*thresholds)


def _credentials(config: EdgeConfig) -> tuple[Identity, Callable[[], None]]:
    """Reads the agent's own, and returns them with what puts its controller's in force."""
    security = config.security
    token = read_secret(security.agent_token_file, "SLOTWISE_AGENT_TOKEN")
    files = (security.controller_ca, security.client_cert, security.client_key)
    return Identity(token, *files), lambda: None
