"""Follows a service's output for one reader of `slotwise logs`."""

import codecs
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from edge_agent.services.drivers.output import Place, Scrollback
from slotwise.scheduling.services import Replica

_new_decoder = partial(codecs.getincrementaldecoder("utf-8"), "replace")


class Tail:
    """Where several replicas have run, each part has a heading, as in tail(1)."""

    def __init__(
        self, replicas: Sequence[Replica], scrollbacks: Mapping[Replica, Scrollback]
    ) -> None:
        """`replicas` may grow while it is read."""
        self._replicas, self._scrollbacks = replicas, scrollbacks
        self._places: defaultdict[Replica, Place] = defaultdict(Place)
        self._decoders: dict[Replica, codecs.IncrementalDecoder] = defaultdict(_new_decoder)
        self._last: Replica | None = None

    def read(self) -> str:
        """What is new."""
        ran, parts = [replica for replica in self._replicas if replica in self._scrollbacks], []
        for replica in ran:
            data, self._places[replica] = self._scrollbacks[replica].since(self._places[replica])
            if data:
                if replica is not self._last and len(ran) > 1:
                    parts.append("\n" * (self._last is not None) + f"==> {replica.label} <==\n")
                parts.append(self._decoders[replica].decode(data))
                self._last = replica
        return "".join(parts)
