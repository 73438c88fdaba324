"""Copies a request's body and its answer's for the operator, as they are relayed."""

from edge_agent.admission.records import Captures, Record
from edge_agent.http.messages import AnswerHead, RequestHead
from edge_agent.http.relay import Tap


class CaptureTap:
    """It passes the answer on to the tap that would otherwise have had it."""

    def __init__(
        self, captures: Captures, record: Record, head: RequestHead, inner: Tap | None
    ) -> None:
        self._captures, self._record, self._inner = captures, record, inner
        self._request, self._answer = captures.open(record)
        self._request.encoding = head.text(b"content-encoding")

    def hear_client(self, piece: bytes) -> None:
        self._captures.add(self._record, self._request, piece)

    def begin(self, head: AnswerHead) -> None:
        self._answer.encoding = head.fields.get(b"content-encoding", b"").decode("latin-1")
        if head.status == 101:
            self._request.encoding = self._answer.encoding = "an upgraded connection"
        if self._inner is not None:
            self._inner.begin(head)

    def hear(self, piece: bytes) -> None:
        self._captures.add(self._record, self._answer, piece)
        if self._inner is not None:
            self._inner.hear(piece)

    def close(self) -> None:
        if self._inner is not None:
            self._inner.close()
