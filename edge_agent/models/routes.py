"""The agent's own routes on the request port, as llama.cpp's router and llama-swap have them."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from urllib.parse import unquote

from edge_agent.front.browsers import opens_a_page
from edge_agent.front.front import Front
from edge_agent.http.answering import Answering
from edge_agent.http.exchange import Exchange
from edge_agent.http.messages import RequestHead
from edge_agent.http.replies import HttpError, Reply, json_reply
from edge_agent.models.catalogue import Catalogue, Status
from edge_agent.models.loading import Loading
from edge_agent.models.metadata import MetadataCache
from edge_agent.models.names import Names
from slotwise.clients.keys import KeySpec

LOAD, UNLOAD = (b"/models/load", b"/v1/models/load"), (b"/models/unload", b"/v1/models/unload")
LISTS, UNLOAD_ALL = (b"/models", b"/v1/models"), b"/api/models/unload"
_SUCCESS = json_reply({"success": True})


class Routes:
    def __init__(
        self,
        front: Front,
        catalogue: Catalogue,
        metadata: MetadataCache,
        loading: Loading,
        answering: Answering,
    ) -> None:
        self._catalogue, self._metadata_cache = catalogue, metadata
        self._front, self._loading, self._answering = front, loading, answering

    def by_path(self, exchange: Exchange, names: Names) -> bool:
        """Whether it was one of ours, with all that it needs in its path. Raises Refusal."""
        path = exchange.head.target.partition(b"?")[0]
        if path.rstrip(b"/") == UNLOAD_ALL:
            check_post(exchange.head)
            self._answering.start(exchange, self._unload_all(exchange.key, names))
        elif path.startswith(UNLOAD_ALL + b"/"):
            services = self._services(names, unquote(path[len(UNLOAD_ALL) + 1 :]))
            self._unload(exchange, services, Reply(200, b"OK", b"Content-Type: text/plain\r\n"))
        elif exchange.head.method in (b"GET", b"HEAD"):
            return self._read(exchange, path, names)
        elif path in LISTS:  # llama.cpp's router would download or delete one
            raise HttpError(
                405, "method_not_allowed", "models are added and removed in the edge file"
            )
        else:
            return False
        return True

    def _read(self, exchange: Exchange, path: bytes, names: Names) -> bool:
        catalogue, (before, mark, word) = self._catalogue, path.partition(b"/models/")
        if path == b"/":  # a monitor may ask for it on a box of web apps, so no service is asked
            head = exchange.head
            listing = catalogue.page(names, head) if opens_a_page(head) else catalogue.models(names)
            self._answering.start(exchange, listing)
        elif path == b"/props":  # clients offer an unloaded model only if it says so
            exchange.reply(json_reply({"role": "router", "models_autoload": True}))
        elif path == b"/running":
            self._answering.start(exchange, catalogue.running(names))
        elif path.rstrip(b"/") in LISTS:
            self._with_metadata(exchange, lambda: catalogue.models(names))
        elif mark and before in (b"", b"/v1"):
            self._with_metadata(exchange, lambda: catalogue.model(names, unquote(word)))
        else:
            return False
        return True

    def _with_metadata(self, exchange: Exchange, reply: Callable[[], Awaitable[Reply]]) -> None:
        async def soon() -> Reply:
            await self._metadata_cache.refresh()
            return await reply()

        self._answering.start(exchange, soon())

    def load(self, exchange: Exchange, service: str) -> None:
        """Raises Refusal."""
        self._front.check_protocol(service)
        if self._catalogue.status(service) is not Status.LOADED:
            self._loading.load(service, exchange)
        exchange.reply(_SUCCESS)

    def unload(self, exchange: Exchange, names: Names, word: str) -> None:
        """Raises Refusal."""
        self._unload(exchange, self._services(names, word), _SUCCESS)

    def _services(self, names: Names, word: str) -> list[str]:
        services = list(dict.fromkeys(each.service for each in names.known(word)))
        for each in services:
            self._front.check_protocol(each)
        return services

    async def _unload_all(self, key: KeySpec, names: Names) -> Reply:
        if key.services is None:
            await self._loading.unload(None, key.name)
        for service in () if key.services is None else names.directory.listed:
            with suppress(HttpError):  # it has to stay
                await self._loading.unload(service, key.name)
        return json_reply({"msg": "ok"})

    def _unload(self, exchange: Exchange, services: Sequence[str], done: Reply) -> None:
        check_post(exchange.head)

        async def unloaded() -> Reply:
            for service in services:
                await self._loading.unload(service, exchange.key.name)
            return done

        self._answering.start(exchange, unloaded())


def check_post(head: RequestHead) -> None:
    if head.method != b"POST":
        raise HttpError(405, "method_not_allowed", "a load or an unload must be a POST")
