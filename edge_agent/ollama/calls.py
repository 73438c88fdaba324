"""Makes calls to a model for one client."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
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

    async def aside(
        self, exchange: Exchange, model: Model, target: bytes, document: object = None
    ) -> tuple[int, dict[str, Any]]:
        """A small question, which starts nothing and counts as no request."""
        body = None if document is None else [encoded(document)]
        async with self.made(exchange, passive(model), target, body) as call:
            return call.status, object_in(b"".join(await call.read(_LONGEST_ASIDE))) or {}


def passive(model: Model) -> Model:
    return model._replace(params=NO_PARAMS, is_plain=True, loads=False, is_passive=True)
