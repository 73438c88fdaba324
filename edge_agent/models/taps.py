"""Puts a tap on the answers that may have counts, and passes those to whatever learns from them."""

from collections import defaultdict
from functools import partial
from time import monotonic

from edge_agent.front.client_hash import client_hash
from edge_agent.http.exchange import Exchange
from edge_agent.models.prompt_cache import Answer, PromptCache
from edge_agent.models.usage import UsageTap
from edge_agent.turns.counts import RequestCounts, Usage
from edge_agent.turns.ticket import Ticket
from slotwise.scheduling.services import Service


class Taps:
    def __init__(self, counts: RequestCounts) -> None:
        self._counts = counts
        self._caches: defaultdict[Service, PromptCache] = defaultdict(PromptCache)

    def tap(self, ticket: Ticket, exchange: Exchange) -> UsageTap:
        """For a request that is being sent now."""
        is_alone = len(ticket.request.replica.serving) == 1
        return UsageTap(partial(self._on_usage, ticket, exchange, monotonic(), is_alone))

    def _on_usage(
        self, ticket: Ticket, exchange: Exchange, sent_at: float, was_alone: bool, usage: Usage
    ) -> None:
        request, copy = ticket.request, ticket.request.replica
        self._counts.add_usage(copy.service, usage)
        if copy.spec.pauses:  # it loses nothing, and its answers' times include the pauses
            return
        # One that a peer forwarded comes from the peer's address, but bears its client's hash.
        client, seconds = ticket.client or client_hash(exchange), monotonic() - sent_at
        is_alone = was_alone and len(copy.serving) == 1
        answer = Answer(usage, client, copy.number, copy.runs, sent_at, seconds, is_alone)
        if (colds := self._caches[copy.service].price(answer)) is not None:
            request.cold = min(colds.of_next, copy.spec.queue_timeout)
            ticket.cold, ticket.cold_paid = colds.of_this, colds.paid
            # With nothing cached to lose, a server that gives no timings may yet load on first use.
            if usage.is_timed_by_server or colds.of_next or colds.of_this:
                ticket.kind = 0
