"""llama-server answers 500 to an input that is longer than its batch. That becomes a 400.

The fault is the client's, and at a 500 the SDKs would send the same input again.
"""

from edge_agent.http.exchange import IN_MEMORY
from edge_agent.http.messages import AnswerHead
from edge_agent.http.replies import HttpError, error_reply
from edge_agent.models.interposed import Interposed

POOLED = (b"/embeddings", b"/embedding", b"/rerank", b"/reranking")
"""Ends of the paths whose inputs must fit one batch."""
_TOO_LONG = b"is too large to process"
_REFUSAL = "an input has more tokens than the model's `context_length`; split it, or shorten it"


class LongInputs(Interposed):
    _kept: tuple[AnswerHead, bytes] | None = None
    """The head of a 500, and the headers to add to it, until its body has been read."""
    _body = b""

    def begin(self, head: AnswerHead, added: bytes) -> None:
        self.status = head.status
        if head.status == 500:
            self._kept = head, added
        else:
            self._outer.begin(head, added)

    def write(self, piece: bytes) -> None:
        if self._kept is None:
            self._outer.write(piece)
        else:
            self._body += piece
            if len(self._body) > IN_MEMORY:
                self._pass_on()

    def end_body(self, trailers: bytes = b"") -> None:
        if self._kept is not None and _TOO_LONG in self._body:
            reply = error_reply(HttpError(400, "context_length_exceeded", _REFUSAL))
            self._outer.begin_reply(reply.plus(self._kept[1]))
            self.status, self._kept = reply.status, None
        self._pass_on()
        self._outer.end_body(trailers)

    def _pass_on(self) -> None:
        if self._kept is not None:
            self._outer.begin(*self._kept)
            self._outer.write(self._body)
            self._kept = None
