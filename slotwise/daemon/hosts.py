"""The Host headers under which a port answers.

Any site can point a name of its own at 127.0.0.1, which is called DNS rebinding. To the browser,
that site's pages then have the same origin as our port. Only the Host header gives them away.
"""

import ipaddress
import socket
from collections.abc import Iterable
from urllib.parse import urlsplit

from yarl import URL


class OwnHosts:
    """Every IP address, `localhost` and the names below it, the machine's name, and `names`."""

    def __init__(self, names: Iterable[str | None] = ()) -> None:
        self._names = {name.lower() for name in (socket.gethostname(), *names) if name}

    def __contains__(self, header: str) -> bool:
        try:
            URL(f"//{header}")  # which refuses a port that is not a number
            name = (urlsplit(f"//{header}").hostname or "").removesuffix(".")
        except ValueError:
            return False
        try:
            ipaddress.ip_address(name)
        except ValueError:
            return name in self._names or name.rpartition(".")[2] == "localhost"
        return True
