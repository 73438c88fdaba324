"""What the model API makes of a request's body, and reads in an answer's."""

import gzip
import json
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_agent.http.messages import AnswerHead
from edge_agent.models.editor import Editor, NotAnObjectError
from edge_agent.models.usage import UsageTap
from slotwise.config.json_values import Bare, from_json, to_json
from slotwise.config.params import Params

KEYS = st.sampled_from(["a", "b", "stream", 'é"\\', "😀"])
NUMBERS = st.sampled_from(["0", "-1", "1e400", "0.1000000000000000055511151231257827", "9" * 40])
SCALARS = st.none() | st.booleans() | NUMBERS.map(Bare) | st.text('a"\\{}[],:é\n', max_size=6)
VALUES = st.recursive(
    SCALARS, lambda each: st.lists(each, max_size=3) | st.dictionaries(KEYS, each), max_leaves=8
)
OBJECTS = st.dictionaries(KEYS, VALUES)
PARAMS = st.builds(
    Params,
    strip=st.lists(st.lists(KEYS, min_size=1, max_size=3).map(".".join), max_size=3),
    default=OBJECTS,
    set=OBJECTS,
)


def written(value, rng):
    """With any spacing and escapes, and with some keys given twice."""
    gap = rng.choice(["", " ", "\r\n\t"])
    if isinstance(value, dict):
        pairs = [(key, {"a": 1}) for key in value if rng.random() < 0.2] + [*value.items()]
        members = (f"{written(key, rng)}:{written(each, rng)}" for key, each in pairs)
        return f"{gap}{{{','.join(members)}{gap}}}{gap}"
    if isinstance(value, list):
        return f"[{gap}{','.join(written(each, rng) for each in value)}]"
    if isinstance(value, Bare):
        return f"{gap}{value}{gap}"
    return gap + json.dumps(value, ensure_ascii=rng.random() < 0.5)


def laid_over(under, over):
    if not (isinstance(under, dict) and isinstance(over, dict)):
        return over
    return {**under, **{key: laid_over(under.get(key), each) for key, each in over.items()}}


def by_parsing(text, params):
    body = from_json(text)
    for *path, last in (each.split(".") for each in params.strip):
        inner = body
        for key in path:
            inner = inner.get(key) if isinstance(inner, dict) else None
        if isinstance(inner, dict):
            inner.pop(last, None)
    return laid_over(laid_over(params.default, body), params.set)


def exactly(value):
    """So that 1 and "1" differ, and the order of keys does not."""
    if isinstance(value, dict):
        return {key: exactly(each) for key, each in value.items()}
    return list(map(exactly, value)) if isinstance(value, list) else to_json(value)


def in_pieces(data, rng):
    cuts = sorted(rng.randint(0, len(data)) for _ in range(rng.choice([0, 3, len(data)])))
    return [data[begin:end] for begin, end in pairwise([0, *cuts, len(data)])]


@settings(max_examples=150)
@given(OBJECTS, PARAMS, st.randoms(use_true_random=True))
def test_an_edited_body_is_the_same_edit_on_its_parsed_json(body, params, rng):
    padding = {"long": "x" * rng.choice([0, 2500])}  # past which the pieces are read one by one
    text = written(body | padding, rng).encode()
    editor, expected = Editor(in_pieces(text, rng), params), by_parsing(text, params)
    assert exactly(from_json(b"".join(editor.edited()))) == exactly(expected)
    assert editor.streams == (expected.get("stream") is True)


def test_values_are_copied_as_they_were_however_long_deep_or_cut():
    values = [b"1.10", b'"%b"' % (b'\\"\\\\' * 5000), b"[ " * 3000 + b"]" * 3000, b"1" * 9000]
    members = [b'"%b":%b' % (b"k" * 10**n, value) for n, value in enumerate(values, 1)]
    text = b"\xef\xbb\xbf{%b}" % b",".join(members)
    for size in (1, 7, 4096):
        pieces = [text[at : at + size] for at in range(0, len(text), size)]
        edited = b"".join(Editor(pieces, Params(set={"a": "b"})).edited())
        assert edited == text[3:-1] + b',"a":"b"}'


@pytest.mark.parametrize(
    "text", ["", "[]", '"a"', "{", '{"a"}', '{"a":}', '{"a":1,}', "{} {}", '{"a":"', '{"a":[1}']
)
def test_what_is_not_an_object_is_not_edited(text):
    with pytest.raises(NotAnObjectError):
        list(Editor([text.encode()], Params(set={"b": "c"})).edited())


def events(*each):
    return b"".join(b"data: %b\n\n" % json.dumps(event).encode() for event in each)


WORDS = [{"choices": [{"delta": {"content": '"usage": {"prompt_tokens": 9}'}}], "usage": None}]
CHAT = {"prompt_tokens": 30, "completion_tokens": 7, "prompt_tokens_details": {"cached_tokens": 20}}
RESPONSE = {"input_tokens": 30, "output_tokens": 7, "input_tokens_details": {"cached_tokens": 20}}
MESSAGE = {"input_tokens": 4, "cache_read_input_tokens": 20, "cache_creation_input_tokens": 6}
TIMINGS = {"prompt_n": 10, "cache_n": 20, "predicted_n": 7, "predicted_ms": 70.0}


@pytest.mark.parametrize(
    "answer",
    [
        json.dumps({"usage": CHAT, "data": [0.1] * 50_000}, indent=1).encode(),
        events(*WORDS * 2000, {"usage": CHAT}),
        events(*({"usage": CHAT | {"completion_tokens": n % 8}} for n in range(2000))),
        events(*WORDS, {"response": {"usage": RESPONSE, "tools": [{"usage": {"type": "x"}}]}}),
        events(
            {"usage": MESSAGE | {"output_tokens": 1}},
            *WORDS * 2000,
            {"usage": {"output_tokens": 7}},
        ),
        events(*WORDS, {"timings": TIMINGS}),
        events({"usage": MESSAGE | {"output_tokens": 7}, "timings": TIMINGS}),
    ],
    ids=["whole", "chat", "in every event", "responses", "anthropic", "llama.cpp", "both"],
)
@pytest.mark.parametrize("size", [13, 10**6])
@pytest.mark.parametrize("encoding", [None, b"gzip"])
def test_each_apis_counts_are_read_wherever_the_answer_is_cut(answer, size, encoding):
    tap, data = UsageTap((told := []).append), gzip.compress(answer) if encoding else answer
    tap.begin(AnswerHead(200, b"", {b"content-encoding": encoding} if encoding else {}, b""))
    for at in range(0, len(data), size):
        tap.hear(data[at : at + size])
    tap.close()
    assert [each[:3] for each in told] == [(30, 7, 20)]


@pytest.mark.parametrize("usage", ["null", "{", '{"prompt_tokens": -1}', '{"output_tokens": NaN}'])
def test_nonsense_is_not_counted(usage):
    tap = UsageTap((told := []).append)
    tap.hear(b'{"usage": %b}' % usage.encode())
    tap.close()
    assert not told
