"""Whether anyone is using a long-lived connection: a tunnel, or a page's event feed."""

import re
from time import monotonic

from edge_agent.http.websocket import GOING_AWAY, Frames, Messages
from edge_agent.transport.conversation import Conversation

_HEARTBEAT_BYTES = 64
_HEARTBEAT_GAP = 5.0
_HEARTBEAT_REPEATS = 3
# It is a mere mark, or an event stream's comment, or it says what it is.
_HEARTBEAT = re.compile(
    rb'(?is)\A\s*(?:.?\s*\Z|:)|(?:\A|[":\0]\s*)(?:ping|pong|heart-?beat|keep-?alive)\b(?! [a-z])'
)


class _Speaker:
    """One direction's messages. A heartbeat may be lost, so one in doubt counts as a message."""

    def __init__(self, websocket: bool) -> None:
        self.frames, self._messages = Frames(), Messages() if websocket else None
        self._heard_at = monotonic()
        self._last, self.repeats = b"", 0
        self.beat: bytes | None = None
        """Its last message, if that had the look of a heartbeat, however soon it came."""

    def speaks(self, piece: bytes) -> bool | None:
        """False for a heartbeat, and None for a piece with no message in it, such as a ping."""
        if not (said := [piece] if self._messages is None else self.frames.feed(piece)):
            return None
        now = monotonic()
        gap, self._heard_at = now - self._heard_at, now
        text = self._read(said[0]) if len(said) == 1 else None
        if text is None and self._messages is not None:
            self._messages.skip()
        self.beat = text if text is not None and _HEARTBEAT.search(text) else None
        if text is None or gap < _HEARTBEAT_GAP:
            self.repeats = 0
            return True
        self._last, self.repeats = text, self.repeats + 1 if text == self._last else 1
        return self.repeats < _HEARTBEAT_REPEATS and self.beat is None

    def _read(self, said: bytes) -> bytes | None:
        if self._messages is None:
            return said if len(said) <= _HEARTBEAT_BYTES else None
        return self._messages.read(said, _HEARTBEAT_BYTES) if said else None


class Activity:
    """Tells a conversation of the messages that pass. Pings and heartbeats are no part of it."""

    def __init__(self, conversation: Conversation, *, websocket: bool) -> None:
        self.conversation, self.websocket = conversation, websocket
        self._speakers = _Speaker(websocket), _Speaker(websocket)  # the client, and the service
        self._may_have_beaten = False
        """The client's last message was taken for a question, and was a lone character."""

    @property
    def said_goodbye(self) -> bool:
        return any(each.frames.closed for each in self._speakers)

    def goodbye(self) -> bytes:
        """What tells the client that the service is going away, if anything can."""
        frames = self._speakers[1].frames
        return GOING_AWAY * (self.websocket and frames.between_frames and not frames.closed)

    def hear_client(self, piece: bytes) -> bool:
        """Returns whether the piece may be passed on."""
        (client, service), conversation = self._speakers, self.conversation
        speaks = client.speaks(piece)
        # A lone character may be a question, unless it replies to the service's heartbeat.
        is_a_beat = client.beat is not None and (len(client.beat) > 1 or service.beat is not None)
        if speaks is not None:
            self._may_have_beaten = speaks and not is_a_beat and client.beat is not None
        if speaks and not is_a_beat:
            return conversation.hear_client()
        if speaks or client.frames.closed:
            conversation.hear()
        elif speaks is False and client.repeats == _HEARTBEAT_REPEATS and client.beat is None:
            conversation.retract(_HEARTBEAT_REPEATS - 1)
        return True

    def hear_service(self, piece: bytes) -> None:
        service = self._speakers[1]
        if (speaks := service.speaks(piece)) or service.frames.closed:
            self.conversation.hear_service()
        elif speaks is False and self._may_have_beaten:  # so this is the reply to a heartbeat
            self._may_have_beaten = False
            self.conversation.retract(1)
