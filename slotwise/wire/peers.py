"""The peers' messages as bytes: the name of a message's type, a space, and its fields in JSON.

The types in `slotwise.sharing` are the format, so a change to one needs a new `VERSION`.
"""

from collections.abc import Mapping
from functools import cache
from typing import Any, Final, NamedTuple, get_args

from pydantic import ConfigDict, TypeAdapter, ValidationError

from slotwise.config.listings import Listing
from slotwise.config.service import ServiceConfig
from slotwise.errors import InputError
from slotwise.limits import MAX_SERVICES
from slotwise.scheduling.causes import Cause
from slotwise.sharing.messages import Answer, Call, Denial, Order, OrderResult, Reply
from slotwise.sharing.updates import Amount, Update

VERSION: Final = 3


class DatedUpdate(NamedTuple):
    """An update as it is sent. No two edges share a clock, so it says what its own showed."""

    at: Amount
    update: Update
    listings: Mapping[str, Listing]


class _Denied(NamedTuple):
    """A denial goes by the name of its cause, since the words may differ between releases."""

    number: int
    cause: str
    detail: str
    replica: int


def _by_name(*kinds: Any) -> dict[bytes, Any]:
    return {kind.__name__.encode(): kind for kind in kinds if kind is not Update}


CALLS = _by_name(*get_args(Call), Order)
REPLIES = _by_name(*get_args(Reply), OrderResult, DatedUpdate, _Denied)


@cache
def adapter_of(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind, config=ConfigDict(strict=True, ser_json_inf_nan="constants"))


def dated(
    update: Update, services: Mapping[str, ServiceConfig], metadata: Mapping[str, Any], now: float
) -> DatedUpdate:
    """With a whole update goes the listing of each service that is shared."""
    specs = update.specs or {}
    shared = (name for name in services if name in specs and specs[name].shared) if specs else ()
    listings = {name: Listing.of(services[name], metadata.get(name, {})) for name in shared}
    return DatedUpdate(now, update, listings)


def encode(message: Call | Order | Reply | OrderResult | DatedUpdate) -> bytes:
    """An update must be `dated` first."""
    sent: object = message
    if isinstance(message, Answer) and isinstance(denial := message.verdict, Denial):
        sent = _Denied(message.number, denial.cause.name if denial.cause else "", *denial[1:])
    kind: Any = type(sent)
    return b"%b %b" % (kind.__name__.encode(), adapter_of(kind).dump_json(sent))


def decode_call(data: bytes) -> Call | Order:
    """Raises InputError."""
    call: Call | Order = _decode(CALLS, data)
    return call


def decode_reply(data: bytes, sent_at: float) -> Reply | OrderResult:
    """`sent_at` is on this edge's clock. Raises InputError."""
    reply: Reply | OrderResult | DatedUpdate | _Denied = _decode(REPLIES, data)
    if isinstance(reply, _Denied):
        return Answer(reply.number, Denial(Cause.__members__.get(reply.cause), *reply[2:]))
    if not isinstance(reply, DatedUpdate):
        return reply
    if len(reply.listings) > MAX_SERVICES:
        raise InputError(f"its update has over {MAX_SERVICES:,} services")
    return _on_our_clock(reply.update, sent_at - reply.at)._replace(listings=reply.listings)


def _decode(kinds: Mapping[bytes, Any], data: bytes) -> Any:
    name, _, fields = data.partition(b" ")
    if name not in kinds:
        raise InputError("it sent a message that is not understood")
    try:
        return adapter_of(kinds[name]).validate_json(fields)
    except ValidationError as error:
        why = error.errors()[0]["msg"]
        raise InputError(f"it sent a message that cannot be read: {why}") from None


def _on_our_clock(update: Update, ahead: float) -> Update:
    states = {
        key: state._replace(
            since=state.since + ahead,
            refuses_until=state.refuses_until + ahead,
            record=state.record._replace(answered_at=state.record.answered_at + ahead),
        )
        for key, state in update.states.items()
    }
    clients = {each: last._replace(at=last.at + ahead) for each, last in update.clients.items()}
    return update._replace(states=states, clients=clients)
