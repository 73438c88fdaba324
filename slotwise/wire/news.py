"""A peer's news on the wire. Times go as ages, since no two edges share a clock."""

from collections.abc import Iterable, Mapping, Sequence
from math import inf
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol, TypeVar

from slotwise.config.json_values import object_in, to_json
from slotwise.config.service import ModelKeys
from slotwise.errors import InputError
from slotwise.limits import MAX_CLIENTS, MAX_DEVICES, MAX_SERVICES, check_name
from slotwise.model import Seat
from slotwise.sharing.news import (
    PRIVATE,
    SILENCES,
    Binding,
    Health,
    Mean,
    News,
    Offer,
    Record,
    State,
    Terms,
    key_of,
    split_key,
)
from slotwise.v1 import peer_pb2 as pb
from slotwise.wire.reports import PHASE_NUMBERS

_PHASES = {number: phase for phase, number in PHASE_NUMBERS.items()}
_OFFERS = {offer.value: offer for offer in Offer}
_HEALTHS = {health.value: health for health in Health}
_LARGEST = 1e30
_PLAIN_KEYS = ("aliases", "hosts", "passive_paths", "served_name", "description", "waiting_page")
_NOTHING: Mapping[str, Any] = MappingProxyType({})
_Meaning = TypeVar("_Meaning")


class Listed(Protocol):
    """What it takes to find a service and to show it. A ServiceConfig is one."""

    @property
    def aliases(self) -> Sequence[str]: ...
    @property
    def hosts(self) -> Sequence[str]: ...
    @property
    def passive_paths(self) -> Sequence[str]: ...
    @property
    def served_name(self) -> str | None: ...
    @property
    def description(self) -> str: ...
    @property
    def waiting_page(self) -> bool: ...
    @property
    def model_keys(self) -> ModelKeys: ...
    @property
    def is_interchangeable(self) -> bool: ...


class Listing(NamedTuple):
    aliases: Sequence[str]
    hosts: Sequence[str]
    passive_paths: Sequence[str]
    served_name: str | None
    description: str
    waiting_page: bool
    model_keys: ModelKeys = ModelKeys()
    card: Mapping[str, Any] = _NOTHING
    is_interchangeable: bool = False


def encode_news(
    news: News, listed: Mapping[str, Listed], now: float, cards: Mapping[str, Any] = _NOTHING
) -> pb.PeerAnswer:
    answer = pb.PeerAnswer(news=pb.PeerNews())
    if news.terms is not None:
        listing = answer.news.listing
        listing.SetInParent()
        listing.guarded = news.guarded
        listing.room.extend(_shares(news.room))
        for key, terms in news.terms.items():
            name, number = split_key(key)
            is_named = number == 1 and terms.offer is not PRIVATE
            listing.services.add(
                name=name,
                copy=number,
                seats=[pb.PeerSeat(shares=_shares(seat)) for seat in terms.seats],
                max_concurrency=terms.limit,
                max_wait_seconds=terms.max_wait,
                weight=terms.weight,
                pinned=terms.pinned,
                queue_timeout_seconds=terms.queue_timeout,
                max_copies=terms.max_copies,
                sticky=terms.sticky,
                offer=pb.PeerOffer.ValueType(terms.offer),
                **_listing(listed[name], cards.get(name)) if is_named else {},
            )
    for key, state in news.states.items():
        name, number = split_key(key)
        answer.news.states.add(
            name=name,
            copy=number,
            phase=PHASE_NUMBERS[state.phase],
            age_seconds=max(now - state.since, 0.0),
            present=state.present,
            wanted=state.wanted,
            seat=_shares(state.seat),
            failures=state.failures,
            start=_encode_mean(state.start),
            wake=_encode_mean(state.wake),
            delivery=_encode_mean(state.delivery),
            arrival_rate=state.rate,
            asks=state.asks,
            losses=[min(loss, _LARGEST / 2) for loss in state.losses],
            jobs=state.jobs,
            claims=state.claims,
            generation=state.generation,
            bound=state.bound,
            insists=state.insists,
            record=_encode_record(state.record, now),
        )
    for client, (tag, at) in news.clients.items():
        answer.news.clients.add(client=client, copy=tag, age_seconds=max(now - at, 0.0))
    return answer


def decode_news(message: pb.PeerNews, now: float) -> News:
    """Raises InputError, with the reason, if it cannot be true."""
    listing = message.listing
    names = {each.name for each in message.states} | {each.name for each in listing.services}
    if len(names) > MAX_SERVICES:
        raise InputError(f"its news has over {MAX_SERVICES:,} services")
    states = {_key(each): _state(each, now) for each in message.states}
    clients = {
        checked_hash(each.client): Binding(checked_hash(each.copy), now - amount(each.age_seconds))
        for each in message.clients[:MAX_CLIENTS]
    }
    if not message.HasField("listing"):
        return News(states, clients=clients)
    terms = {_key(each): _terms(each) for each in listing.services}
    return News(states, terms, _seat(listing.room), clients, listing.guarded)


