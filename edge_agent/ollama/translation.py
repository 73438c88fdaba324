"""Serves one request of Ollama's by calls to a service that speaks OpenAI's API."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from time import monotonic

from edge_agent.front.bodies import WholeBody
from edge_agent.http.exchange import IN_MEMORY, Exchange
from edge_agent.http.messages import AnswerHead
from edge_agent.http.replies import JSON, Reply
from edge_agent.models.names import Model
from edge_agent.ollama import answers, completions, embeddings
from edge_agent.ollama.call import Call
from edge_agent.ollama.calls import Calls
from edge_agent.ollama.descriptions import Facts
from edge_agent.ollama.plan import CHAT, GENERATE, Dialect, Plan, encoded
from edge_agent.ollama.worker import Worker
from slotwise.errors import InputError, SlotwiseError

_LINES = b"Content-Type: application/x-ndjson\r\n"
_TOO_LONG = (b"context_length_exceeded", b"exceed_context_size_error")
_LONGEST_ANSWER = 256 << 20


@dataclass(kw_only=True)
class Translation:
    exchange: Exchange
    path: bytes
    body: WholeBody
    model: Model
    dialect: Dialect
    calls: Calls
    worker: Worker
    facts: Callable[[], Awaitable[Facts]]
    began: float
    _waited: float = field(default=0.0, init=False)

    async def serve(self) -> Plan:
        """Answers the client, or raises Refusal or SlotwiseError before any answer has begun."""
        plan, pieces = await self._translate({})
        _check(plan, await self.facts())
        self._waited = monotonic() - self.began
        if plan.target:
            await self._ask(plan, pieces)
        else:
            if not (plan.unloads or self.calls.is_running(self.model)):
                await self.calls.load(self.exchange, self.model)
            self.exchange.reply(with_nothing_asked(plan, "load"))
        return plan

    @property
    def _is_completion(self) -> bool:
        return self.path in (CHAT, GENERATE)

    async def _translate(self, cut: dict[int, list[int]]) -> tuple[Plan, list[bytes]]:
        job = partial(embeddings.translate, self.path, self.model.word, cut)
        if self._is_completion:
            server = completions.Server(self.model.word, self.dialect, (await self.facts()).fim)
            job = partial(completions.translate, self.path, server)
        return await self.worker.run(job, self.body.plain())

    async def _ask(self, plan: Plan, pieces: list[bytes]) -> None:
        pieces.reverse()
        body = (pieces.pop() for _ in range(len(pieces)))  # while it waits, only a spool has them
        async with self.calls.made(self.exchange, self.model, plan.target, body) as call:
            head = await call.answer()
            self._waited += call.waited
            if call.status == 200:
                await self._pass_on(plan, call, head)
                return
            error = b"".join(await call.read(IN_MEMORY))
        may_cut = plan.truncates and self.dialect is Dialect.LLAMA_CPP
        if may_cut and any(each in error for each in _TOO_LONG) and (cut := await self._cut()):
            plan, pieces = await self._translate(cut)
            await self._ask(plan._replace(truncates=False), pieces)
        else:
            status = call.status if 400 <= call.status <= 504 else 502
            self.exchange.reply(Reply(status, error, JSON + head.lines))

    async def _pass_on(self, plan: Plan, call: Call, head: AnswerHead) -> None:
        timing = answers.Timing(self.began, self._waited)
        if b"event-stream" in head.fields.get(b"content-type", b"") and plan.streams:
            await self._stream(answers.Answer(plan, timing), call, head)
            return
        job = partial(answers.whole if self._is_completion else embeddings.answer, plan, timing)
        _, pieces = await self.worker.run(job, iter(await call.read(_LONGEST_ANSWER)))
        pieces += [b"\n"] * plan.streams
        length = b"Content-Length: %d\r\n" % sum(map(len, pieces))
        self._begin((_LINES if plan.streams else JSON) + length + head.lines, framed=True)
        for piece in pieces[:-1]:
            self.exchange.write(piece)
            self.exchange.flush()
            await asyncio.sleep(0)
        self.exchange.write(pieces[-1])
        self.exchange.end()

    async def _stream(self, answer: answers.Answer, call: Call, head: AnswerHead) -> None:
        exchange = self.exchange
        self._begin(_LINES + head.lines, framed=False)
        try:
            async for piece in call.pieces():
                for line in answer.lines_for(piece):
                    exchange.write(line)
                exchange.flush()
            exchange.write(answer.last_line({}) + b"\n")
        except SlotwiseError as error:
            exchange.write(encoded({"error": str(error)}) + b"\n")
        exchange.end()

    def _begin(self, lines: bytes, *, framed: bool) -> None:
        head = AnswerHead(200, b"OK", {}, lines + self.exchange.cors)
        head.framed = framed
        self.exchange.begin(head, b"")
        self.exchange.flush()

    async def _cut(self) -> dict[int, list[int]]:
        """The first tokens of each input that is too long to embed, as Ollama keeps them."""
        facts = await self.facts()
        is_encoder = facts.can.get("completion") is False  # any other must keep a token free
        if (most := facts.context - (not is_encoder)) <= 0:
            return {}
        job = partial(embeddings.long_inputs, self.path, most)
        long, _ = await self.worker.run(job, self.body.plain())
        special, cut = await self._tokens(""), {}
        for number, text in long.items():
            tokens = await self._tokens(text)
            end = tokens[-1:] if tokens[-1:] == special[-1:] else []
            cut[number] = tokens[: len(tokens) - len(end)][: most - len(end)] + end
        return cut

    async def _tokens(self, text: str) -> list[int]:
        await self.calls.load(self.exchange, self.model)
        asked = {"content": text, "add_special": True}
        ((_, said),) = await self.calls.ask_aside(self.exchange, self.model, (b"/tokenize", asked))
        with answers.reading_an_answer():
            return list(map(int, said["tokens"]))


def with_nothing_asked(plan: Plan, reason: str) -> Reply:
    if plan.path in (CHAT, GENERATE):
        return Reply(200, encoded(answers.line(plan, {}, reason=reason)), JSON)
    return Reply(200, encoded(embeddings.of_nothing(plan)), JSON)


def _check(plan: Plan, facts: Facts) -> None:
    """What the model is known not to do is refused before it is loaded. Raises InputError."""
    name = f'"{plan.model}"'
    for need in (each for each in plan.needs if facts.can.get(each) is False):
        words = {"completion": plan.path.decode().removeprefix("/api/"), "embedding": "embeddings"}
        raise InputError(f"{name} does not support {words.get(need, need)}")
    if plan.num_ctx > facts.context > 0:
        raise InputError(
            f"num_ctx is {plan.num_ctx}, but {name} is served with {facts.context} tokens of "
            "context; ask for no more, or leave num_ctx out"
        )
