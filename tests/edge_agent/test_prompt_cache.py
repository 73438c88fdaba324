"""What a lost prompt cache is priced at, by the answers of servers whose true speed is known."""

import json
import random

import pytest

from edge_agent.http.messages import AnswerHead
from edge_agent.models.prompt_cache import Answer, PromptCache
from edge_agent.models.usage import UsageTap
from edge_agent.runtime.counts import Usage

KINDS = ("llama.cpp", "vllm stream", "vllm stream, no details", "vllm", "vllm, no details")
ANSWER = 20


def reading(begin, end):
    """A token 4,000 in takes twice as long as the first."""
    return 0.02 + 1e-3 * (end - begin) * (1 + (begin + end) / 8000)


class Server:
    def __init__(self, kind="llama.cpp"):
        self.kind, self.cache = kind, PromptCache()
        self.run, self.now, self.held = 1, 0.0, {}

    def stop(self):
        self.run, self.held = self.run + 1, {}

    def ask(self, prompt, *, shares=None, client="one", queued=0.0):
        """Unless it `shares` only so many tokens, the prompt goes on from the client's last."""
        cached = min(self.held.get(client, 0), prompt - 1 if shares is None else shares)
        self.held[client] = max(prompt + ANSWER, self.held.get(client, 0))
        read, written, is_llama = reading(cached, prompt), 0.01 * ANSWER, self.kind == "llama.cpp"
        told = 0 if "no details" in self.kind else cached
        timed = read if is_llama else (queued + read) * ("stream" in self.kind)
        usage = Usage(prompt, ANSWER, told, written, timed, is_llama, is_llama or told > 0)
        seconds = queued + read + written
        answer = Answer(usage, client, 1, self.run, self.now, seconds, not queued)
        self.now += seconds + 1
        return self.cache.price(answer)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("stops_every", [1, 4])
def test_a_conversation_is_priced_even_if_no_request_finds_it_warm(kind, stops_every):
    server = Server(kind)
    for turn in range(1, 21):
        if turn % stops_every == 0:
            server.stop()
        colds = server.ask(200 * turn)
    assert colds.of_next == pytest.approx(reading(0, 4020), rel=0.1)
    assert colds.of_this == colds.paid == pytest.approx(reading(0, 3820), rel=0.1)


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_slow_reading_at_a_prompts_end_is_not_taken_for_the_whole(kind):
    server = Server(kind)
    colds = [server.ask(500 * turn) for turn in range(1, 41)][-1]
    assert colds.of_next == pytest.approx(reading(0, 20_020), rel=0.15)
    assert (colds.of_this, colds.paid) == (pytest.approx(reading(0, 19_520), rel=0.15), 0)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_a_script_whose_prompts_are_seen_not_to_be_reused_loses_nothing(kind):
    server, rng = Server(kind), random.Random(1)
    server.ask(3000, shares=0)
    for turn in range(30):
        if turn % 3 == 1:
            server.stop()
        assert server.ask(rng.randrange(2000, 4000), shares=0) == (0, 0, 0)


def test_a_script_loses_what_its_prompts_begin_with():
    server = Server()
    for prompt in (3000, 2500, 3100):
        server.ask(prompt, shares=1000)
    server.stop()
    assert server.ask(3300, shares=1000) == pytest.approx([reading(0, 1000)] * 3, rel=0.15)


def test_a_new_conversation_is_learned_again_while_every_request_is_cold():
    server = Server()
    server.ask(1000)
    assert server.ask(900, shares=0).of_next == 0
    costs = []
    for prompt in (1000, 1100, 1200):
        server.stop()
        costs.append(server.ask(prompt).of_next)
    assert costs == [0, 0, pytest.approx(reading(0, 1220), rel=0.1)]


def test_a_short_question_on_the_side_or_from_another_does_not_end_a_conversation():
    server = Server()
    server.ask(2000)
    cost = server.ask(2200).of_next
    assert server.ask(30, client="other") == (0, None, 0)
    costs = [server.ask(30, shares=0).of_next for _ in range(4)]
    assert costs == [cost, cost, cost, 0] and cost > 2


def test_tiny_prompts_give_no_speed():
    server = Server()
    assert [server.ask(30 * turn) for turn in range(1, 9)] == [None] * 8


def test_time_spent_behind_other_requests_is_not_taken_for_reading():
    server = Server("vllm stream")
    colds = [server.ask(1000 + 200 * turn, queued=30 * (turn > 0)) for turn in range(6)][-1]
    assert colds.of_next == pytest.approx(reading(0, 2020), rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_no_counts_make_a_cost_longer_than_the_server_has_run(seed):
    rng, cache, priced = random.Random(seed), PromptCache(), 0
    numbers = [0, -1, 1, 0.5, 1e-300, 100, 5000, 9_999_999, 9e9, 1e300, float("nan"), "9", None]
    for now in range(1, 400):
        keys = ("prompt_tokens", "completion_tokens", "prompt_n", "cache_n", "prompt_ms")
        tap = UsageTap((told := []).append)
        tap.hear(json.dumps({"usage": {key: rng.choice(numbers) for key in keys}}).encode())
        tap.close()
        for usage in told:
            if colds := cache.price(Answer(usage, "one", 1, now // 50, now, 1.0, True)):
                priced += colds.of_next > 0
                assert 0 <= colds.of_next <= 50 and 0 <= colds.paid <= 1
    assert priced


def usage_in(*pieces):
    tap = UsageTap((told := []).append)
    tap.begin(AnswerHead(200, b"", {b"content-type": b"text/event-stream"}, b""))
    for piece in pieces:
        tap.hear(piece)
    tap.close()
    return told[0]


@pytest.mark.parametrize(
    ("counts", "cached", "tells"),
    [
        ({"usage": {"prompt_tokens": 9, "prompt_tokens_details": None}}, 0, False),
        ({"usage": {"prompt_tokens": 9, "prompt_tokens_details": {"cached_tokens": 0}}}, 0, True),
        ({"timings": {"prompt_n": 9, "cache_n": 0}}, 0, True),
        ({"usage": {"prompt_tokens": 9}, "timings": {"prompt_n": 2}}, 7, True),
    ],
)
def test_nothing_cached_is_told_from_nothing_said(counts, cached, tells):
    usage = usage_in(json.dumps(counts).encode())
    assert (usage.cached, usage.tells_cached) == (cached, tells)


def test_reading_lasts_until_the_first_event_unless_the_server_has_timed_it():
    counts = b'data: {"usage": {"prompt_tokens": 9}}\n\n'
    assert usage_in(counts).reading_seconds > 0
    assert usage_in(b": keepalive\n\n" + counts).reading_seconds == 0
    assert usage_in(counts, b'data: {"timings": {"prompt_ms": 250}}').reading_seconds == 0.25
