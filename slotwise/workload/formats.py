"""The logs that are known, each as one entry. docs/reference/traces.md lists them.

A format is told by its keys, so it is the same in JSON, CSV and Parquet. Lines of text are given
keys by the patterns at the end. Where a list has several, the first that is filled in is taken.
"""

import re
from collections.abc import Collection
from functools import partial
from typing import Final, NamedTuple


class Format(NamedTuple):
    name: str
    marks: tuple[str, ...]
    """The log has all of these keys. In each, `|` parts alternatives."""
    start: tuple[str, ...] = ()
    end: tuple[str, ...] = ()
    duration: tuple[tuple[str, str], ...] = ()
    """Each key with its unit."""
    service: tuple[str, ...] = ()
    """Keys, or HOST or PATH."""
    host: tuple[str, ...] = ()
    path: tuple[str, ...] = ()
    client: tuple[str, ...] = ()
    """Its key, or else its address."""
    status: tuple[str, ...] = ("status",)
    finer: tuple[str, ...] = ()
    """If the service would always be the same, and one of these varies, that is the service."""
    paged: str = ""
    """How to get the rest, if it comes in pages."""
    maybe_duration: tuple[str, ...] = ()
    """A number that may be a duration, or may not."""
    free_form: bool = False
    """Its keys are chosen by whoever sets it up, so the service may not be what it seems."""
    swaps: bool = False
    """The program starts services on demand, and its durations include the wait for that."""
    unnamed: str = ""
    """Why it cannot be read without flags, if it cannot."""

    def fits(self, keys: Collection[str]) -> bool:
        return all(any(key in keys for key in mark.split("|")) for mark in self.marks)

    @property
    def keys(self) -> set[str]:
        timing = {*self.start, *self.end, *dict(self.duration), *self.maybe_duration}
        naming = {*self.service, *self.finer, *self.host, *self.path}
        return timing | naming | {*self.client, *self.status}


BLANKS: Final = ("", "-", "\\N")
"""What programs write for no value."""
CLIENT: Final = "client"
HOST: Final = "the host"
PATH: Final = "the path's first part"

_common_log = partial(Format, path=("request",), client=("address",))

FORMATS: Final = (
    Format(
        "Caddy",
        marks=("request.host", "request.uri", "ts", "resp_headers|size|bytes_read"),
        end=("ts",),
        duration=(("duration", "s"),),
        service=(HOST,),
        host=("request.host",),
        path=("request.uri",),
        client=("request.client_ip", "request.remote_ip", "request.remote_addr"),
    ),
    Format(
        "Traefik",
        marks=("StartUTC|StartLocal", "RouterName|ServiceName|DownstreamStatus"),
        start=("StartUTC", "StartLocal"),
        duration=(("Duration", "ns"),),
        service=("ServiceName", "RouterName", HOST),
        host=("RequestHost",),
        path=("RequestPath",),
        client=("ClientHost", "ClientAddr"),
        status=("DownstreamStatus",),
    ),
    Format(
        "Envoy",
        marks=(
            "start_time|startTime|timestamp|@timestamp|time",
            "response_flags|responseFlags|upstream_cluster|upstreamCluster|response_code",
            "authority|:authority|upstream_cluster|upstreamCluster|upstream_host|response_flags",
        ),
        start=("start_time", "startTime", "timestamp", "@timestamp", "time"),
        duration=(("duration", "ms"), ("duration_ms", "ms"), ("request_duration", "ms")),
        service=(HOST, "upstream_cluster", "upstreamCluster", "cluster", PATH, "upstream_host"),
        host=("authority", ":authority", "host"),
        path=("path", ":path", "x-envoy-origin-path", "request"),
        client=("x_forwarded_for", "x-forwarded-for", "downstream_remote_address"),
        status=("response_code", "responseCode", "status"),
        finer=("upstream_cluster", "upstreamCluster", "cluster"),
    ),
    Format(
        "llama-swap's activity",
        marks=("timestamp", "model", "duration_ms", "req_path|has_capture|tokens_per_second"),
        end=("timestamp",),
        duration=(("duration_ms", "ms"),),
        service=("model",),
        path=("req_path",),
        status=("resp_status_code",),
        swaps=True,
        paged="save each page of /api/metrics/activity?page=N, and give them all to --trace",
    ),
    Format(
        "LiteLLM",
        marks=("startTime", "endTime", "call_type|model_group|spend"),
        start=("startTime",),
        end=("endTime",),
        service=("model", "model_group"),
        client=("api_key", "requester_ip_address", "user"),
    ),
    Format(
        "Langfuse",
        marks=(
            "trace_id|traceId",
            "type",
            "start_time|startTime",
            "provided_model_name|providedModelName|model",
        ),
        start=("start_time", "startTime"),
        end=("end_time", "endTime"),
        service=("provided_model_name", "providedModelName", "model"),
        client=("user_id", "userId"),
    ),
    Format(
        "Apache's JSON",
        marks=("time", "remoteIP", "request"),
        start=("time",),
        duration=(
            ("process", "us"),
            ("duration_us", "us"),
            ("duration_usec", "us"),
            ("duration_ms", "ms"),
        ),
        service=(HOST, PATH),
        host=("host",),
        path=("request",),
        client=("remoteIP",),
        free_form=True,
    ),
    Format(
        "nginx's JSON",
        marks=(
            "msec|time_local|time_iso8601|time|timestamp|@timestamp",
            "request_time|time_local|time_iso8601",
            "remote_addr|request_uri|body_bytes_sent|upstream_addr|upstream_response_time|request",
        ),
        end=("msec", "time_iso8601", "time_local", "time", "timestamp", "@timestamp"),
        duration=(("request_time", "s"), ("upstream_response_time", "s")),
        service=("service", "model", HOST, PATH),
        host=("host", "http_host", "server_name", "vhost"),
        path=("request_uri", "uri", "request", "path"),
        client=("remote_addr",),
        free_form=True,
    ),
    _common_log(
        "Traefik's common log",
        marks=("logged", "router"),
        start=("logged",),
        duration=(("took", "ms"),),
        service=("router",),
    ),
    _common_log(
        "ingress-nginx",
        marks=("logged", "request_seconds", "upstream_name"),
        end=("logged",),
        duration=(("request_seconds", "s"),),
        service=("upstream_name",),
    ),
    _common_log(
        "nginx's log with request times",
        marks=("logged", "request_seconds"),
        end=("logged",),
        duration=(("request_seconds", "s"),),
        service=(HOST, PATH),
        host=("vhost", "server_name"),
    ),
    # nginx logs the end, and Apache the start. With no duration, either is the arrival.
    _common_log(
        "a common or combined log",
        marks=("logged", "request"),
        maybe_duration=("last",),
        start=("logged",),
        service=(HOST, PATH),
        host=("vhost", "server_name"),
    ),
    Format(
        "Nginx Proxy Manager's log",
        marks=("logged", "proxied_host"),
        start=("logged",),
        service=(HOST,),
        host=("proxied_host",),
        path=("path",),
        client=("address",),
    ),
    Format(
        "Ollama",
        marks=("logged", "route"),
        end=("logged",),
        duration=(("took", "s"),),
        path=("route",),
        client=("address",),
        swaps=True,
        unnamed="Ollama's log names no model; to take its routes, give --service-column route",
    ),
)

