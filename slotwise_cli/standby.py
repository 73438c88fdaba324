"""An agent with `kubernetes`, until it is the active one."""

from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from edge_agent.agent import Credentials
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.admin import admin_app, serving
from slotwise.daemon.ports import listen
from slotwise.errors import SlotwiseError

if TYPE_CHECKING:
    from edge_agent.kubernetes.member import Member


async def become_active(config: EdgeConfig, stack: AsyncExitStack) -> "Member":
    """Meanwhile the admin port says that it is ready, or no rolling update would get past it."""
    try:
        from edge_agent.kubernetes.member import join
    except ModuleNotFoundError:
        raise SlotwiseError("kubernetes needs: pip install 'slotwise[kubernetes]'") from None
    credentials = Credentials(config.security)
    member = await stack.enter_async_context(join(config))
    probes = admin_app(lambda: None, credentials.may_read)
    async with serving(probes, listen(config.admin)[0], credentials.context):
        await member.stand_by()
    return member
