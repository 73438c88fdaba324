"""One reader's way through a service's output."""

import codecs
from collections import defaultdict
from collections.abc import Mapping, Sequence

from edge_agent.services.drivers.output import Place, Scrollback
from slotwise.scheduling.services import Service


class Tail:
    """Where several copies have run, each part has a heading, as in tail(1)."""

    def __init__(
        self, copies: Sequence[Service], scrollbacks: Mapping[Service, Scrollback]
    ) -> None:
        """`copies` may grow while it is read."""
        self._copies, self._scrollbacks = copies, scrollbacks
        self._places: defaultdict[Service, Place] = defaultdict(Place)
        self._decoders: defaultdict[Service, codecs.IncrementalDecoder] = defaultdict(_decoder)
        self._last: Service | None = None

    def read(self) -> str:
        """What is new."""
        ran, parts = [copy for copy in self._copies if copy in self._scrollbacks], []
        for copy in ran:
            data, self._places[copy] = self._scrollbacks[copy].since(self._places[copy])
            if data:
                if copy is not self._last and len(ran) > 1:
                    parts.append("\n" * (self._last is not None) + f"==> {copy.label} <==\n")
                parts.append(self._decoders[copy].decode(data))
                self._last = copy
        return "".join(parts)


def _decoder() -> codecs.IncrementalDecoder:
    return codecs.getincrementaldecoder("utf-8")("replace")
