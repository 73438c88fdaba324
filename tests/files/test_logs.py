"""Logs in real programs' formats, with no flags."""

import gzip
import json
import subprocess
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from benchmarks.ports import free_port
from slotwise import InputError
from slotwise.workload import streams
from slotwise.workload.trace import TraceFormat, load_trace
from slotwise_cli.what_if import WhatIf, scenarios
from tests.harness.nginx import nginx
from tests.harness.programs import accepts, backend, fetch, run, run_json, wait_until

LOGS = Path(__file__).with_name("logs")
EXPECTED = json.loads((LOGS / "expected.json").read_text())
NEEDS = {
    "ollama_server.log": ("names no model.*--service-column route", {"service": "route"}),
    "openai_usage.csv": (
        "--count-column num_model_requests",
        {"count": "num_model_requests", "time": "start_time", "end": "end_time"},
    ),
}
VARIANTS = {
    "gzip": gzip.compress,
    "windows": lambda data: data.decode().replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda data: data.decode().encode("utf-16"),
    "blank lines": lambda data: b"\n" + data.replace(b"\n", b"\n\n"),
}


def reading(trace):
    return (
        trace.names,
        trace.times.tolist(),
        trace.services.tolist(),
        np.nan_to_num(trace.durations).tolist(),
    )


def load(tmp_path, text, **form):
    (tmp_path / "log").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_trace(tmp_path / "log", TraceFormat(**form))


@pytest.mark.parametrize("name", EXPECTED)
def test_each_sample_gives_its_reading_in_each_ordinary_variant(name, tmp_path):
    paths, expected = sorted(LOGS.glob(name)), EXPECTED[name]
    refusal, columns = NEEDS.get(name, (None, {}))
    if refusal:
        with pytest.raises(InputError, match=refusal):
            load_trace(paths)
    trace = load_trace(paths, TraceFormat(columns))
    assert (len(trace.times), trace.names) == (expected["requests"], expected["services"])
    if "count" in columns:
        assert 0 < trace.times[-1] - expected["span_seconds"] < 60
    else:
        assert trace.times[-1] == pytest.approx(expected["span_seconds"], abs=0.002)
    mean = expected["mean_duration_seconds"] or np.nan
    assert trace.durations.mean() == pytest.approx(mean, abs=1e-3, nan_ok=True)
    for change in VARIANTS.values() if len(paths) == 1 and "parquet" not in name else ():
        variant = load(tmp_path, change(paths[0].read_bytes()), columns=columns)
        assert reading(variant) == reading(trace)


def test_what_is_left_out_is_noted(tmp_path):
    assert "left out 2 lines that are not requests" in load_trace(LOGS / "caddy_mixed.log").notes[1]
    assert "line 21, which is only half written" in load_trace(LOGS / "live_cut.jsonl").notes[1]
    for name, cut in (("plain.csv", "200,ch"), ("nginx_combined.log", "192.0.2.1 - - [14/Mar")):
        trace = load(tmp_path, (LOGS / name).read_text() + cut)
        assert len(trace.times) == 20 and "half written" in trace.notes[1]
    array = load(tmp_path, (LOGS / "array.json").read_text()[:-30])
    assert len(array.times) == 19 and "half written" in array.notes[1]
    lines = (LOGS / "caddy_mixed.log").read_text().splitlines()
    compose = "".join(f"caddy-1  | {line}\n" for line in ["Starting", *lines])
    assert len(load(tmp_path, compose).times) == 20


def test_json_may_be_indented_and_larger_than_a_read(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "_HEAD", 100)
    for name in ("array.json", "llama_swap_activity.json"):
        for indent in (None, 2):
            text = json.dumps(json.loads((LOGS / name).read_text()), indent=indent)
            assert reading(load(tmp_path, text)) == reading(load_trace(LOGS / name))


