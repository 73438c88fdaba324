"""How the moving of one request's bytes can end."""

from enum import Enum, auto


class Ending(Enum):
    WHOLE = auto()
    CLOSED = auto()
    """The answer ended at the close, so it is whole only if the server is still there."""
    LEFT = auto()
    """The client did, with some of the answer still to come."""
    UNREACHED = auto()
    """No service has seen any of it, and all of it can be sent again."""
    BROKEN = auto()
    SHORTAGE = auto()
    """The agent itself lacked what a connection takes."""


WHOLE = Ending.WHOLE  # a look-up on an Enum class is slow enough to show
