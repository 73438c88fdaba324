"""How long a server takes to read a prompt, by the parts of prompts that it has been seen to read.

Each token attends to all those before it, so one that lies further in takes longer. The seconds for
a token are fitted as a straight line in its position.
"""

FEWEST_TOKENS = 64  # fewer take little more than a request's own overhead
_FASTEST = 1e-6  # seconds for a token; no server is quicker, so such a count is false
_KEPT = 0.9  # of the earlier readings' weight, at each new one
_LEAST_SPREAD = 0.05  # of the mean position; readings that lie closer say little of the slope


class ReadingSpeed:
    def __init__(self) -> None:
        self._weight = 0.0
        self._position = self._pace = 0.0  # means; a pace is in seconds for a token
        self._variance = self._covariance = 0.0

    @property
    def is_known(self) -> bool:
        return self._weight > 0

    def add(self, begin: int, end: int, seconds: float) -> None:
        """It has read the tokens between these positions in so long."""
        tokens = end - begin
        if tokens < FEWEST_TOKENS or seconds < tokens * _FASTEST:
            return
        # An error in the timing is spread over the tokens, so a long reading counts far more.
        self._weight = _KEPT * self._weight + tokens**2
        share = tokens**2 / self._weight
        further, slower = (begin + end) / 2 - self._position, seconds / tokens - self._pace
        self._position += share * further
        self._pace += share * slower
        self._variance = (1 - share) * (self._variance + share * further * further)
        self._covariance = (1 - share) * (self._covariance + share * further * slower)

    def seconds(self, begin: int, end: int) -> float:
        """To read the tokens between these positions. It is 0 until the speed is known."""
        if end <= begin or not self.is_known:
            return 0.0
        slope = self._covariance / (self._variance + (_LEAST_SPREAD * self._position) ** 2)
        slope = min(max(slope, 0.0), self._pace / self._position)  # so no pace is negative
        return (end - begin) * (self._pace + slope * ((begin + end) / 2 - self._position))
