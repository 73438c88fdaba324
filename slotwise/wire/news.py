"""A peer's news on the wire. Times go as ages, since no two edges share a clock."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from slotwise.errors import InputError
from slotwise.limits import MAX_DEVICES, MAX_SERVICES, check_name
from slotwise.model import Seat
from slotwise.scheduling.phases import DRAINING
from slotwise.sharing.news import SILENCES, Mean, News, State, Terms
from slotwise.v1 import peer_pb2 as pb
from slotwise.wire.reports import PHASE_NUMBERS

_PHASES = {number: phase for phase, number in PHASE_NUMBERS.items()}
_LARGEST = 1e30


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


class Listing(NamedTuple):
    aliases: Sequence[str]
    hosts: Sequence[str]
    passive_paths: Sequence[str]
    served_name: str | None
    description: str
    waiting_page: bool


def encode_news(news: News, listed: Mapping[str, Listed], now: float) -> pb.PeerAnswer:
    answer = pb.PeerAnswer(news=pb.PeerNews())
    if news.terms is not None:
        answer.news.listing.room.extend(_shares(news.room))
        for name, terms in news.terms.items():
            own = listed[name]
            answer.news.listing.services.add(
                name=name,
                seats=[pb.PeerSeat(shares=_shares(seat)) for seat in terms.seats],
                max_concurrency=terms.limit,
                max_wait_seconds=terms.max_wait,
                weight=terms.weight,
                pinned=terms.pinned,
                **{key: getattr(own, key) for key in Listing._fields},
            )
    for name, state in news.states.items():
        answer.news.states.add(
            name=name,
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
        )
    return answer


def decode_news(message: pb.PeerNews, now: float) -> News:
    """Raises InputError, with the reason, if it cannot be true."""
    if max(len(message.states), len(message.listing.services)) > MAX_SERVICES:
        raise InputError(f"its news has over {MAX_SERVICES:,} services")
    states = {each.name: _state(each, now) for each in message.states}
    if not message.HasField("listing"):
        return News(states)
    terms = {check_name(each.name): _terms(each) for each in message.listing.services}
    return News(states, terms, _seat(message.listing.room))


def decode_listings(message: pb.PeerListing) -> dict[str, Listing]:
    return {
        each.name: Listing(
            list(map(check_name, each.aliases)),
            list(map(check_name, each.hosts)),
            list(each.passive_paths),
            each.served_name or None,
            each.description,
            each.waiting_page,
        )
        for each in message.services
    }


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


def _terms(message: pb.PeerService) -> Terms:
    return Terms(
        tuple(_seat(seat.shares) for seat in message.seats[:MAX_DEVICES]),
        message.max_concurrency,
        amount(message.max_wait_seconds),
        amount(message.weight),
        message.pinned,
    )


def _state(message: pb.PeerServiceState, now: float) -> State:
    start, wake, delivery = message.start, message.wake, message.delivery
    return State(
        _PHASES.get(message.phase, DRAINING),  # a later release's phase: it is there, but closed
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
    )
