"""The controller that runs inside an agent, and where it keeps what it learns."""

import logging
import secrets
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from pathlib import Path

from controller.server import run_controller
from controller.settings import Settings
from controller.stores import copy_store
from controller.stores.sqlite import SqliteStore
from edge_agent.services.state_file import state_path
from slotwise.config.edge import EdgeConfig
from slotwise.config.values import Address
from slotwise.errors import InputError, SlotwiseError
from slotwise.wire.channels import Identity
from slotwise_cli.run_controller import tokens

log = logging.getLogger(__name__)

Credentials = Callable[[EdgeConfig], tuple[Identity, Callable[[], None]]]
_REMEDY = "STATE_DIRECTORY names another state folder, and `embedded.store` another file"


async def embed_controller(
    config: EdgeConfig, stack: AsyncExitStack
) -> tuple[Address, Credentials]:
    """Starts it. Returns its address, and a function that reads the credentials for both ends."""
    _prepare_store(config)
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


def _settings(config: EdgeConfig, own_token: str) -> Settings:
    embedded, security = config.embedded, config.security
    agents = tokens("AGENT", security.agent_token_file)
    readers = tokens("READER", security.reader_token_file)
    operators = tokens("OPERATOR", security.operator_token_file)
    return Settings(
        embedded.listen,
        embedded.admin,
        _location_of(config),
        embedded.policy,
        agent_tokens=agents or ((own_token,) if readers or operators else ()),
        reader_tokens=readers,
        operator_tokens=operators,
        insecure=embedded.insecure,
    )


def _location_of(config: EdgeConfig) -> str:
    """By default it is in the state folder. A relative path starts at the edge file's folder."""
    given = config.embedded.store
    if not _is_given(config):
        return f"{state_path('stores', config.name)}.db"
    return given if "://" in given else str(config.folder / Path(given).expanduser())


def _prepare_store(config: EdgeConfig) -> None:
    """Copies in the store that an earlier release kept in the working folder, and leaves that be.

    Raises SlotwiseError.
    """
    if "://" in (location := _location_of(config)):
        return
    old, new = Path(config.embedded.store).absolute(), Path(location)
    try:
        new.parent.mkdir(parents=True, exist_ok=True)
        if old.is_file() and not new.exists():
            _take_over(old, new, config)
        elif old.is_file() and _is_given(config) and old.stat().st_mtime > new.stat().st_mtime:
            raise SlotwiseError(
                f"embedded.store now means {new}, but {old} in the working folder is newer; "
                "give the whole path of the one that you want"
            )
        elif old.is_file() and not _is_given(config):
            remedy = f"to go on from it instead, stop the agent and delete {new}"
            log.warning("%s is not used, since this edge has a store already; %s", old, remedy)
    except OSError as error:
        raise SlotwiseError(f"cannot make the store {new}: {error.strerror}; {_REMEDY}") from None


def _take_over(old: Path, new: Path, config: EdgeConfig) -> None:
    draft = Path(f"{new}.new")
    try:
        with closing(SqliteStore(old)) as source:
            if not _is_given(config) and source.load(config.name) is None:
                return  # it is some other edge's, or a separate controller's
            with closing(SqliteStore(draft)) as target:
                copy_store(source, target, overwrite=True)
    except SlotwiseError as error:
        remedy = f"to start without it, move {old} away or give `embedded.store` a whole path"
        raise SlotwiseError(f"cannot take over what was learned: {error}; {remedy}") from None
    draft.replace(new)
    log.info("what was learned has been copied from %s, which is no longer used, to %s", old, new)


def _is_given(config: EdgeConfig) -> bool:
    return "store" in config.embedded.model_fields_set
