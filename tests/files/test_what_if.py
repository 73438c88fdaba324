"""What a what-if makes of a log when the user gives no more than it asks for."""

import json
from datetime import UTC, datetime

import numpy as np
import pytest

from slotwise import InputError
from slotwise.simulation.compare import simulate
from slotwise.workload.poisson import steady
from slotwise.workload.trace import TraceFormat, load_trace
from slotwise_cli.what_if import WhatIf, scenarios

ACCESS_LOG = "time,service,duration,wait,outcome,status,client\n"
EPOCH = 1_773_478_800


@pytest.fixture
def what_if(tmp_path):
    def scenario(log, edge=None, columns=None, **flags):
        (path := tmp_path / "log").write_text(log)
        (file := tmp_path / "edge.yaml").write_text(edge or "")
        trace = load_trace(path, TraceFormat(columns or {}))
        given = WhatIf(**{"capacity": "1", "start_time": "10"} | flags)
        return scenarios(file if edge else None, trace, given)[0]

    return scenario


def lru(scenario):
    return simulate(scenario, "lru", 1)


def durations(scenario):
    return next(scenario.requests(1))[2].tolist()


def nginx(at, path, status=200, took=1.0, address="192.0.2.1"):
    end = datetime.fromtimestamp(EPOCH + at + took, UTC).strftime("%d/%b/%Y:%H:%M:%S %z")
    return f'{address} - - [{end}] "GET {path} HTTP/1.1" {status} 5 "-" "curl" {took:.3f}\n'


CHATS = "".join(nginx(100 * n, "/chat/v1/run") for n in range(21))


def scripts(row, count=30):
    """Two scripts, each of which asks again soon after an answer."""
    rng, rows = np.random.default_rng(1), []
    for name in "ab":
        at = 0.0
        for took in rng.uniform(3, 6, count).round(3):
            rows.append(row(at, name, took))
            at = round(at + took + rng.uniform(0.01, 0.1), 3)
    return "".join(rows)


def test_the_agents_own_log_is_replayed_by_its_clients(what_if):
    log = ACCESS_LOG + scripts(lambda at, s, took: f"{at},{s},{took},0,served,200,{s}0\n", 15)
    assert lru(what_if(log)) == lru(what_if(log, columns={"session": "client"}))
    assert what_if(log, columns={"session": "none"}).sessions is None


@pytest.mark.parametrize(
    ("header", "row"),
    [
        (ACCESS_LOG.replace(",client", ""), lambda at, s, t: f"{at},{s},{t},0,served,200\n"),
        ("time,service,duration\n", lambda at, s, t: f"{at},{s},{t}\n"),
        ("", lambda at, s, t: nginx(at, f"/{s}/", took=t, address=f"192.0.2.{ord(s)}")),
    ],
    ids=["an access log of six columns", "a plain trace", "nginx, in whole seconds"],
)
def test_scripts_that_wait_for_their_answers_are_found_in_any_log(what_if, header, row):
    result = lru(what_if(header + scripts(row)))
    assert result.served == 60 and result.starts > 40


def test_an_access_log_that_a_spreadsheet_has_rearranged_keeps_its_waits(what_if):
    log = "Client,Status,Outcome,Wait,Duration,Service,Time\nf0,200.0,served,20,1,a,0\n"
    (steps,) = what_if(log + "f0,200.0,served,0,1,a,21.5\n").sessions(1)
    assert [step.delay for step in steps] == [0, 0.5]


def test_an_access_log_of_six_columns_is_read_beside_a_newer_one(tmp_path):
    (old := tmp_path / "old").write_text(ACCESS_LOG.replace(",client", "") + "0,a,1,0,served,200\n")
    (new := tmp_path / "new").write_text(ACCESS_LOG + "9,a,1,0,served,200,f0\n")
    assert load_trace([old, new], TraceFormat({"session": "client"})).sessions.tolist() == [-1, 0]


def test_strangers_behind_one_address_and_a_timer_are_replayed_as_recorded(what_if):
    rng = np.random.default_rng(1)
    crowd = "".join(f"{at:.3f},a,1,0,served,200,f0\n" for at in rng.uniform(0, 600, 200))
    assert what_if(ACCESS_LOG + crowd).sessions is None
    timer = "".join(f"{10 * n + rng.uniform(0, 0.5)},a,{rng.uniform(5, 9)}\n" for n in range(50))
    assert what_if("time,service,duration\n" + timer).sessions is None


def test_a_scanners_404s_start_nothing(what_if):
    paths = ["/wp-admin/", "/.env", "/cgi-bin/x", "/.git/config"] * 5
    scans = "".join(nginx(100 * n + 50, path, 404) for n, path in enumerate(paths))
    for edge in (None, "capacity: 1\nservices: {chat: {emulate: {}}}"):
        result = lru(what_if(CHATS + scans, edge))
        assert (result.served, result.starts) == (21, 1)


def test_a_404_from_a_real_service_needed_that_service(what_if):
    log = CHATS + nginx(50, "/ocr/") + nginx(150, "/ocr/missing", 404)
    assert lru(what_if(log)).starts == 5


@pytest.mark.parametrize(
    ("poll", "passive_paths", "starts"),
    [
        ("/ocr/jobs/7?full=1", "[/jobs/*]", 2),
        ("/upstream/ocr/jobs/7", "[/jobs/*]", 2),
        ("/ocr/jobs/../run", "[/jobs/*]", 42),
        ("/ocr/health", "[]", 42),
        ("/ocr/health", None, 2),
    ],
)
def test_polls_of_a_passive_path_start_nothing(what_if, poll, passive_paths, starts):
    polls = "".join(nginx(100 * n + 50, poll) for n in range(20))
    services = (
        f"{{chat: {{emulate: {{}}}}, ocr: {{emulate: {{}}, passive_paths: {passive_paths}}}}}"
    )
    edge = passive_paths and f"capacity: 1\nservices: {services}"
    assert lru(what_if(CHATS + polls + nginx(3000, "/ocr/run"), edge)).starts == starts


