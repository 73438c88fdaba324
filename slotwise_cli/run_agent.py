"""An agent as a process, with its own controller beside it if the edge file names none."""

import asyncio
import logging
import secrets
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack

from edge_agent.agent import Agent, run_agent
from slotwise.config.edge import EdgeConfig
from slotwise.config.values import Address
from slotwise.errors import InputError, SlotwiseError
from slotwise.service.credentials import read_secret
from slotwise.service.logs import fields
from slotwise.service.tasks import background
from slotwise.wire.channels import Identity
from slotwise_cli.lifetime import on_interrupt

log = logging.getLogger(__name__)


async def serve(read_file: Callable[[], EdgeConfig], seed: int | None) -> None:
    stopping, hung_up = asyncio.Event(), asyncio.Event()
    on_interrupt(stopping.set)
    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hung_up.set)
    config = read_file()
    async with AsyncExitStack() as stack:
        if controllers := config.controllers:
            security = config.security
            token = read_secret(security.agent_token_file, "SLOTWISE_AGENT_TOKEN")
            identity = Identity(
                token, security.controller_ca, security.client_cert, security.client_key
            )
        else:
            address, identity = await _embed_controller(config, stack)
            controllers = (address,)
        agent = await stack.enter_async_context(run_agent(config, controllers, identity, seed))
        async with background(_reload_on(hung_up, read_file, agent)):
            await stopping.wait()
        on_interrupt(agent.hurry.set)


async def _reload_on(
    hung_up: asyncio.Event, read_file: Callable[[], EdgeConfig], agent: Agent
) -> None:
    while await hung_up.wait():
        hung_up.clear()
        try:
            await agent.reload(await asyncio.to_thread(read_file))
        except SlotwiseError as error:
            log.error(
                "not reloaded, so nothing changes: %s", error, extra=fields(event="not_reloaded")
            )


async def _embed_controller(config: EdgeConfig, stack: AsyncExitStack) -> tuple[Address, Identity]:
    from controller.server import run_controller
    from controller.settings import Settings
    from slotwise_cli.run_controller import tokens

    embedded, security = config.embedded, config.security
    agents = tokens("AGENT", security.agent_token_file)
    readers, operators = tokens("READER", security.reader_token_file), tokens("OPERATOR", None)
    if (readers or operators) and not agents:
        agents = (secrets.token_urlsafe(),)
    settings = Settings(
        embedded.listen,
        embedded.admin,
        embedded.store,
        embedded.policy,
        agent_tokens=agents,
        reader_tokens=readers,
        operator_tokens=operators,
        insecure=embedded.insecure,
    )
    try:
        address = (await stack.enter_async_context(run_controller(settings))).address
    except InputError as error:
        message = str(error).replace("give --insecure", "set `insecure: true`")
        raise InputError(f"embedded: {message}") from None
    if address.is_wildcard:
        address = address._replace(host="::1" if ":" in address.host else "127.0.0.1")
    return address, Identity(next(iter(agents), None))
