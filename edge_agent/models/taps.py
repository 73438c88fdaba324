"""Puts a tap on the answers that may have counts, and passes those to whatever learns from them."""

from collections import defaultdict
from functools import partial
from time import monotonic

from edge_agent.admission.lease import Lease
from edge_agent.models.metadata import MetadataCache
from edge_agent.models.prompt_cache import Answer, PromptCache
from edge_agent.models.usage import UsageTap
from edge_agent.runtime.counts import Usage
from edge_agent.runtime.runtime import Runtime
from slotwise.scheduling.services import Request, Service

STREAMED = (b"/completions", b"/completion", b"/responses", b"/messages", b"/infill")
"""Ends of the paths whose streams are server-sent events."""
_COUNTED = (
    *STREAMED,
    b"/embeddings",
    b"/rerank",
    b"/reranking",
    b"/api/chat",
    b"/api/generate",
    b"/api/embed",
)


class Taps:
    def __init__(self, runtime: Runtime, metadata: MetadataCache) -> None:
        self._counts, self._prompts = runtime.counts, runtime.prompts
        self._services, self._metadata_cache = runtime.scheduler.by_name, metadata
        self._caches: defaultdict[Service, PromptCache] = defaultdict(PromptCache)

    def tap_for(self, lease: Lease, target: bytes) -> UsageTap | None:
        """For a POST that is being sent now."""
        if not target.partition(b"?")[0].endswith(_COUNTED):
            return None
        if (request := lease.state.request) is None:  # it goes to the origin
            return UsageTap(partial(self._count_for_client, lease, self._services[lease.service]))
        if b"/v1/" in target:  # a web app may have its own /messages
            self._metadata_cache.ask(request.replica)
        is_alone = len(request.replica.serving) == 1
        return UsageTap(partial(self._on_usage, lease, request, is_alone, monotonic()))

    def _count_for_client(self, lease: Lease, service: Service, usage: Usage) -> None:
        lease.tokens = usage.prompt, usage.completion
        self._counts.add_client_usage(service, lease.state.key.name, usage)

    def _on_usage(
        self,
        lease: Lease,
        request: Request,
        was_alone: bool,
        sent_at: float,
        usage: Usage,
    ) -> None:
        replica = request.replica
        self._counts.add_usage(replica.service, usage)
        self._count_for_client(lease, replica.service, usage)
        if replica.spec.pauses:  # it loses nothing, and its answers' times include the pauses
            return
        client, seconds = lease.state.client, monotonic() - sent_at
        is_alone = was_alone and len(replica.serving) == 1
        answer = Answer(usage, client, replica.number, replica.runs, sent_at, seconds, is_alone)
        colds, lost = (cache := self._caches[replica.service]).price(answer), 1.0
        if usage.completion:
            tokens = usage.prompt + usage.completion
            lost = self._prompts.answered(replica, tokens, usage.cached, cache.seconds_to_read)
        if colds is not None:
            request.cold = min(lost * colds.of_next, replica.spec.queue_timeout)
            lease.cold = colds.of_this and max(lost * colds.of_this, colds.paid), colds.paid
            # With nothing cached to lose, a server that gives no timings may yet load on first use.
            if usage.is_timed_by_server or colds.of_next or colds.of_this:
                lease.kind = 0
