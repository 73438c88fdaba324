"""Has the edge only one client? It sends nothing until it is answered, so no delay can pay."""

_ARRIVALS = 16  # in a row, each finding the edge empty
_FOR_LONG = 100  # among peers, a quiet edge has a short streak now and then


class LoneClient:
    def __init__(self) -> None:
        self._arrivals = _ARRIVALS
        self.is_alone = True

    def arrived(self, alone: bool) -> None:
        self._arrivals = self._arrivals + 1 if alone else 0
        self.is_alone = self._arrivals >= _ARRIVALS

    @property
    def has_long_been_alone(self) -> bool:
        return self._arrivals >= _FOR_LONG
