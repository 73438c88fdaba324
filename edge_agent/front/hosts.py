"""The Host headers under which an agent's loopback ports answer, while they need no key."""

from urllib.parse import urlsplit

from edge_agent.admission.directory import Directory
from edge_agent.http.replies import HttpError
from slotwise.config.edge import EdgeConfig
from slotwise.daemon.hosts import OwnHosts

_MOST_REMEMBERED = 256


def edge_names(config: EdgeConfig) -> list[str | None]:
    """The names that its file gives to the edge itself."""
    return [config.name, config.admin.host, urlsplit(config.url or "").hostname]


class EdgeHosts(OwnHosts):
    """The edge's own names, and those in `cors`, `peers` and the services' `hosts`."""

    def __init__(self, config: EdgeConfig, directory: Directory) -> None:
        self.directory = directory
        of_services = map(bytes.decode, directory.hosts)
        urls = (*config.peers, *(config.cors or ()), *(f"//{host}" for host in of_services))
        super().__init__([*edge_names(config), *map(_name_in, urls)])
        self._lets_any_page_in = "*" in (config.cors or ())
        self.passed: set[bytes] = {b""}
        """Headers that `check` has passed, to spare most requests the work. No browser omits it."""

    def __contains__(self, header: str) -> bool:
        return self._lets_any_page_in or super().__contains__(header)

    def check(self, header: bytes) -> None:
        """Raises HttpError."""
        if (host := header.decode("latin-1").strip()) not in self:
            ways = "use its address or `localhost`, add it to the edge's `cors`, or set API keys"
            raise HttpError(
                403, "foreign_host", f"{host[:100]!r} is not a name of this edge; {ways}"
            )
        if len(self.passed) < _MOST_REMEMBERED:
            self.passed.add(header)


def _name_in(url: str) -> str | None:
    try:
        return urlsplit(url).hostname
    except ValueError:
        return None
