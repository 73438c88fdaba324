"""A request whose path and Host name no service: it is for a `model`, or for the agent itself."""

import re
from functools import partial
from urllib.parse import quote

from edge_agent.admin.orders import GroupOrders
from edge_agent.admission.admission import Admission
from edge_agent.admission.directory import unknown_service
from edge_agent.admission.keys import wrong_key
from edge_agent.front import encodings
from edge_agent.front.bodies import Chores, Reading, WholeBody, Work
from edge_agent.front.browsers import PASSIVE
from edge_agent.front.dispatch import client_of
from edge_agent.front.front import Front
from edge_agent.front.origins import may_be_a_page
from edge_agent.front.routing import Route, model_in_query, not_loaded
from edge_agent.http.answering import Answering
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import SAFE_METHODS, RequestHead
from edge_agent.http.replies import HttpError, error_reply, json_reply
from edge_agent.models.catalogue import Catalogue
from edge_agent.models.editor import Editor, NotAnObjectError
from edge_agent.models.feed import feed
from edge_agent.models.heartbeat import Heartbeat
from edge_agent.models.loading import Loading
from edge_agent.models.long_inputs import POOLED, LongInputs
from edge_agent.models.metadata import MetadataCache
from edge_agent.models.names import Model, Names
from edge_agent.models.routes import LISTS, LOAD, UNLOAD, UNLOAD_ALL, Routes, check_post
from edge_agent.models.taps import STREAMED
from edge_agent.runtime.runtime import Runtime
from edge_agent.status.edge import EdgeStatus
from slotwise.config.params import Params
from slotwise.refusals import Refusal

NO_AUTOLOAD = re.compile(rb"[?&]autoload=(?:false|0)(?:&|$)", re.IGNORECASE)


