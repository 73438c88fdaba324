"""Leaves out a log's requests for passive paths, which the agent answers without a start."""

import re
from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from functools import cache
from urllib.parse import unquote

import numpy as np

from slotwise.workload.trace import Trace

USUAL_PROBES = ("/health", "/healthz", "/livez", "/readyz", "/metrics")


def without_polls(
    trace: Trace, passive_paths: Mapping[str, Sequence[str]], note: Callable[[str], None]
) -> Trace:
    """`passive_paths` are an edge file's, by service. Any other service has the usual probes."""
    if trace.paths is None or not trace.paths.any():
        return trace

    @cache
    def is_passive(service: int, logged: str) -> bool:
        name, path = trace.names[service], unquote(logged)
        if ".." in path.split("/"):
            return False
        forms = {logged, path, _below_its_prefix(path, name, trace.traits.is_named_by_path)}
        patterns = (re.sub(r"[?\[]", r"[\g<0>]", p) for p in passive_paths.get(name, USUAL_PROBES))
        return any(fnmatchcase(form, pattern) for pattern in patterns for form in forms)

    polls = np.fromiter(map(is_passive, trace.services.tolist(), trace.paths), bool)
    if not polls.any():
        return trace
    note(
        f"left out {polls.sum():,} requests for passive paths, which start nothing; "
        f"the first is for {trace.paths[polls][0][:80]!r}"
    )
    return trace.without(polls)


def _below_its_prefix(path: str, name: str, is_named_by_path: bool) -> str:
    """The path as its service sees it."""
    if path.startswith(prefix := f"/upstream/{name}/"):
        return path[len(prefix) - 1 :]
    if is_named_by_path or path.startswith("/upstream/"):
        return "/" + path.removeprefix("/upstream/").lstrip("/").partition("/")[2]
    return path