def test_the_service_may_be_the_host_or_the_first_part_of_the_path():
    by_path = load_trace(LOGS / "apache_vhost_combined.log", TraceFormat({"service": "path"}))
    by_host = load_trace(LOGS / "traefik_json.log", TraceFormat({"service": "host"}))
    assert by_path.names == [name.partition(".")[0] for name in by_host.names]
    with pytest.raises(InputError, match="this log has no host"):
        load_trace(LOGS / "nginx_combined.log", TraceFormat({"service": "host"}))


def test_a_shells_pattern_and_the_standard_input_give_one_trace(tmp_path):
    (edge := tmp_path / "edge.json").write_text(
        json.dumps(
            {
                "capacity": 1,
                "services": {n: {"emulate": {}} for n in EXPECTED["plain.csv"]["services"]},
            }
        )
    )
    (empty := tmp_path / "access.log.3").touch()
    files = run_json("simulate", "--trace", *LOGS.glob("rotated/*"), empty, edge, "--policy=lru")
    piped = run(
        "simulate",
        edge,
        "--trace",
        "-",
        "--policy=lru",
        "--json",
        input=(LOGS / "plain.csv").read_text(),
    )
    assert files["policies"]["lru"]["served"] == 20
    one, other = (report["policies"]["lru"] for report in (files, json.loads(piped.stdout)))
    assert one.pop("services").keys() == other.pop("services").keys()
    assert one == pytest.approx(other)


COMBINED = '10.0.0.1 - - [14/Mar/2026:09:00:09 +0000] "GET /chat/x HTTP/1.1" 200 12 "-" "curl/8"'
CADDY = '"request": {"host": "chat", "uri": "/"}, "duration": 2.5'
ENVOY = '"start_time": "2026-03-14T09:00:00Z", "response_flags": "-", "duration": 2500'


@pytest.mark.parametrize(
    ("lines", "durations"),
    [
        ([f"{COMBINED} 456 2.500 [chat] [] 10.1.0.4:80 12 2.400 200 ab"], [2.5]),
        ([f'{COMBINED.replace("chat", "api")} "-" sn="chat" rt=2.500 ua="10.0.0.2:80"'], [2.5]),
        ([f"{COMBINED} 1773478809.829 2.500", f'{COMBINED} "-" "2.500"', COMBINED], [2.5, 2.5, 0]),
        ([f"{prefix} {COMBINED}" for prefix in ("1.2.3.4, 1.2.3.5,", "[pod/a/b]")], [0, 0]),
        ([f"web-1  | 2026-03-14T09:00:09.829Z {COMBINED}"], [0]),
        ([f'{{"ts": 9, {CADDY}, "size": 1}}', f'{{"ts": 9, {CADDY}, "msg": "refused"}}'], [2.5]),
        ([f'2026/03/14 09:00:09.829\tINFO\thttp.log.access\tdone\t{{{CADDY}, "size": 1}}'], [2.5]),
        ([f'{{{ENVOY}, ":authority": "chat", "x-envoy-upstream-service-time": "9"}}'], [2.5]),
    ],
)
def test_a_programs_other_usual_lines_are_read(tmp_path, lines, durations):
    _, _, services, read = found = reading(load(tmp_path, "\n".join([*lines, ""])))
    assert (found[0], len(services), read) == (["chat"], len(durations), durations)


@pytest.mark.parametrize("name", ["plain.csv", "nginx_combined.log", "caddy_mixed.log"])
def test_a_log_that_is_there_both_packed_and_unpacked_counts_once(tmp_path, name):
    (packed := tmp_path / "log.gz").write_bytes(gzip.compress((LOGS / name).read_bytes()))
    assert reading(load_trace([LOGS / name, packed])) == reading(load_trace(LOGS / name))


def test_files_that_overlap_count_once_and_like_requests_of_other_files_count_each(tmp_path):
    def count(*files):
        for number, times in enumerate(files):
            rows = "".join(f"{at},a\n" for at in times)
            (tmp_path / str(number)).write_text("time,service\n" + rows)
        return len(load_trace([tmp_path / str(n) for n in range(len(files))]).times)

    assert count([0, 1, 1, 2, 3], [1, 1, 2, 3, 4]) == 6
    assert count([0, 1, 2], [2, 3, 4]) == 6  # rotated within a second
    assert count([0, 2, 4, 5, 8], [1, 2, 3, 5, 7]) == 10  # two servers


