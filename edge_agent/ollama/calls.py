"""Makes calls to a model for one client."""

from collections.abc import AsyncIterator, Iterable
from contextlib import ExitStack, asynccontextmanager
from typing import Any

from edge_agent.admission.admission import Admission
from edge_agent.admission.directory import unknown_service
from edge_agent.front.spools import Spools
from edge_agent.http.exchange import Exchange
from edge_agent.models.api import ModelApi
from edge_agent.models.names import Model
from edge_agent.ollama.call import Call
from edge_agent.ollama.plan import encoded
from slotwise.config.json_values import object_in
from slotwise.config.params import NO_PARAMS

_LONGEST_ASIDE = 4 << 20


class Calls:
    def __init__(self, admission: Admission, models: ModelApi, spools: Spools) -> None:
        self._admission, self._models, self._spools = admission, models, spools

    def send(self, exchange: Exchange, model: Model) -> None:
        """Raises Refusal."""
        self.check_listed(model)
        self._models.send(exchange, model)

    def check_listed(self, model: Model) -> None:
        """A reload may have removed it during a wait. Raises Refusal."""
        if model.service not in self._admission.directory.listed:
            raise unknown_service(model.word)

    def is_running(self, model: Model) -> bool:
        return self._admission.is_running(model.service, any_edge=True)

    async def load(self, exchange: Exchange, model: Model) -> None:
        """Returns once it runs, and holds it for a moment. Raises Refusal."""
        self.check_listed(model)
        await self._models.loading.loaded(model.service, exchange)

    @asynccontextmanager
    async def made(
        self, exchange: Exchange, model: Model, target: bytes, body: Iterable[bytes] | None
    ) -> AsyncIterator[Call]:
        """A call whose answer has begun. Raises Refusal or SlotwiseError."""
        with Call(exchange, target) as call:
            if body is not None:
                await call.post(body, self._spools)
            self.send(call, model)
            await call.answer()
            yield call

    async def ask_aside(
        self, exchange: Exchange, model: Model, *questions: tuple[bytes, object]
    ) -> list[tuple[int, dict[str, Any]]]:
        """Small questions that count as no request: each a path, and a document or None.

        If the model must be started for them, it is then held for the request that follows.
        Raises Refusal or SlotwiseError.
        """
        model = passive(model)._replace(loads=model.loads and not self.is_running(model))
        with ExitStack() as stack:
            calls = [stack.enter_context(Call(exchange, target)) for target, _ in questions]
            for call, (_, document) in zip(calls, questions, strict=True):
                if document is not None:
                    await call.post([encoded(document)], self._spools)
                self.send(call, model)
            try:
                if model.loads and not calls[0].over:
                    self._models.loading.load(model.service, exchange)
                return [await _answer_to(call) for call in calls]
            except BaseException:
                if model.loads:
                    self._models.loading.make_way(model.service)
                raise


async def _answer_to(call: Call) -> tuple[int, dict[str, Any]]:
    body = b"".join(await call.read(_LONGEST_ASIDE))
    if call.refusal is not None:
        raise call.refusal
    return call.status, object_in(body) or {}


def passive(model: Model) -> Model:
    return model._replace(params=NO_PARAMS, is_plain=True, loads=False, counts=False)