class ModelApi:
    def __init__(
        self,
        runtime: Runtime,
        admission: Admission,
        front: Front,
        metadata: MetadataCache,
        orders: GroupOrders,
        status: EdgeStatus,
    ) -> None:
        self._admission, self._front, self.chores = admission, front, Chores()
        self.loading, self.answering = Loading(runtime, admission, orders, metadata), Answering()
        self.catalogue = Catalogue(status, admission, metadata, self.loading)
        self._routes = Routes(front, self.catalogue, metadata, self.loading, self.answering)
        self._known: dict[frozenset[str] | None, Names] = {}

    def names(self, exchange: Exchange) -> Names:
        """Those that its key may use. They follow reloads, and what peers list."""
        directory = self._admission.directory_for(key := exchange.key)
        if (names := self._known.get(key.services)) is None or names.directory is not directory:
            names = self._known[key.services] = Names(directory, self._admission.config.choices)
        return names

    # Which model it is for.

    def route(self, exchange: Exchange) -> None:
        front, head = self._front, exchange.head
        word, path = model_in_query(head.target), head.target.partition(b"?")[0]
        is_read = head.method in (b"GET", b"HEAD")
        if word is None and is_read and path in (b"/health", b"/v1/health"):
            exchange.reply(json_reply({"status": "ok"}))
            return
        if exchange.lacks_key:
            raise wrong_key()
        if (word is None and is_read) or path in LISTS or path.startswith(UNLOAD_ALL):
            if path != b"/":  # which another site may show in a frame
                self.check_page(head)
            if path == b"/models/sse" and head.method == b"GET":
                names = partial(self.names, exchange)
                self.answering.start(
                    exchange, feed(exchange, names, self.catalogue, self._admission)
                )
                return
            if self._routes.by_path(exchange, self.names(exchange)):
                return
        if exchange.body and head.method not in SAFE_METHODS and self._needs_body(exchange, word):
            then = partial(front.handle, self._find_model, exchange)
            Reading(exchange, front.spools, self.chores, then)
        else:
            self._find_model(exchange)

    def check_page(self, head: RequestHead) -> None:
        if may_be_a_page(head):
            self._front.cors.check(head)

    def _needs_body(self, exchange: Exchange, in_query: str | None) -> bool:
        """Under /v1/ the body's model comes first. Elsewhere it is read only to be changed."""
        head = exchange.head
        if head.upgrade or not in_query or (model := self.names(exchange).model(in_query)) is None:
            return not head.upgrade
        if not model.is_plain or model.service in self._admission.directory.renamed:
            return True
        return head.target.startswith(b"/v1/") and (head.length or 0) <= self._front.spools.each

    def _find_model(self, exchange: Exchange) -> None:
        head, names = exchange.head, self.names(exchange)
        body = exchange.held if isinstance(exchange.held, WholeBody) else None
        word, is_api = model_in_query(head.target), head.target.startswith(b"/v1/")
        if body is not None and (is_api or not names.behind(word or "")):
            word = body.finder.model() or word
        if (path := head.target.partition(b"?")[0]) in LOAD or path in UNLOAD:
            self._load_or_unload(exchange, word, is_load=path in LOAD)
        elif word:
            self.send(exchange, self.choose(exchange, word))
        elif body is not None and body.encoding not in ("", "identity", *encodings.KNOWN):
            problem = f"{body.encoding[:40]!r} cannot be unpacked"
            ways = "use gzip, deflate or zstd, or give the `model` in the query"
            raise HttpError(415, "unknown_encoding", f"{problem}; {ways}")
        elif is_api and (default := self._default_for(exchange)) is not None:
            model = self._announced(exchange, default)
            named = model.params.then(Params.model_construct(set={"model": model.heard_as}))
            # One with no body asks after earlier work, such as a job, which a start could evict.
            model = model._replace(params=named, is_plain=False, loads=body is not None)
            self.send(exchange, model)
        else:
            raise _no_model(head) if word is None else unknown_service(word)

    def _default_for(self, exchange: Exchange) -> str | None:
        default = self._admission.config.default_model
        may_use = exchange.key.services is None or self.names(exchange).behind(default or "")
        return default if may_use else None

    def _load_or_unload(self, exchange: Exchange, word: str | None, *, is_load: bool) -> None:
        self.check_page(exchange.head)
        check_post(exchange.head)
        if word is None:
            raise HttpError(400, "model_missing", "the body must be JSON with a `model`")
        if is_load:
            self._routes.load(exchange, self._pick(exchange, word).service)
        else:
            self._routes.unload(exchange, self.names(exchange), word)

    def choose(self, exchange: Exchange, word: str) -> Model:
        """Raises Refusal."""
        return self.names(exchange).model(word) or self._announced(exchange, word)

    def _announced(self, exchange: Exchange, word: str) -> Model:
        model = self._pick(exchange, word)
        exchange.own_lines += b"X-Served-Model: %b\r\n" % quote(model.word, " +/:=@").encode()
        return model._replace(heard_as=model.heard_as or model.word)

    def _pick(self, exchange: Exchange, word: str) -> Model:
        models = self.names(exchange).known(word)
        if len(models) > 1 and (not exchange.body or NO_AUTOLOAD.search(exchange.head.target)):
            models = [each for each in models if self._takes_requests(each.service)] or models[:1]
        if len(models) == 1:
            return models[0]
        services = [each.service for each in models]
        return models[services.index(self._admission.pick(word, services, client_of(exchange)))]

    def _takes_requests(self, service: str) -> bool:
        """A model that drains is still loaded, but a new request would have to load it again."""
        return self._admission.is_running(service, any_edge=True)

    # On its way there.

    def send(self, exchange: Exchange, model: Model) -> None:
        """Raises Refusal."""
        if model.is_plain or not isinstance(body := exchange.held, WholeBody):
            self._enter(exchange, model)
            return
        editor = Editor(body.plain(), model.params)
        then = partial(self._front.handle, partial(self._edited, editor, model), exchange)
        self.chores.do(_editing(body, editor, is_kept=bool(model.params)), exchange, then)

    def _edited(self, editor: Editor, model: Model, exchange: Exchange) -> None:
        if model.service not in self._admission.directory.listed:
            raise unknown_service(model.word)
        path = exchange.head.target.partition(b"?")[0]
        if model.heartbeat and editor.streams and path.endswith(STREAMED):
            exchange = Heartbeat(exchange, model.heartbeat)
        try:
            self._enter(exchange, model)
        except Refusal as refusal:
            exchange.reply(error_reply(refusal))

    def _enter(self, exchange: Exchange, model: Model) -> None:
        route = Route(model.service, target := exchange.head.target)
        route.by_model, route.model, route.counts = target, model.heard_as, model.counts
        if not model.loads or (b"?" in target and NO_AUTOLOAD.search(target)):
            if not self._takes_requests(model.service):
                advice = "; to ask another, give `?model=NAME`" * (not model.loads)
                exchange.reply(not_loaded(model.word, target, advice))
                return
            route.needs_it_loaded = True
            if not (exchange.body and model.counts):  # any other holds its model, and counts
                route.intent = PASSIVE
        if isinstance(exchange.held, WholeBody):
            exchange.held.spool.charge_to(model.service)
            if target.partition(b"?")[0].endswith(POOLED):
                self._front.handle(partial(self._admit, route), LongInputs(exchange))
                return
        self._admit(route, exchange)

    def _admit(self, route: Route, exchange: Exchange) -> None:
        self._front.enter(exchange, route)
        if route.intent is not PASSIVE:
            self.loading.make_way(route.service)


def _editing(body: WholeBody, editor: Editor, *, is_kept: bool) -> Work:
    try:
        yield from body.rewrite(editor.edited()) if is_kept else (None for _ in editor.edited())
    except NotAnObjectError:
        editor.streams = False


def _no_model(head: RequestHead) -> HttpError:
    if head.target.startswith(b"/v1/") and head.method not in (b"GET", b"HEAD"):
        message = "the body must be JSON or a multipart form with a `model`"
        return HttpError(400, "model_missing", message)
    ways = "use /upstream/NAME/..., a service's host name, or a `model` in the query or the body"
    return HttpError(404, "not_found", f"the request names no service; {ways}")