def test_a_stray_byte_stops_a_read_only_in_a_name_that_was_served(tmp_path):
    line = f"{COMBINED}\n".encode()
    scanner = line.replace(b"chat", b"\xff\xfe").replace(b" 200 ", b" 400 ")
    trace = load(tmp_path, line.replace(b"curl", b"caf\xe9") + scanner)
    assert (trace.names, len(trace.times)) == (["chat"], 1)
    western = line.replace(b"chat", b"caf\xe9") + line.replace(b"chat", b"caf\xe8")
    with pytest.raises(InputError, match=r"log:1: .*--encoding"):
        load(tmp_path, western)
    assert load(tmp_path, western, encoding="cp1252").names == ["cafè", "café"]


def caddy_in_ms(n):
    return json.dumps({"ts": n, "request": {"host": "a", "uri": "/"}, "size": 1, "duration": 25})


def nginx_with_a_tag(n):
    keys = {"msec": n, "request_time": 0.5, "request": "/", "service": "nginx"}
    return json.dumps(keys | {"host": f"h{n % 3}"})


def table(header, row, count=30):
    return "\n".join([header, *(row(n) for n in range(count)), ""])


def in_turn(n):
    """One client's requests, by their ends: a long one, and then a short one."""
    return f"{n // 2 * 11 + 9 + n % 2},m{n % 3},{1 if n % 2 else 9}"