def test_a_start_time_is_asked_for_and_never_taken_to_be_zero(what_if):
    edge = "capacity: 1\nservices: {chat: {emulate: {start_time: 3}}, ocr: {command: ocr, port: 1}}"
    with pytest.raises(InputError, match="give --start-time"):
        scenarios(None, steady({"a": 1}), WhatIf(capacity="1"))
    with pytest.raises(InputError, match="ocr takes to start; give --start-time"):
        what_if(CHATS + nginx(50, "/ocr/"), edge, start_time=None)
    assert lru(what_if(CHATS, edge, start_time=None)).mean_wait_seconds == pytest.approx(3 / 21)
    assert lru(what_if(CHATS, start_time="0")).mean_wait_seconds == 0


def test_a_log_with_no_durations_is_asked_for_a_delivery_time(what_if):
    log = "time,service\n0,a\n5,b\n"
    with pytest.raises(InputError, match="give --delivery-time"):
        what_if(log)
    assert durations(what_if(log, delivery_time="30s")) == [30, 30]


def test_a_request_with_no_duration_takes_its_services_mean(what_if):
    log = "time,service,duration\n0,a,20\n100,a,\n200,a,40\n300,b,0.5\n400,b,\n"
    assert durations(what_if(log)) == [20, 30, 40, 0.5, 0.5]


def test_a_client_that_gave_up_and_tried_again_wanted_one_answer(what_if):
    tries = "".join(f"{at},a,,5,cancelled,0,f0\n" for at in (0, 6, 12))
    served = "18,a,4,2,served,200,f0\n25,a,3,0,served,200,f0\n"
    (steps,) = what_if(ACCESS_LOG + tries + served, columns={"session": "client"}).sessions(1)
    assert [(step.delay, step.duration) for step in steps] == [(0, 4), (1, 3)]


@pytest.mark.parametrize(
    "log",
    [
        nginx(0, "/notes/ws", 101, took=7200) + nginx(100, "/chat/"),
        ACCESS_LOG + "0,notes,7200,0,served,101,f0\n100,chat,1,0,served,200,f1\n",
        ACCESS_LOG + "0,database,7200,0,served,0,\n100,chat,1,0,served,200,f1\n",
    ],
    ids=["a proxy's WebSocket", "the agent's WebSocket", "the agent's TCP connection"],
)
def test_a_connection_that_was_open_for_hours_is_not_taken_for_work(what_if, log):
    with pytest.raises(InputError, match="give --connections idle"):
        what_if(log)
    assert lru(what_if(log, connections="idle")).mean_wait_seconds == pytest.approx(10)
    assert lru(what_if(log, connections="busy")).mean_wait_seconds > 3000


def behind_a_swapper(names, starts, longest=3):
    """Each request's arrival, service, work and end, where services run one at a time, in turn."""
    rng, rows = np.random.default_rng(1), []
    at, running, ready, free = 0.0, None, 0.0, 0.0
    for name in names:
        at, work = at + rng.exponential(40), rng.uniform(1, longest)
        if name != running and starts[name]:  # with no start time, all stay running
            running, ready = name, max(at, free) + starts[name]
        free = max(free, end := max(at, ready) + work)
        rows.append((at, name, work, end))
    return rows


def as_llama_swap(rows):
    return "".join(
        json.dumps(
            {"timestamp": EPOCH + end, "model": name, "duration_ms": 1000 * (end - at)}
            | {"req_path": "/v1/chat/completions"}
        )
        + "\n"
        for at, name, _, end in rows
    )


def as_nginx(rows):
    return "".join(nginx(at, f"/{name}/", took=end - at) for at, name, _, end in rows)


@pytest.mark.parametrize(
    ("write", "names", "starts"),
    [
        (as_llama_swap, "aaabbabbb" * 12, {"a": 6, "b": 25}),
        (as_llama_swap, "ab" * 50, {"a": 10, "b": 10}),
        (as_nginx, "aaabbabbb" * 12, {"a": 6, "b": 25}),
        (as_nginx, "aaabbabbb" * 12, {"a": 0, "b": 0}),
    ],
    ids=["llama-swap", "llama-swap, always swapping", "a proxy before it", "no swaps"],
)
def test_the_old_systems_swaps_are_no_part_of_the_work(what_if, write, names, starts):
    rows = behind_a_swapper(names, starts)
    assert durations(what_if(write(rows))) == pytest.approx([row[2] for row in rows], abs=2)
    assert np.mean(durations(what_if(write(rows)))) == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("start", [0, 10])
def test_swaps_are_told_from_work_that_varies_by_more_than_a_start(what_if, start):
    rows = behind_a_swapper("aaabbb" * 80, {"a": start, "b": start}, longest=40)
    work = np.mean([row[2] for row in rows])
    assert np.mean(durations(what_if(as_llama_swap(rows)))) == pytest.approx(work, rel=0.1)


def test_a_swap_waits_for_the_stop_too(what_if):
    log = "time,service,duration\n0,a,1\n100,b,1\n"
    waits = [simulate(what_if(log, stop_time=t), "lru", 1).mean_wait_seconds for t in ("0", "4s")]
    assert waits == pytest.approx([10, 12])
