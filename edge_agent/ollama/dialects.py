"""Finds out which API each service speaks: from its command, or else by asking it."""

from contextlib import suppress

from edge_agent.admission.admission import Admission
from edge_agent.http.exchange import Exchange
from edge_agent.models.catalogue import Catalogue
from edge_agent.models.metadata import OF_ITS_FILE
from edge_agent.models.names import Model
from edge_agent.ollama.calls import Calls
from edge_agent.ollama.plan import Dialect
from slotwise.config.known_servers import programs_of
from slotwise.config.listings import Listed
from slotwise.config.llama_server import settings_of
from slotwise.config.service import ServiceConfig
from slotwise.errors import SlotwiseError
from slotwise.refusals import Refusal

_CLEAR = (200, 404, 405)  # any other status, such as a 401, says nothing of a server's routes


class Dialects:
    def __init__(self, admission: Admission, catalogue: Catalogue, calls: Calls) -> None:
        self._admission, self._catalogue, self._calls = admission, catalogue, calls
        self._found: dict[str, tuple[Listed, Dialect]] = {}  # each holds until a reload

    async def with_no_start(self, exchange: Exchange, model: Model) -> Dialect | None:
        """None if only a start would tell. Raises Refusal."""
        self._calls.check_listed(model)
        listed = self._admission.directory.listed[name := model.service]
        if name in self._found and self._found[name][0] is listed:
            return self._found[name][1]
        if (dialect := self._by_command(name, listed)) is not None:
            self._found[name] = listed, dialect
        elif self._calls.is_running(model):
            with suppress(Refusal):  # it has just stopped
                return await self._learn(exchange, model)
        return dialect

    async def of(self, exchange: Exchange, model: Model) -> Dialect:
        """For a request that will start the service anyway. Raises Refusal."""
        if (dialect := await self.with_no_start(exchange, model)) is not None:
            return dialect
        try:
            return await self._learn(exchange, model)
        except Refusal:
            own = self._admission.config.services.get(model.service)
            if own is None or own.origin is None:
                raise
            return Dialect.OPENAI  # which its origin most likely speaks

    async def _learn(self, exchange: Exchange, model: Model) -> Dialect:
        listed = self._admission.directory.listed.get(model.service)
        dialect, is_sure = await self._by_asking(exchange, model)
        if listed is not None and is_sure:
            self._found[model.service] = listed, dialect
        return dialect

    def _by_command(self, name: str, listed: Listed) -> Dialect | None:
        if isinstance(listed, ServiceConfig):
            if settings_of(listed):
                return Dialect.LLAMA_CPP
            if listed.emulate is not None or "ollama" in programs_of(listed):
                return Dialect.OTHER
        return Dialect.LLAMA_CPP if OF_ITS_FILE in self._catalogue.metadata(name) else None

    async def _by_asking(self, exchange: Exchange, model: Model) -> tuple[Dialect, bool]:
        """Also returns whether that is sure."""
        questions = (b"/api/version", None), (b"/v1/models", None)
        try:
            (first, version), (second, models) = await self._calls.ask_aside(
                exchange, model, *questions
            )
        except SlotwiseError:
            return Dialect.OTHER, False
        if first == 200 and "version" in version:
            return Dialect.OTHER, True
        if second != 200 or not isinstance(entries := models.get("data"), list):
            return Dialect.OTHER, first in _CLEAR and second in _CLEAR
        owners = [each.get("owned_by") for each in entries if isinstance(each, dict)]
        return Dialect.LLAMA_CPP if "llamacpp" in owners else Dialect.OPENAI, first < 500