def decode_listings(message: pb.PeerListing) -> dict[str, Listing]:
    """The services that a peer shares, by name."""
    return {
        each.name: Listing(
            list(map(check_name, each.aliases)),
            list(map(check_name, each.hosts)),
            list(each.passive_paths),
            each.served_name or None,
            each.description,
            each.waiting_page,
            _model_keys(each.model_keys),
            _object(each.card),
            each.interchangeable,
        )
        for each in message.services
        if each.copy == 1 and each.offer != pb.PEER_OFFER_PRIVATE
    }


def _listing(listed: Listed, card: object) -> dict[str, Any]:
    own = listed.model_keys
    keys = {key: value for key in ModelKeys.model_fields if (value := getattr(own, key))}
    keys |= {"params": dict(own.params)} if own.params else {}
    keys |= {"presets": {n: dict(each) for n, each in own.presets.items()}} if own.presets else {}
    texts = {"model_keys": keys, "card": card}
    plain = {key: getattr(listed, key) for key in _PLAIN_KEYS}
    plain["interchangeable"] = listed.is_interchangeable
    return plain | {key: to_json(value) for key, value in texts.items() if value}


def _object(text: str) -> dict[str, Any]:
    if (found := object_in(text or "{}")) is None:
        raise InputError("its listing holds what should be a JSON object, and is not")
    return found


def _model_keys(text: str) -> ModelKeys:
    keys = _object(text)
    try:
        return ModelKeys.model_validate(keys)
    except ValueError:
        raise InputError("its listing has params or presets that cannot be read") from None


def checked_hash(text: str) -> str:
    """As a peer gave it, or else empty. It may go into a CSV or a header."""
    return text if len(text) <= 32 and text.isascii() and text.isalnum() else ""


def amount(value: float) -> float:
    if not 0 <= value <= _LARGEST:
        raise InputError("it sent a number that is negative, too large or NaN")
    return value


def _shares(seat: Seat) -> list[pb.DeviceShare]:
    return [pb.DeviceShare(device=device, amount=amount) for device, amount in seat]


def _seat(shares: Iterable[pb.DeviceShare]) -> Seat:
    if len(seat := tuple([(each.device, each.amount) for each in shares])) > MAX_DEVICES:
        raise InputError(f"its news has over {MAX_DEVICES} devices")
    return seat


def _encode_mean(mean: Mean) -> pb.PeerMean | None:
    return (
        pb.PeerMean(samples=mean.samples, seconds=max(mean.seconds, 0.0)) if mean.samples else None
    )


def _encode_record(record: Record, now: float) -> pb.PeerRecord:
    return pb.PeerRecord(
        health=pb.PeerHealth.ValueType(record.health),
        strikes=record.strikes,
        failure_share=record.failure_share,
        answer_age_seconds=max(now - record.answered_at, 0.0)
        if record.answered_at > -inf
        else None,
    )


def _record(told: pb.PeerRecord, now: float) -> Record:
    age = amount(told.answer_age_seconds) if told.HasField("answer_age_seconds") else inf
    health = _known(_HEALTHS, told.health, "health")
    return Record(health, told.strikes, min(amount(told.failure_share), 1.0), now - age)


def _key(message: pb.PeerService | pb.PeerServiceState) -> str:
    if not 1 <= message.copy <= MAX_DEVICES:
        raise InputError(f"its news has a copy with the number {message.copy}")
    return key_of(check_name(message.name), message.copy)


def _known(meanings: Mapping[Any, _Meaning], number: int, what: str) -> _Meaning:
    if number not in meanings:
        raise InputError(f"its news has an unknown {what}")
    return meanings[number]


def _terms(message: pb.PeerService) -> Terms:
    return Terms(
        tuple(_seat(seat.shares) for seat in message.seats[:MAX_DEVICES]),
        message.max_concurrency,
        amount(message.max_wait_seconds),
        amount(message.weight),
        message.pinned,
        amount(message.queue_timeout_seconds),
        message.max_copies,
        message.sticky,
        _known(_OFFERS, message.offer, "offer"),
    )


def _state(message: pb.PeerServiceState, now: float) -> State:
    start, wake, delivery = message.start, message.wake, message.delivery
    return State(
        _known(_PHASES, message.phase, "phase"),
        now - amount(message.age_seconds),
        message.present,
        message.wanted,
        _seat(message.seat),
        message.failures,
        Mean(start.samples, amount(start.seconds)),
        Mean(wake.samples, amount(wake.seconds)),
        Mean(delivery.samples, amount(delivery.seconds)),
        amount(message.arrival_rate),
        tuple(map(amount, message.losses[: len(SILENCES)])),
        message.asks,
        message.jobs,
        message.claims,
        _record(message.record, now),
        min(message.generation, 2**62),
        message.bound,
        message.insists,
    )
