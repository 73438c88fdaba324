"""A peer's updates on the wire. Times go as ages, since no two edges share a clock."""

from collections.abc import Iterable, Mapping, Sequence
from math import inf
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol, TypeVar

from slotwise.config.json_values import object_in, to_json
from slotwise.config.service import ModelKeys
from slotwise.errors import InputError
from slotwise.limits import MAX_CLIENTS, MAX_DEVICES, MAX_SERVICES, check_name
from slotwise.model import Allocation
from slotwise.sharing.updates import (
    PRIVATE,
    SILENCES,
    Health,
    HealthRecord,
    LastUsed,
    Mean,
    Offer,
    ReplicaSpec,
    ReplicaState,
    Update,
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


class Listing(NamedTuple):
    aliases: Sequence[str]
    hosts: Sequence[str]
    passive_paths: Sequence[str]
    served_name: str | None
    description: str
    waiting_page: bool
    model_keys: ModelKeys = ModelKeys()
    metadata: Mapping[str, Any] = _NOTHING


def encode_update(
    update: Update, listed: Mapping[str, Listed], now: float, metadata: Mapping[str, Any] = _NOTHING
) -> pb.PeerAnswer:
    answer = pb.PeerAnswer(update=pb.PeerUpdate())
    if update.specs is not None or update.resized:
        listing = answer.update.resized if update.resized else answer.update.listing
        listing.SetInParent()
        listing.guarded = update.guarded
        listing.room.extend(_shares(update.room))
        for key, spec in (update.specs or update.resized).items():
            name, number = split_key(key)
            is_named = number == 1 and spec.offer is not PRIVATE and not update.resized
            listing.services.add(
                name=name,
                copy=number,
                allocs=[pb.PeerAllocation(shares=_shares(alloc)) for alloc in spec.allocs],
                max_concurrency=spec.limit,
                max_wait_seconds=spec.max_wait,
                weight=spec.weight,
                pinned=spec.pinned,
                queue_timeout_seconds=spec.queue_timeout,
                max_copies=spec.max_copies,
                sticky=spec.sticky,
                offer=pb.PeerOffer.ValueType(spec.offer),
                interchangeable=spec.interchangeable,
                **_listing(listed[name], metadata.get(name)) if is_named else {},
            )
    for key, state in update.states.items():
        name, number = split_key(key)
        answer.update.states.add(
            name=name,
            copy=number,
            phase=PHASE_NUMBERS[state.phase],
            age_seconds=max(now - state.since, 0.0),
            present=state.present,
            wanted=state.wanted,
            alloc=_shares(state.alloc),
            failures=state.failures,
            start=_encode_mean(state.start),
            wake=_encode_mean(state.wake),
            delivery=_encode_mean(state.delivery),
            arrival_rate=state.rate,
            asks=state.asks,
            losses=[min(loss, _LARGEST / 2) for loss in state.losses],
            jobs=state.jobs,
            wants_permit=state.wants_permit,
            generation=state.generation,
            bound=state.bound,
            insists=state.insists,
            refuses_for_seconds=min(max(state.refuses_until - now, 0.0), _LARGEST),
            record=_encode_record(state.record, now),
        )
    for client, (tag, at) in update.clients.items():
        answer.update.clients.add(client=client, copy=tag, age_seconds=max(now - at, 0.0))
    return answer


def decode_update(message: pb.PeerUpdate, now: float) -> Update:
    """Raises InputError, with the reason, if it cannot be true."""
    listing = message.listing if message.HasField("listing") else message.resized
    names = {each.name for each in message.states} | {each.name for each in listing.services}
    if len(names) > MAX_SERVICES:
        raise InputError(f"its update has over {MAX_SERVICES:,} services")
    states = {_key(each): _state(each, now) for each in message.states}
    clients = {
        checked_hash(each.client): LastUsed(checked_hash(each.copy), now - amount(each.age_seconds))
        for each in message.clients[:MAX_CLIENTS]
    }
    specs, room = {_key(each): _spec(each) for each in listing.services}, _alloc(listing.room)
    if not message.HasField("listing"):
        return Update(states, room=room, clients=clients, resized=specs)
    return Update(states, specs, room, clients, listing.guarded, _listings(listing))


def _listings(message: pb.PeerListing) -> dict[str, Listing]:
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
        )
        for each in message.services
        if each.copy == 1 and each.offer != pb.PEER_OFFER_PRIVATE
    }


