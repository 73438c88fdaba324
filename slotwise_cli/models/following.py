"""Follows the folders of `models` as files come and go.

It looks at them again and again, since the kernel tells of no change on a network's disk.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from slotwise.errors import SlotwiseError
from slotwise_cli.models.discovery import Found
from slotwise_cli.models.survey import Survey, survey_of

_SHORTEST_GAP, _LONGEST_GAP, _CORES = 1.0, 4.0, 0.005


async def follow(
    in_force: Callable[[], Found | None], reload: Callable[[], Awaitable[object]]
) -> None:
    """`reload` says why it fails, and is not called again until something else has changed."""
    tried: Survey | None = None
    cost = 0.0
    while True:
        await asyncio.sleep(min(max(cost / _CORES, _SHORTEST_GAP), _LONGEST_GAP))
        if (found := in_force()) is None:
            continue
        survey, cost = await asyncio.to_thread(_timed_survey, found)
        if survey not in (found.survey, tried):
            with suppress(SlotwiseError):
                await reload()
        tried = survey


def _timed_survey(found: Found) -> tuple[Survey, float]:
    began = time.thread_time()
    return survey_of(found.places), time.thread_time() - began
