"""An agent as a process, with its own controller beside it if the edge file names none."""

import asyncio
import gc
import secrets
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, contextmanager, nullcontext
from typing import TYPE_CHECKING, Any

from edge_agent.agent import Agent, run_agent
from edge_agent.services.locks import lock_name, outwait_wardens
from slotwise.config.edge import EdgeConfig
from slotwise.config.values import Address
from slotwise.daemon.credentials import read_secret
from slotwise.daemon.tasks import background
from slotwise.errors import InputError
from slotwise.wire.channels import Identity
from slotwise_cli.lifetime import Reloader, on_hangup, on_interrupt
from slotwise_cli.watching import FileWatch

if TYPE_CHECKING:
    from controller.settings import Settings

Credentials = Callable[[EdgeConfig], tuple[Identity, Callable[[], None]]]
"""Reads the agent's own, and returns them with what puts its controller's in force."""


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
        if not await _ends_first(outwait_wardens(config.name), stopping):
            return
        controllers = config.controllers
        credentials: Credentials = _credentials
        if not controllers:
            address, credentials = await _embed_controller(config, stack)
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
            await stopping.wait()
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


async def _ends_first(work: Coroutine[Any, Any, None], stopping: asyncio.Event) -> bool:
    """Whether the work is done before `stopping` is set. Otherwise it is cancelled."""
    working, waiting = asyncio.create_task(work), asyncio.create_task(stopping.wait())
    await asyncio.wait([working, waiting], return_when=asyncio.FIRST_COMPLETED)
    waiting.cancel()
    if working.cancel():
        return False
    working.result()
    return True


def _credentials(config: EdgeConfig) -> tuple[Identity, Callable[[], None]]:
    security = config.security
    token = read_secret(security.agent_token_file, "SLOTWISE_AGENT_TOKEN")
    files = (security.controller_ca, security.client_cert, security.client_key)
    return Identity(token, *files), lambda: None


async def _embed_controller(
    config: EdgeConfig, stack: AsyncExitStack
) -> tuple[Address, Credentials]:
    from controller.server import run_controller
    from slotwise_cli.embedded_store import prepare_store

    prepare_store(config)
    own_token = secrets.token_urlsafe()
    try:
        controller = await stack.enter_async_context(run_controller(_settings(config, own_token)))
    except InputError as error:
        message = str(error).replace("give --insecure", "set `insecure: true`")
        raise InputError(f"embedded: {message}") from None

    def credentials(now: EdgeConfig) -> tuple[Identity, Callable[[], None]]:
        settings = _settings(now, own_token)
        return Identity(next(iter(settings.agent_tokens), None)), controller.prepare(settings)

    address = controller.address
    if address.is_wildcard:
        address = address._replace(host="::1" if ":" in address.host else "127.0.0.1")
    return address, credentials


def _settings(config: EdgeConfig, own_token: str) -> "Settings":
    from controller.settings import Settings
    from slotwise_cli.embedded_store import location_of
    from slotwise_cli.run_controller import tokens

    embedded, security = config.embedded, config.security
    agents = tokens("AGENT", security.agent_token_file)
    readers, operators = (
        tokens("READER", security.reader_token_file),
        tokens("OPERATOR", security.operator_token_file),
    )
    return Settings(
        embedded.listen,
        embedded.admin,
        location_of(config),
        embedded.policy,
        agent_tokens=agents or ((own_token,) if readers or operators else ()),
        reader_tokens=readers,
        operator_tokens=operators,
        insecure=embedded.insecure,
    )
