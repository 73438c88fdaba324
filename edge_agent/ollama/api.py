"""Ollama's routes. Any other request that names no service goes on to the model API."""

from contextlib import suppress
from functools import partial
from itertools import chain
from time import monotonic

from edge_agent.admission.admission import Admission
from edge_agent.admission.keys import wrong_key
from edge_agent.front.bodies import Reading, WholeBody
from edge_agent.front.front import Front
from edge_agent.front.routing import model_in_query
from edge_agent.http.answering import Answer
from edge_agent.http.exchange import Exchange
from edge_agent.http.replies import HttpError, Reply, json_reply
from edge_agent.models.api import NO_AUTOLOAD, ModelApi
from edge_agent.models.metadata import MetadataCache
from edge_agent.models.names import Model, Names
from edge_agent.ollama import completions
from edge_agent.ollama.answers import message_of
from edge_agent.ollama.call import Client
from edge_agent.ollama.calls import Calls, passive
from edge_agent.ollama.descriptions import LATEST, Descriptions, Facts
from edge_agent.ollama.dialects import Dialects
from edge_agent.ollama.plan import CHAT, EMBED, EMBEDDINGS, GENERATE, Dialect, Plan, encoded
from edge_agent.ollama.translation import Translation, with_nothing_asked
from edge_agent.ollama.worker import Worker
from edge_agent.status.edge import EdgeStatus
from slotwise.config.json_values import object_in
from slotwise.errors import InputError, SlotwiseError
from slotwise.refusals import Refusal

VERSION = "0.24.0"
"""Of the Ollama whose answers ours are compared with. Clients choose their features by it."""

_VERSION, _TAGS, _PS, _SHOW = b"/api/version", b"/api/tags", b"/api/ps", b"/api/show"
_BLOBS = b"/api/blobs/"
_READ = (_VERSION, _TAGS, _PS)
_CHANGES = (b"/api/pull", b"/api/push", b"/api/create", b"/api/copy", b"/api/delete")
_PATHS = frozenset((*_READ, *_CHANGES, _SHOW, CHAT, GENERATE, EMBED, EMBEDDINGS))
_SMALL = 16 * 1024  # a request to show or to unload is no larger
_NO_CHANGES = (
    "this is Slotwise, which does not download, make or delete models. It serves those in its "
    "edge file and its folders, which may be Ollama's store; `ollama list` shows them"
)