def _listing(listed: Listed, metadata: object) -> dict[str, Any]:
    own = listed.model_keys
    keys = {key: value for key in ModelKeys.model_fields if (value := getattr(own, key))}
    keys |= {"params": dict(own.params)} if own.params else {}
    keys |= {"presets": {n: dict(each) for n, each in own.presets.items()}} if own.presets else {}
    texts = {"model_keys": keys, "card": metadata}
    plain = {key: getattr(listed, key) for key in _PLAIN_KEYS}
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


def _shares(alloc: Allocation) -> list[pb.DeviceShare]:
    return [pb.DeviceShare(device=device, amount=amount) for device, amount in alloc]


def _alloc(shares: Iterable[pb.DeviceShare]) -> Allocation:
    if len(alloc := tuple([(each.device, each.amount) for each in shares])) > MAX_DEVICES:
        raise InputError(f"its update has over {MAX_DEVICES} devices")
    return alloc


def _encode_mean(mean: Mean) -> pb.PeerMean | None:
    return (
        pb.PeerMean(samples=mean.samples, seconds=max(mean.seconds, 0.0)) if mean.samples else None
    )


def _encode_record(record: HealthRecord, now: float) -> pb.PeerRecord:
    return pb.PeerRecord(
        health=pb.PeerHealth.ValueType(record.health),
        errors=record.errors,
        failure_share=record.failure_share,
        answer_age_seconds=max(now - record.answered_at, 0.0)
        if record.answered_at > -inf
        else None,
    )


def _record(told: pb.PeerRecord, now: float) -> HealthRecord:
    age = amount(told.answer_age_seconds) if told.HasField("answer_age_seconds") else inf
    health = _known(_HEALTHS, told.health, "health")
    return HealthRecord(health, told.errors, min(amount(told.failure_share), 1.0), now - age)


def _key(message: pb.PeerService | pb.PeerServiceState) -> str:
    if not 1 <= message.copy <= MAX_DEVICES:
        raise InputError(f"its update has a copy with the number {message.copy}")
    return key_of(check_name(message.name), message.copy)


def _known(meanings: Mapping[Any, _Meaning], number: int, what: str) -> _Meaning:
    if number not in meanings:
        raise InputError(f"its update has an unknown {what}")
    return meanings[number]


def _spec(message: pb.PeerService) -> ReplicaSpec:
    return ReplicaSpec(
        tuple(_alloc(alloc.shares) for alloc in message.allocs[:MAX_DEVICES]),
        message.max_concurrency,
        amount(message.max_wait_seconds),
        amount(message.weight),
        message.pinned,
        amount(message.queue_timeout_seconds),
        message.max_copies,
        message.sticky,
        _known(_OFFERS, message.offer, "offer"),
        message.interchangeable,
    )


def _state(message: pb.PeerServiceState, now: float) -> ReplicaState:
    start, wake, delivery = message.start, message.wake, message.delivery
    return ReplicaState(
        _known(_PHASES, message.phase, "phase"),
        now - amount(message.age_seconds),
        message.present,
        message.wanted,
        _alloc(message.alloc),
        message.failures,
        Mean(start.samples, amount(start.seconds)),
        Mean(wake.samples, amount(wake.seconds)),
        Mean(delivery.samples, amount(delivery.seconds)),
        amount(message.arrival_rate),
        tuple(map(amount, message.losses[: len(SILENCES)])),
        message.asks,
        message.jobs,
        message.wants_permit,
        _record(message.record, now),
        min(message.generation, 2**62),
        message.bound,
        message.insists,
        now + amount(message.refuses_for_seconds),
    )
