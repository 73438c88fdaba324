"""Sessions in traces and workload files."""

import json
import math

import numpy as np
import pytest

from slotwise import InputError
from slotwise.sessions import Step
from slotwise.workload.poisson import load_workload
from slotwise.workload.sessions import drawn, recorded
from slotwise.workload.trace import TraceFormat, load_trace


def sessions(tmp_path, text, column):
    (path := tmp_path / "log").write_text(text)
    trace = load_trace(path, TraceFormat({"session": column}))
    found = recorded(trace, trace.services, trace.durations)
    # One NaN is not equal to another, unless it is the same object.
    return [
        [s._replace(cold=math.nan) if math.isnan(s.cold) else s for s in each] for each in found
    ]


def test_a_gap_counts_from_the_answer_and_an_overlap_from_the_sending(tmp_path):
    rows = "0,a,2,x\n1,b,1,\n2.5,a,4,x\n3,b,1,y\n3.5,b,1,x\n9,a,1,\n"
    assert sessions(tmp_path, "time,service,duration,who\n" + rows, "who") == [
        [Step(0, 2, 0), Step(0, 4, 0.5), Step(1, 1, 1, overlaps=True)],
        [Step(1, 1, 1, is_lone=True)],
        [Step(1, 1, 3)],
        [Step(0, 1, 9, is_lone=True)],
    ]


def test_the_wait_in_an_access_log_is_no_part_of_a_gap(tmp_path):
    head = "time,service,duration,wait,outcome,status,client\n"
    rows = "0,a,1,20,served,200,f0\n21.5,a,,3,cancelled,0,f0\n25,a,1,0,served,200,f0\n"
    (steps,) = sessions(tmp_path, head + rows, "client")
    assert [step.delay for step in steps] == [0, 0.5, 0.5]


def test_a_known_logs_client_is_its_address_without_the_port(tmp_path):
    def line(at, address):
        request = {"remote_addr": address, "host": "a.test", "method": "GET", "uri": "/"}
        entry = {"logger": "http.log.access", "status": 200, "size": 1}
        return json.dumps(entry | {"ts": 1.7e9 + at, "duration": 1, "request": request}) + "\n"

    text = line(0, "10.0.0.1:4000") + line(1, "10.0.0.2:4000") + line(2, "10.0.0.1:4001")
    assert [len(each) for each in sessions(tmp_path, text, "client")] == [2, 1]


def test_a_session_column_that_is_not_there_is_an_error(tmp_path):
    with pytest.raises(InputError, match="sesion"):
        sessions(tmp_path, "time,service,duration,session\n0,a,1,x\n", "sesion")


def workload(tmp_path, text):
    (path := tmp_path / "w.yaml").write_text(text)
    return load_workload(path)


def test_a_workloads_sessions_have_the_means_that_it_gives(tmp_path):
    text = """
    rates: {c: 0.01}
    sessions:
      - {service: a, every: 20s, requests: 10, think: 2s}
      - {service: b, clients: 3, requests: 7, think: 0}
    """
    given = workload(tmp_path, text)
    made = [list(each) for each in drawn(given, 20_000, 1, range(3), [1.0] * 3)]
    a, b, c = ([s for s in made if given.names[s[0].service] == name] for name in "abc")
    assert [s[0].delay for s in made] == sorted(s[0].delay for s in made)
    assert (len(a), np.mean([len(s) for s in a])) == pytest.approx((1000, 10), rel=0.1)
    assert np.mean([step.delay for s in a for step in s[1:]]) == pytest.approx(2, rel=0.05)
    assert [[step.delay for step in s] for s in b] == [[0] * 7] * 3
    assert {len(s) for s in c} == {1} and len(c) == pytest.approx(200, rel=0.2)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("requests: 5, think: 1", "exactly one of"),
        ("every: 5, clients: 2, requests: 5, think: 1", "exactly one of"),
        ("clients: 2, requests: 2.5, think: 1", "whole number"),
        ("every: 5, requests: 0, think: 1", "requests"),
        ("every: 5, requests: 5, thinks: 1", "think"),
    ],
)
def test_a_bad_session_gets_its_line_and_cause(tmp_path, keys, message):
    with pytest.raises(InputError, match=f"w.yaml:2: .*{message}"):
        workload(tmp_path, f"sessions:\n  - {{service: a, {keys}}}\n")