class OllamaApi:
    def __init__(
        self,
        admission: Admission,
        front: Front,
        models: ModelApi,
        metadata: MetadataCache,
        edge: EdgeStatus,
    ) -> None:
        self._admission, self._front, self._models = admission, front, models
        self._metadata_cache, self._worker = metadata, Worker()
        self._calls = Calls(admission, models, front.spools)
        self._dialects = Dialects(admission, models.catalogue, self._calls)
        self._descriptions = Descriptions(models.catalogue, edge)

    async def close(self) -> None:
        await self._worker.close()

    def route(self, exchange: Exchange) -> None:
        """Raises Refusal."""
        head = exchange.head
        if not (head.target.startswith(b"/api/") and _is_ours(head.target) and not head.upgrade):
            self._models.route(exchange)
            return
        exchange.reword, path = _reworded, head.target.partition(b"?")[0]
        if exchange.lacks_key:
            raise wrong_key()
        self._models.check_page(head)
        if path.startswith(_BLOBS):
            raise _no_changes()
        if path in _READ and head.method in (b"GET", b"HEAD"):
            self._start(exchange, self._list(exchange, path))
        elif path in _READ:
            raise HttpError(405, "method_not_allowed", "this route takes a GET")
        elif exchange.body is None:
            raise HttpError(400, "model_missing", "this route takes a POST of JSON, with a model")
        else:
            then = partial(self._front.handle, partial(self._find_model, path), exchange)
            Reading(exchange, self._front.spools, self._models.chores, then)

    def _start(self, exchange: Exchange, answer: Answer) -> None:
        exchange.handler = Client(self._models.answering.start(exchange, answer))

    async def _list(self, exchange: Exchange, path: bytes) -> Reply:
        if path == _VERSION:
            return json_reply({"version": VERSION})
        await self._metadata_cache.files_read()
        await self._metadata_cache.refresh()
        listing = self._descriptions.tags if path == _TAGS else self._descriptions.loaded
        return await listing(self._models.names(exchange))

    def _find_model(self, path: bytes, exchange: Exchange) -> None:
        body = exchange.held
        assert isinstance(body, WholeBody)
        asked = body.finder.model() or _model_in(_if_small(body))
        if (word := _word_for(asked, self._models.names(exchange))) is not None:
            self._start(exchange, self._answer(exchange, path, body, word))
        elif path in _CHANGES:
            raise _no_changes()
        elif asked:
            raise Refusal("model_not_found", f"model {asked[:200]!r} not found")
        else:
            raise HttpError(400, "model_missing", "model is required, in a body that is JSON")

    async def _answer(
        self, exchange: Exchange, path: bytes, body: WholeBody, word: str
    ) -> Reply | None:
        began, members = monotonic(), self._models.names(exchange).known(word)
        for each in members:
            self._front.check_protocol(each.service)
        if len(members) == 1 and await self._takes_it_now(exchange, members[0]):
            self._calls.send(exchange, passive(members[0]) if path == _SHOW else members[0])
            return None
        if path in _CHANGES:
            raise _no_changes()
        if path == _SHOW:
            await self._facts(members[0])
            return self._descriptions.show([each.service for each in members])
        if (plan := _only_unloads(path, body)) is not None:
            for service in dict.fromkeys(each.service for each in members):
                await self._models.loading.unload(service, exchange.key.name)
            return with_nothing_asked(plan, "unload")
        await self._serve(exchange, path, body, self._models.choose(exchange, word), began)
        return None

    async def _takes_it_now(self, exchange: Exchange, model: Model) -> bool:
        """Whether it runs, and gets requests as they come."""
        is_running = self._calls.is_running(model)
        return is_running and await self._dialects.with_no_start(exchange, model) is Dialect.OTHER

    async def _serve(
        self, exchange: Exchange, path: bytes, body: WholeBody, model: Model, began: float
    ) -> None:
        if NO_AUTOLOAD.search(exchange.head.target):
            if not self._calls.is_running(model):
                raise HttpError(400, "model_not_loaded", f"{model.word}: the model is not loaded")
            model = model._replace(loads=False)
        dialect = await self._dialects.of(exchange, model)
        if dialect is Dialect.OTHER:
            self._calls.send(exchange, model)
            return
        translation = Translation(
            exchange=exchange,
            path=path,
            body=body,
            model=model,
            dialect=dialect,
            calls=self._calls,
            worker=self._worker,
            facts=partial(self._facts, model),
            began=began,
        )
        try:
            plan = await translation.serve()
        except InputError as error:
            raise HttpError(400, "bad_request", str(error)) from None
        except SlotwiseError as error:
            raise HttpError(502, "crashed", f"{model.word}: {error}") from None
        if plan.unloads:
            with suppress(Refusal):  # it is pinned, or others are using it
                await self._models.loading.unload(model.service, exchange.key.name)

    async def _facts(self, model: Model) -> Facts:
        await self._metadata_cache.files_read()
        await self._metadata_cache.refresh(model.service)
        self._calls.check_listed(model)
        return self._descriptions.facts([model.service])


def _is_ours(target: bytes) -> bool:
    """With a `model` in its query, a request is passed on like any other."""
    path = target.partition(b"?")[0]
    return (path in _PATHS or path.startswith(_BLOBS)) and model_in_query(target) is None


def _model_in(data: bytes) -> str:
    """Under an older key, or one in another case."""
    given = {key.lower(): value for key, value in (object_in(data) or {}).items()}
    return found if isinstance(found := given.get("model") or given.get("name"), str) else ""


def _word_for(asked: str, names: Names) -> str | None:
    """Ollama's names have `library/` and `:latest` by default, and their case does not matter."""

    def bare(word: str) -> str:
        return word.lower().removeprefix("library/").removesuffix(LATEST)

    exact, wanted = (asked, asked.removesuffix(LATEST)), bare(asked)
    alike = (word for word in chain(names.directory.models, names.choices) if bare(word) == wanted)
    return next(filter(names.behind, chain(exact, alike)), None)


def _if_small(body: WholeBody) -> bytes:
    return b"".join(body.plain()) if body.plain_size <= _SMALL else b""


def _only_unloads(path: bytes, body: WholeBody) -> Plan | None:
    if path in (CHAT, GENERATE) and b"keep_alive" in (data := _if_small(body)):
        with suppress(InputError):
            plan, _ = completions.translate(path, completions.Server(), data)
            return plan if plan.unloads and not plan.target else None
    return None


def _no_changes() -> HttpError:
    return HttpError(405, "method_not_allowed", _NO_CHANGES)


def _reworded(reply: Reply) -> Reply:
    return reply._replace(body=encoded({"error": message_of(reply.body)}))
