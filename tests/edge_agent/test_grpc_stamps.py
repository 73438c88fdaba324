"""The header that the agent adds to each gRPC call, as its frames pass."""

import random

import hpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge_agent.grpc import stamps
from edge_agent.transport.mismatch import PREFACE


def frame(kind, flags, payload, stream=1):
    return len(payload).to_bytes(3) + bytes((kind, flags)) + stream.to_bytes(4) + payload


@given(st.lists(st.sampled_from(["a.test", "b,%.test"]), min_size=1, max_size=5), st.integers())
def test_every_call_is_stamped_however_its_frames_are_cut(authorities, seed):
    rng, encoder, sent = random.Random(seed), hpack.Encoder(), PREFACE
    for authority in authorities:
        block = encoder.encode([(":authority", authority), ("other", rng.randbytes(9).hex())])
        cut = rng.randrange(len(block))
        sent += frame(1, 0x28, b"\2" + bytes(5) + block[:cut] + bytes(2)) + frame(9, 4, block[cut:])
        sent += frame(0, 0, rng.randbytes(rng.randrange(40)))
    stamper, passed = stamps.Stamper("::1", lambda: "ä"), b""
    while sent:
        size = rng.randrange(1, 60)
        passed, sent = passed + stamper.feed(sent[:size]), sent[size:]

    decoder, block, found, passed = hpack.Decoder(), b"", [], passed.removeprefix(PREFACE)
    while passed:
        end, kind, flags = 9 + int.from_bytes(passed[:3]), passed[3], passed[4]
        block += {1: passed[15 : end - 2], 9: passed[9:end]}.get(kind, b"")
        if kind and flags & 4:
            found.append(stamps.read(dict(decoder.decode(block))[stamps.HEADER]))
            block = b""
        passed = passed[end:]
    assert found == [("::1", "ä", authority, "", False) for authority in authorities]


@pytest.mark.parametrize(
    ("frames", "is_single"),
    [
        ([(8, 0, bytes(4)), (0, 1, b"\0\0\0\0\1a")], True),
        ([(0, 0, b"\0\0\0\0\1a")], False),
        ([(0, 1, b"\0\0\0\0\1a" * 2)], False),
        ([(0, 0, b"\0\0\0\0\1a"), (0, 1, b"\0\0\0\0\1a")], False),
        ([(0, 1, b"")], False),
    ],
)
def test_a_call_is_taken_for_one_message_only_if_that_is_certain(frames, is_single):
    sent = PREFACE + frame(1, 4, b"") + b"".join(frame(*each) for each in frames) + frame(4, 0, b"")
    assert (b"true]" in stamps.Stamper("", str).feed(sent)) is is_single