_QUOTED = r'"(?:[^"\\]|\\.)*"'
_COMMON = (
    r"(?:(?P<vhost>[\w.:*\[\]-]+) )?(?P<address>(?:[^\s,]+, )*\S+) \S+ \S+ "
    r"\[(?P<logged>\d\d/[A-Za-z]{3}/\d{4}:[^\]]+)\] "
    r'"(?P<request>(?:[^"\\]|\\.)*)" (?P<status>\d{1,3}|-) \S+'
)
_AGENTS = rf"(?>(?: {_QUOTED}){{0,2}})"
_HOST = r'(?=(?:.*? (?:sn|host|vhost)="?(?P<server_name>[\w.:-]+))?)'
_BEFORE_SECONDS = rf'(?:.*? (?:rt|request_time)[= ]|(?: {_QUOTED})*(?: \d{{10}}\.\d+)? )"?'
_SECONDS = r"(?P<request_seconds>\d{1,6}\.\d{3})\b(?!\.)"
_GIN = (
    r"\[GIN\] (?P<logged>\S+ - \S+) \| *(?P<status>\d+) *\| *(?P<took>\S+) *\| *"
    r"(?P<address>[^| ]*) *\| *\w+ +"
)
_PROXY_MANAGER = (
    r"\[(?P<logged>\d\d/[A-Za-z]{3}/\d{4}:[^\]]+)\] (?:[^\"]*? )??(?P<status>\d{3}) - \S+ \w+ "
    r'(?P<proxied_host>\S+) "(?P<path>[^"]*)" \[Client (?P<address>[^\]]*)\]'
)
_ENVOY = (  # Istio puts three more fields after the flags, and the cluster after the upstream
    r'\[(?P<start_time>\d{4}-\d\d-\d\dT[^\]]+)\] "(?P<request>.*?)" (?P<response_code>\d+) '
    r'(?P<response_flags>\S+)(?: \S+ \S+ "[^"]*"|(?: "[^"]*"){1,2})? \d+ \d+ (?P<duration>\d+|-) '
    r'\S+ "(?P<x_forwarded_for>[^"]*)" ".*?" "[^"]*" "(?P<authority>[^"]*)" '
    r'"(?P<upstream_host>[^"]*)"(?: (?P<upstream_cluster>\S+))?'
)
ANY_COMMON: Final = re.compile(rf"{_COMMON}{_AGENTS}{_HOST}(?:(?: {_QUOTED})* (?P<last>\d+)$)?")
LINES: Final = (
    re.compile(rf'{_COMMON}{_AGENTS} \d+ "(?P<router>[^"]*)" {_QUOTED} (?P<took>\d+)ms'),
    re.compile(rf"{_COMMON}{_AGENTS} \d+ {_SECONDS} \[(?P<upstream_name>[^\]]*)\]"),
    re.compile(rf"{_COMMON}{_AGENTS}{_HOST}{_BEFORE_SECONDS}{_SECONDS}"),
    ANY_COMMON,
    re.compile(_PROXY_MANAGER),
    re.compile(_ENVOY),
    re.compile(rf'{_GIN}"(?P<route>[^"?]*)'),
)
"""The first that a fair share of the requests fit is used for all that fit it."""


def format_of(keys: Collection[str]) -> Format | None:
    return next((each for each in FORMATS if each.fits(keys)), None)


def host_of(text: str) -> str:
    host, colon, port = text.lower().rpartition(":")
    return host if colon and port.isdigit() else text.lower()


def path_of(text: str) -> str:
    """The path in a URL or a request line, without its query."""
    found = re.match(r"(?:[A-Z]+ )?(?:\w+://[^/ ]*)?(/[^?# ]*)", text)
    return found[1] if found else ""


def first_part_of(text: str) -> str:
    """Of a path, a URL or a request line. Files at the root are one service, called /."""
    found = re.match(r"(?:[A-Z]+ )?(?:\w+://[^/ ]*)?/(?:upstream/)?([^/?# ]*)(/?)", text)
    if found is None:
        return ""
    return (
        found[1] if found[1] and (found[2] or "." not in found[1] or "/upstream/" in text) else "/"
    )
