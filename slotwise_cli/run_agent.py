"""An agent as a process, with its own controller beside it if the edge file names none."""

import asyncio
import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, contextmanager, nullcontext

from edge_agent.agent import Agent, run_agent
from edge_agent.services.locks import lock_name, outwait_wardens
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.credentials import read_secret
from slotwise.daemon.tasks import background
from slotwise.wire.channels import Identity
from slotwise_cli.lifetime import Reloader, on_hangup, on_interrupt
from slotwise_cli.watching import FileWatch


async def serve(
    read_file: Callable[[], tuple[EdgeConfig, list[str]]],
    seed: int | None,
    watch: FileWatch | None = None,
) -> None:
    """`read_file` also returns its warnings, which it has logged."""
    # While a thread reads a file, the loop waits this long for the GIL after each system call.
    sys.setswitchinterval(0.0003)
    stopping = asyncio.Event()
    on_interrupt(stopping.set)
    config, _ = read_file()
    async with AsyncExitStack() as stack:
        stack.enter_context(lock_name(config.name))
        outwaiting = asyncio.create_task(outwait_wardens(config.name))
        stopped = asyncio.create_task(stopping.wait())
        await asyncio.wait([outwaiting, stopped], return_when=asyncio.FIRST_COMPLETED)
        if outwaiting.cancel():
            return
        outwaiting.result()
        controllers = config.controllers
        credentials: Callable[[EdgeConfig], tuple[Identity, Callable[[], None]]] = _credentials
        if not controllers:
            from slotwise_cli.embedded import embed_controller

            address, credentials = await embed_controller(config, stack)
            controllers = (address,)

        async def reload() -> list[str]:
            with _short_collections():
                new, warnings = await asyncio.to_thread(read_file)
            identity, adopt = credentials(config.model_copy(update={"security": new.security}))
            warnings += await agent.reload(new, identity)
            adopt()
            return warnings

        reloader = Reloader(reload)
        running = run_agent(config, controllers, credentials(config)[0], seed, reloader.now)
        agent: Agent = await stack.enter_async_context(running)
        gc.freeze()  # keeps what is held for each service out of full collections
        watching = background(watch.run(reloader.soon)) if watch else nullcontext()
        async with on_hangup(reloader), watching:
            await stopped
        on_interrupt(agent.hurry.set)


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
