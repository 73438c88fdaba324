"""Warnings about an object, in the log and as Events, which `kubectl describe` shows."""

import asyncio
import logging
from collections.abc import Mapping
from datetime import UTC, datetime

from edge_agent.kubernetes.api import MANAGER, Api, ApiError, api_version, path_of
from edge_agent.kubernetes.objects import Subject
from slotwise.daemon.logs import fields

log = logging.getLogger(__name__)

_LONGEST_MESSAGE, _MOST_WAITING = 1000, 1000
_RETRY_SECONDS = 2.0
_REPEAT_SECONDS = 1800.0  # Kubernetes deletes an Event after an hour


class Events:
    def __init__(self, api: Api) -> None:
        self._api = api
        self._standing: dict[str, Mapping[Subject, str]] = {}
        self._unsent: asyncio.Queue[tuple[Subject, str, str]] = asyncio.Queue(_MOST_WAITING)

    def warn(self, subject: Subject, reason: str, message: str) -> None:
        log.warning("%s: %s", subject, message, extra=fields(event=reason, service=subject.name))
        self._send_soon(subject, reason, message)

    def keep_warning(self, reason: str, messages: Mapping[Subject, str]) -> None:
        """Takes all that now holds for this reason. Each is told when new, and now and then."""
        before, self._standing[reason] = self._standing.get(reason, {}), messages
        for subject, message in messages.items():
            if before.get(subject) != message:
                self.warn(subject, reason, message)

    async def run(self) -> None:
        await asyncio.gather(self._keep_sending(), self._keep_repeating())

    def _send_soon(self, subject: Subject, reason: str, message: str) -> None:
        if not self._unsent.full():
            self._unsent.put_nowait((subject, reason, message))

    async def _keep_repeating(self) -> None:
        while True:
            await asyncio.sleep(_REPEAT_SECONDS)
            for reason, messages in self._standing.items():
                for subject, message in messages.items():
                    self._send_soon(subject, reason, message)

    async def _keep_sending(self) -> None:
        while True:
            subject, reason, message = await self._unsent.get()
            now = datetime.now(UTC).isoformat(timespec="seconds")
            event = {
                "metadata": {"generateName": f"{subject.name}."},
                "involvedObject": subject._asdict() | {"apiVersion": api_version(subject.kind)},
                "source": {"component": MANAGER},
                "type": "Warning",
                "reason": reason,
                "message": message[:_LONGEST_MESSAGE],
                "firstTimestamp": now,
                "lastTimestamp": now,
                "count": 1,
            }
            try:
                await self._api.call("POST", path_of("Event", subject.namespace), event)
            except ApiError as error:
                if error.status:
                    log.warning("cannot record an Event on %s: %s", subject, error)
                else:
                    self._send_soon(subject, reason, message)
                    await asyncio.sleep(_RETRY_SECONDS)
