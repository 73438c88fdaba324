"""One reader's way through a service's output."""

import codecs
from collections import defaultdict
from collections.abc import Mapping, Sequence

from edge_agent.services.drivers.output import Place, Scrollback
from slotwise.scheduling.services import Replica


class Tail:
    """Where several copies have run, each part has a heading, as in tail(1)."""

    def __init__(
        self, copies: Sequence[Replica], scrollbacks: Mapping[Replica, Scrollback]
    ) -> None:
        """`copies` may grow while it is read."""
        self._copies, self._scrollbacks = copies, scrollbacks
        self._places: defaultdict[Replica, Place] = defaultdict(Place)
        self._decoders: defaultdict[Replica, codecs.IncrementalDecoder] = defaultdict(_decoder)
        self._last: Replica | None = None

    def read(self) -> str:
        """What is new."""
        ran, parts = [replica for replica in self._copies if replica in self._scrollbacks], []
        for replica in ran:
            data, self._places[replica] = self._scrollbacks[replica].since(self._places[replica])
            if data:
                if replica is not self._last and len(ran) > 1:
                    parts.append("\n" * (self._last is not None) + f"==> {replica.label} <==\n")
                parts.append(self._decoders[replica].decode(data))
                self._last = replica
        return "".join(parts)


def _decoder() -> codecs.IncrementalDecoder:
    return codecs.getincrementaldecoder("utf-8")("replace")
