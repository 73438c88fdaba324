"""The peers' messages as bytes."""

import json
import math
from hashlib import sha256

import pytest

from slotwise.config.json_values import Bare, to_json
from slotwise.config.service import ServiceConfig
from slotwise.errors import InputError
from slotwise.scheduling.causes import Cause
from slotwise.sharing import messages as m
from slotwise.sharing.routing import Intent, Routing, Target
from slotwise.sharing.updates import LastUsed, Mean, ReplicaSpec, ReplicaState, Update
from slotwise.wire import peers
from slotwise.wire.peers import dated, decode_call, decode_reply, encode

SPEC = ReplicaSpec(((("gpu0", 7),),), 2, 60.0, 1.0, False)


@pytest.mark.parametrize(
    "call",
    [
        m.Hello("é", "boot", True),
        m.Ask(1, Routing("a", 2, frozenset("xy"), "c", "t", Intent.PASSIVE), True, 0.5, "ab12"),
        m.Withdrawal(3, True),
        m.Unserved("a", "timeout", 504, 1.5, "", "why"),
        m.Signal.CHECK_PEERS,
        m.Order(m.OrderKind.UNLOAD, "a", 5.0, 7),
    ],
)
def test_a_call_arrives_as_it_was_sent(call):
    heard = decode_call(encode(call))
    assert heard == call and type(heard) is type(call)


@pytest.mark.parametrize(
    "verdict",
    [
        m.Grant(1, "f00d", "gpt"),
        Target("b", True),
        m.Denial(Cause.QUEUE_FULL, "x", 2),
        m.Denial(None),
    ],
)
def test_each_kind_of_verdict_stays_that_kind(verdict):
    heard = decode_reply(encode(m.Answer(4, verdict)), 0.0)
    assert heard == m.Answer(4, verdict) and type(heard.verdict) is type(verdict)


def test_an_update_arrives_on_the_hearers_clock_with_no_number_rounded():
    exact = {"set": {"seed": Bare("0.12345678901234567890123")}}
    service = ServiceConfig.model_validate({"emulate": {}, "aliases": ["b"], "params": exact})
    state = ReplicaState(since=8.0, refuses_until=math.inf)
    specs = {"a": SPEC, "a\n2": SPEC, "own": SPEC._replace(shared=False)}
    update = Update({"a\n2": state}, specs, clients={"c1": LastUsed("t", 9.0)}, closed=True)
    sent = dated(update, {"a": service, "own": service}, {"a": {"n": Bare("1e400")}}, 10.0)
    heard = decode_reply(encode(sent), 110.0)
    assert heard.states == {"a\n2": state._replace(since=108.0)} and heard.clients["c1"].at == 109
    assert heard.specs == specs and heard.closed and list(heard.listings) == ["a"]
    listing = heard.listings["a"]
    assert list(listing.aliases) == ["b"] and to_json(listing.metadata) == '{"n":1e400}'
    assert to_json(listing.model_keys.params.set) == to_json(exact["set"])


@pytest.mark.parametrize(
    "message",
    [
        Update({"a": ReplicaState(start=Mean(1, math.nan))}),
        Update({"a": ReplicaState(since=math.nan)}),
        Update({"a": ReplicaState(present=-1)}),
        Update({"a\n0": ReplicaState()}),
        Update({"a\nx": ReplicaState()}),
        Update({}, {" a": SPEC}),
        Update({}, clients={"=cmd()": LastUsed("", 0.0)}),
        m.Answer(1, m.Grant(1, "x\r\nHost: y")),
        m.Hello("", "boot"),
        m.Withdrawal(1),
    ],
)
def test_a_reply_that_cannot_be_true_is_refused(message):
    data = encode(dated(message, {}, {}, 0.0) if isinstance(message, Update) else message)
    with pytest.raises(InputError, match="it sent a message that"):
        decode_reply(data, 0.0)


def test_the_version_is_raised_when_a_message_changes():
    def shape(schema):
        if isinstance(schema, dict):
            return {key: shape(each) for key, each in schema.items() if key != "description"}
        return list(map(shape, schema)) if isinstance(schema, list) else schema

    kinds = peers.CALLS | peers.REPLIES
    schemas = [shape(peers.adapter_of(kinds[name]).json_schema()) for name in sorted(kinds)]
    for schema in schemas:
        schema.get("$defs", {}).pop("Cause", None)  # causes go by name
    digest = sha256(json.dumps(schemas, sort_keys=True).encode()).hexdigest()[:8]
    assert (peers.VERSION, digest) == (3, "ca044021")