@pytest.mark.parametrize(
    ("text", "message", "flags"),
    [
        (table("", caddy_in_ms), "--duration-unit", {"duration_unit": "ms"}),
        (table("", nginx_with_a_tag), "perhaps host", {"columns": {"service": "host"}}),
        (
            table("ts,model,latency", lambda n: f"{600 * n},m{n % 3},{300 + n}"),
            "--duration-unit",
            {"duration_unit": "ms"},
        ),
        (
            table("ts,model,duration", lambda n: f"{n},m{n % 3},{80 + n}"),
            "--duration-unit",
            {"duration_unit": "ms"},
        ),
        (
            table("time,service,duration", lambda n: f"{n},a,{3 * 10**8}"),
            "--duration-unit",
            {"duration_unit": "ns"},
        ),
        (
            table("when,model", lambda n: f"{46095.375 + n / 8640:.8f},a"),
            "serial date.*--time-unit d",
            {"time_unit": "d"},
        ),
        (
            table("time,model", lambda n: f"{20260314090000 + n},a"),
            "the year 2612",
            {"time_unit": "s"},
        ),
        (table("ts,model,elapsed_s", in_turn), "--end-column ts or", {"columns": {"end": "ts"}}),
        (
            table("time,model,count", lambda n: f"{n},a,{n}"),
            "--count-column count",
            {"columns": {"count": "none"}},
        ),
        (
            table("time,service,model", lambda n: f"{n},api,m{n % 3}"),
            "always 'api'.*perhaps model",
            {"columns": {"service": "model"}},
        ),
        (
            table("time,model_id,kind", lambda n: f"{n},,k{n % 3}"),
            "empty in 30 of 30",
            {"columns": {"service": "kind"}},
        ),
        (
            table("time,name,kind", lambda n: f"{n},id-{n},a"),
            "different in every row",
            {"columns": {"service": "kind"}},
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_in_doubt_is_never_guessed_at_and_a_flag_settles_it(tmp_path, text, message, flags):
    with pytest.raises(InputError, match=message):
        load(tmp_path, text)
    assert len(load(tmp_path, text, **flags).times) == 30


def test_what_can_never_be_read_is_refused_early_and_briefly(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "LONGEST_LINE", 2 << 20)
    many = table("time,model", lambda n: f"{n},m{n}", 20_000) + 'never,"read\n'
    for text, message in (
        (many, "names over 10,000 services.*--service-column"),
        (
            '{"time": 0, "model": "a"}\n{"prompt": "' + "x" * (4 << 20),
            "log:2: a line or record is over 2 MiB",
        ),
        (np.random.default_rng(1).bytes(100_000), "not text"),
        (b"PK\x03\x04" + bytes(100), "save it as CSV"),
        (b"PAR1" + bytes(100), "cannot read it as Parquet"),
    ):
        with pytest.raises(InputError, match=message) as caught:
            load(tmp_path, text)
        assert len(str(caught.value)) < 400


def test_a_real_nginxs_logs_are_read(tmp_path):
    front, back = free_port(), free_port()
    keys = ("time_iso8601", "msec", "remote_addr", "request", "request_time")
    as_json = json.dumps({key: f"${key}" for key in keys})
    combined = '$remote_addr - $remote_user [$time_local] "$request" $status '
    combined += '$body_bytes_sent "$http_referer" "$http_user_agent"'
    formats = {
        "json": f"escape=json '{as_json}'",
        "timed": f"'{combined} $request_time'",
        "vhost": f"'$host {combined}'",
    }
    http = "".join(f"log_format {name} {form};" for name, form in formats.items())
    http += "".join(f"access_log {name}.log {name};" for name in ("combined", *formats))
    http += f"server {{ listen 127.0.0.1:{front}; "
    http += f"location / {{ proxy_pass http://127.0.0.1:{back}; }} }}"
    commands = [
        nginx(tmp_path, "front", http),
        [w.replace("${PORT}", str(back)) for w in backend()],
    ]
    servers = [subprocess.Popen(command) for command in commands]
    try:
        wait_until(lambda: accepts(front) and accepts(back))
        began = datetime.now()
        for path in ("chat/a", "ocr/?seconds=0.4", "chat/%22quoted%22"):
            fetch(f"http://127.0.0.1:{front}/{path}")
        took = (datetime.now() - began).total_seconds()
        wait_until(lambda: (tmp_path / "vhost.log").read_text().count("\n") == 3)
    finally:
        for server in servers:
            server.terminate()
            server.wait()
    traces = {name: load_trace(tmp_path / f"{name}.log") for name in ("combined", *formats)}
    assert traces.pop("vhost").names == ["127.0.0.1"]
    for name, trace in traces.items():
        assert (trace.names, sorted(trace.services)) == (["chat", "ocr"], [0, 0, 1])
        assert name == "combined" or 0.4 <= trace.durations[trace.services == 1][0] <= took
    assert traces["json"].services.tolist()[-1] == 0 and traces["json"].times[-1] >= 0.399


def test_a_log_may_name_a_service_by_its_alias_or_host(tmp_path):
    (edge := tmp_path / "edge.yaml").write_text(
        "capacity: 1\nservices: {a: {emulate: {}, aliases: [b], hosts: [a.test]}}"
    )
    (scenario,) = scenarios(edge, load(tmp_path, "time,service\n0,a\n1,b\n2,a.test\n"), WhatIf())
    assert next(scenario.requests(0))[1].tolist() == [0, 0, 0]


def test_a_page_of_a_longer_log_is_noted():
    assert "only 12 of 411" in "".join(load_trace(LOGS / "llama_swap_one_page.json").notes)


def test_a_few_odd_lines_do_not_change_the_format(tmp_path):
    odd = '{"time": "2026-03-14T09:00:00Z", "request_time": 1, "remote_addr": "192.0.2.1"}\n'
    trace = load(tmp_path, odd + (LOGS / "caddy_mixed.log").read_text())
    assert "read as Caddy" in trace.notes[0] and len(trace.times) == 20
    bare = '192.0.2.9 - - [14/Mar/2026:09:00:00 +0000] "GET /x HTTP/1.1" 404 1 "-" "-"\n'
    trace = load(tmp_path, bare * 30 + (LOGS / "traefik_clf.log").read_text())
    assert "read as Traefik" in trace.notes[0] and "left out 30 lines" in trace.notes[1]
