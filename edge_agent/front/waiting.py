"""The waiting page. A browser's request keeps its place in line from one reload to the next."""

import asyncio
import math
from collections.abc import Hashable

from edge_agent.admission.lease import Lease
from edge_agent.admission.outlook import Outlook
from edge_agent.front.pages import page, paragraph
from edge_agent.http.exchange import Exchange
from edge_agent.http.replies import Reply, status_of
from slotwise.config.listings import Listed
from slotwise.refusals import Refusal

RELOAD_SECONDS = 5.0
"""With no reload in this time, the tab has been closed."""
_PEER_SECONDS = 0.25  # long enough for a peer that runs the service to grant a lease


class WaitingRoom:
    """Keeps a lease from one reload to the next. Browsers that would get the same one share it."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Lease, asyncio.TimerHandle]] = {}

    def take(self, key: Hashable) -> Lease | None:
        if key not in self._kept:
            return None
        lease, timer = self._kept.pop(key)
        timer.cancel()
        return None if lease.state.is_over else lease  # the operator may have cancelled it

    def show(self, key: Hashable, exchange: Exchange, lease: Lease, listed: Listed) -> None:
        """Gives the browser the page, unless its request is served or only waits in a queue."""
        later = asyncio.get_running_loop().call_later

        def show_now() -> None:
            if not lease.is_waiting or lease.is_at_a_running_replica or exchange.over:
                return
            lease.carry(None)
            waited, outlook = lease.waited(), lease.outlook()
            exchange.reply(_waiting_page(lease.service, listed.description, outlook, waited))
            if key in self._kept:
                lease.withdraw()  # another tab's holds the place
            else:
                self._kept[key] = lease, later(RELOAD_SECONDS, self._give_up, key)

        if lease.is_queued_here:
            show_now()
        else:
            later(_PEER_SECONDS, show_now)

    def _give_up(self, key: Hashable) -> None:
        self._kept.pop(key)[0].cancel()


def error_page(service: str, refusal: Refusal) -> Reply:
    body = paragraph(str(refusal)) + paragraph("Reload this page to try again.", quiet=True)
    return page(status_of(refusal), f"{service} is not available", body)


def _waiting_page(service: str, description: str, outlook: Outlook, waited: float) -> Reply:
    place, left = outlook
    if left >= 1:
        wait = f"Expected wait: about {_in_words(left)}."
    else:
        wait = "Expected wait: it should be ready at any moment."
    body = (
        paragraph(description, quiet=True)
        + f'<progress max="{waited + max(left, 1):.1f}" value="{waited:.1f}"></progress>'
        + paragraph(f"{place} {wait}")
        + paragraph(f"You have waited {_in_words(waited)}. This page reloads itself.", quiet=True)
    )
    return page(503, f"Waiting for {service}", body, reloads=True)


def _in_words(seconds: float) -> str:
    return f"{math.floor(seconds + 0.5)} s" if seconds < 90 else f"{seconds / 60:.0f} min"
