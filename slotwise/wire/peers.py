"""The peers' messages on the wire. Decoding raises InputError for what cannot be true."""

from slotwise.errors import InputError
from slotwise.limits import check_name
from slotwise.refusals import OUTCOMES
from slotwise.scheduling.causes import Cause
from slotwise.sharing.messages import (
    Answer,
    Ask,
    Call,
    Denial,
    Grant,
    Hello,
    Reply,
    Signal,
    Unserved,
    Withdrawal,
)
from slotwise.sharing.routing import Intent, Routing, Target
from slotwise.v1 import peer_pb2 as pb
from slotwise.wire.updates import amount, checked_hash, decode_update

_CAUSES = {cause.name.lower(): cause for cause in Cause}


def encode_call(call: Call) -> pb.PeerCall:
    if isinstance(call, Hello):
        return pb.PeerCall(hello=pb.PeerHello(**call._asdict()))
    if isinstance(call, Withdrawal):
        return pb.PeerCall(withdrawal=pb.LeaseWithdrawal(id=call.number, sent=call.sent))
    if isinstance(call, Unserved):
        return pb.PeerCall(unserved=pb.UnservedRequest(**call._asdict()))
    if isinstance(call, Signal):
        return pb.PeerCall(ping=True) if call is Signal.PING else pb.PeerCall(look_at_peers=True)
    routing = call.routing
    ask = pb.LeaseAsk(
        id=call.number,
        service=routing.service,
        referrals=routing.referrals,
        avoid=routing.avoid,
        settled=call.settled,
        waited_seconds=call.waited,
        intent=pb.LeaseIntent.ValueType(routing.intent),
        client=call.client,
        affinity=pb.PeerClient(client=routing.client, copy=routing.affinity),
        bound_to=routing.bound_to,
    )
    return pb.PeerCall(ask=ask)


def decode_call(message: pb.PeerCall) -> Call:
    """Any but an operator's order, which is no part of the node's protocol."""
    if (kind := message.WhichOneof("message")) == "hello":
        return _hello(message.hello)
    if kind == "withdrawal":
        return Withdrawal(message.withdrawal.id, message.withdrawal.sent)
    if kind == "unserved" and (ended := message.unserved).outcome in OUTCOMES:
        waited, client = amount(ended.waited), checked_hash(ended.client)
        return Unserved(ended.service, ended.outcome, ended.status, waited, client, ended.why)
    if kind in ("ping", "look_at_peers"):
        return Signal.PING if kind == "ping" else Signal.CHECK_PEERS
    if kind != "ask" or not 0 <= (ask := message.ask).intent < len(Intent):
        raise InputError("it sent a message that is not understood")
    known = ask.affinity.client, ask.affinity.copy, Intent(ask.intent)
    routing = Routing(ask.service, ask.referrals, frozenset(ask.avoid), *known, False, ask.bound_to)
    return Ask(ask.id, routing, ask.settled, amount(ask.waited_seconds), checked_hash(ask.client))


def encode_reply(reply: Hello | Answer | Signal) -> pb.PeerAnswer:
    """An update needs more than itself: see `encode_update`."""
    if isinstance(reply, Hello):
        return pb.PeerAnswer(hello=pb.PeerHello(**reply._asdict()))
    if isinstance(reply, Signal):
        return pb.PeerAnswer(pong=True)
    told, verdict = pb.LeaseVerdict(id=reply.number), reply.verdict
    if isinstance(verdict, Grant):
        told.copy, told.token, told.served_name = verdict
    elif isinstance(verdict, Target):
        told.referral.edge, told.referral.settled = verdict.edge, verdict.settled
    else:
        told.copy, told.refusal.detail = verdict.replica, verdict.detail
        told.refusal.code = verdict.cause.name.lower() if verdict.cause else ""
    return pb.PeerAnswer(verdict=told)


def decode_reply(message: pb.PeerAnswer, sent_at: float) -> Reply:
    """Any but the result of an order. `sent_at` is on this edge's clock."""
    if (kind := message.WhichOneof("message")) == "hello":
        return _hello(message.hello)
    if kind == "update":
        return decode_update(message.update, sent_at)
    if kind != "verdict":
        return Signal.PONG
    told = message.verdict
    if told.HasField("referral"):
        return Answer(told.id, Target(told.referral.edge, told.referral.settled))
    if not told.HasField("token"):
        cause = _CAUSES.get(told.refusal.code)
        return Answer(told.id, Denial(cause, told.refusal.detail, told.copy))
    if not (told.token.isascii() and told.token.isalnum()):
        raise InputError("it sent a token that is not of letters and digits")
    return Answer(told.id, Grant(told.copy, told.token, told.served_name))


def _hello(hello: pb.PeerHello) -> Hello:
    return Hello(check_name(hello.edge), hello.boot_id, hello.guarded)
