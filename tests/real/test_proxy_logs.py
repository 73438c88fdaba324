"""Caddy and Envoy write their logs, and those are read with no flags."""

import json
import subprocess
import time
import urllib.request
from contextlib import contextmanager

import pytest

from benchmarks.ports import free_port
from slotwise.workload.trace import load_trace
from tests.harness.programs import accepts, backend, need, wait_until

REQUESTS = [("chat", 0.3), ("embed", 0.05), ("chat", 0.15), ("ocr", 0.0)]


@contextmanager
def running(command, port, **options):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL, **options) as process:
        try:
            wait_until(lambda: accepts(port))
            yield
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def behind():
    port = free_port()
    with running([word.replace("${PORT}", str(port)) for word in backend()], port):
        yield port


def send(port, host):
    """When each began, and how long it took."""
    opener, seen = urllib.request.build_opener(urllib.request.ProxyHandler({})), []
    for name, seconds in REQUESTS:
        url, began = f"http://127.0.0.1:{port}/v1/x?seconds={seconds}", time.time()
        headers = {"Host": host.format(name), "X-Cluster": name}
        opener.open(urllib.request.Request(url, headers=headers)).close()
        seen.append((began, time.time()))
    return seen


def wait_for_lines(log, seen):
    wait_until(lambda: log.read_text().count("/v1/x") >= len(seen))


def check(log, kind, name, seen):
    wait_for_lines(log, seen)
    trace, asked = load_trace(log), REQUESTS * (len(seen) // len(REQUESTS))
    assert f"read as {kind}" in trace.notes[0]
    assert [trace.names[at] for at in trace.services] == [name.format(n) for n, _ in asked]
    slack = max(end - began - least for (began, end), (_, least) in zip(seen, asked, strict=True))
    assert trace.durations == pytest.approx([least for _, least in asked], abs=slack + 0.1)
    assert trace.times == pytest.approx([began - seen[0][0] for began, _ in seen], abs=slack + 0.1)


@pytest.mark.parametrize("encoder", ["json", "console"])
def test_caddys_log_is_read_through_changes_of_its_time_format(tmp_path, behind, encoder):
    log, seen = tmp_path / "access.log", []
    for times in ("unix_seconds_float", "iso8601", "unix_milli_float", "wall_milli"):
        port = free_port()
        (tmp_path / "Caddyfile").write_text(
            f"{{\nadmin off\n}}\n:{port} {{\nbind 127.0.0.1\nreverse_proxy 127.0.0.1:{behind}\n"
            f"log {{\noutput file {log}\nformat {encoder} {{\ntime_format {times}\n}}\n}}\n}}\n"
        )
        with running([need("caddy"), "run"], port, cwd=tmp_path, env={"HOME": str(tmp_path)}):
            seen += send(port, "{}.test")
            wait_for_lines(log, seen)
    check(log, "Caddy", "{}.test", seen)


def typed(kind, **keys):
    return {"typed_config": {"@type": f"type.googleapis.com/envoy.extensions.{kind}", **keys}}


def envoy(port, behind, logs):
    def at(port):
        return {"address": {"socket_address": {"address": "127.0.0.1", "port_value": port}}}

    route = {"match": {"prefix": "/"}, "route": {"cluster_header": "x-cluster"}}
    manager = typed(
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="in",
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": [route]}]},
        http_filters=[{"name": "router", **typed("filters.http.router.v3.Router")}],
        access_log=[typed("access_loggers.file.v3.FileAccessLog", **each) for each in logs],
    )
    endpoints = [{"lb_endpoints": [{"endpoint": at(behind)}]}]
    clusters = [
        {"name": name, "load_assignment": {"cluster_name": name, "endpoints": endpoints}}
        for name in dict(REQUESTS)
    ]
    listener = at(port) | {"filter_chains": [{"filters": [{"name": "http", **manager}]}]}
    config = json.dumps({"static_resources": {"listeners": [listener], "clusters": clusters}})
    flags = ("--disable-hot-restart", "--concurrency", "1", "--file-flush-interval-msec", "50")
    return [need("envoy"), *flags, "--config-yaml", config]


def test_envoys_logs_are_read_as_text_and_as_json_with_any_usual_keys(tmp_path, behind):
    usual = {"duration": "%DURATION%", "path": "%REQ(:PATH)%", "response_code": "%RESPONSE_CODE%"}
    start, cluster, host = "%START_TIME%", "%UPSTREAM_CLUSTER%", "%REQ(:AUTHORITY)%"
    forms = {
        "default": (None, "{}.test"),
        "hosts": ({"timestamp": start, "authority": host}, "{}.test"),
        "clusters": ({"start_time": start, "upstream_cluster": cluster}, "{}"),
        "one-host": ({"time": start, "authority": "api.test", "upstream_cluster": cluster}, "{}"),
    }
    logs = [
        {"path": str(tmp_path / name)}
        | ({"log_format": {"json_format": usual | keys}} if keys else {})
        for name, (keys, _) in forms.items()
    ]
    with running(envoy(port := free_port(), behind, logs), port):
        seen = send(port, "{}.test")
        for name, (_, service) in forms.items():
            check(tmp_path / name, "Envoy", service, seen)
