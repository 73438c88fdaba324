"""A trace's `cold` column, and results by service."""

import pytest

from slotwise import InputError
from slotwise.simulation.compare import Peers, simulate, simulate_peers, summarise
from slotwise.workload.trace import TraceFormat, load_trace
from slotwise_cli.what_if import WhatIf, scenarios
from tests.harness.programs import run

HEAD = "time,service,duration,session,cold\n"
# b stops a between the second and third of x's turns. y has nothing to lose at its first.
TURNS = "0,a,1,x,5\n100,a,1,x,6\n200,b,1,z,\n300,a,1,y,9\n400,a,1,x,7\n500,a,1,x,8\n"
EDGES = {
    "one copy": "capacity: 1\nservices: {a: {emulate: {}}, b: {emulate: {}}}",
    "copies": "capacity: {gpu: 1}\nservices: {a: {emulate: {}, max_copies: 2}, b: {emulate: {}}}",
    "a choice": "capacity: 1\nservices: {c: {emulate: {}}, b: {emulate: {}}}\nchoices: {a: [c]}",
}


@pytest.fixture
def log(tmp_path):
    def write(text):
        (tmp_path / "log.csv").write_text(text)
        return tmp_path / "log.csv"

    return write


def scenario(path, edge=None, **columns):
    trace = load_trace(path, TraceFormat({"session": "session"} | columns))
    if edge is None:
        return scenarios(None, trace, WhatIf(capacity="1", start_time="10"))[0]
    (file := path.with_name("edge.yaml")).write_text(edge)
    return scenarios(file, trace, WhatIf(start_time="10"))[0]


def waited(result):
    """Beyond the starts."""
    return round(result.mean_wait_seconds * result.served - 10 * result.starts, 6)


@pytest.mark.parametrize("edge", EDGES.values(), ids=EDGES)
def test_a_session_pays_once_after_a_stop(log, edge):
    assert waited(simulate(scenario(log(HEAD + TURNS), edge), "lru", 1)) == 7


def test_among_peers_too_and_by_service(log):
    result = simulate_peers(scenario(log(HEAD + TURNS)), Peers(1, 0.0), "lru", 1)
    a, b = result.services["a"], result.services["b"]
    assert (a.served, a.mean_wait_seconds, a.starts, b.served, b.starts) == (5, 27 / 5, 2, 1, 1)
    assert a.p99_wait_seconds == pytest.approx(10, rel=2e-3)


def test_a_session_that_moves_to_another_edge_pays_there(log):
    rows = "0,a,1,x,5,east\n100,a,1,x,6,west\n200,a,1,x,7,west\n"
    moving = scenario(log(HEAD.replace("\n", ",edge\n") + rows))
    result = simulate_peers(moving, Peers(2, None), "lru", 1)
    assert (waited(result), result.services["a"].starts) == (6, 2)


def test_rows_with_no_session_are_one_client(log):
    assert waited(simulate(scenario(log(HEAD + TURNS), session="none"), "lru", 1)) == 9


@pytest.mark.parametrize(
    ("heading", "named", "seconds"),
    [("cold", {"cold": "none"}, 0), ("Cold (ms)", {}, 0.007), ("reread", {}, 0)],
)
def test_the_column_is_taken_by_its_name_or_the_flag(log, heading, named, seconds):
    path = log(HEAD.replace("cold", heading) + TURNS)
    assert waited(simulate(scenario(path, **named), "lru", 1)) == seconds


def test_a_named_column_is_not_also_taken_for_the_duration(log):
    path = log("time,service,latency_s,cold_latency_s\n0,a,1,2\n")
    assert load_trace(path, TraceFormat({"cold": "cold_latency_s"})).colds.tolist() == [2]


@pytest.mark.parametrize("cell", ["warm", "-1", "1e9"])
def test_a_bad_cell_is_named_with_its_line(log, cell):
    with pytest.raises(InputError, match=rf"log.csv:3: in 'cold', .*{cell}.*--cold-column none"):
        load_trace(log(f"{HEAD}0,a,1,x,1\n5,a,1,x,{cell}\n"))


def test_a_column_of_yes_and_no_is_passed_over_with_a_note(log):
    trace = load_trace(log(f"{HEAD}0,a,1,x,True\n5,a,1,x,False\n"))
    assert trace.colds is None and "only whether" in trace.notes[-1]


def test_the_command_notes_the_column_and_gives_each_service(log):
    path = log(HEAD.replace("cold", "reread") + TURNS)
    flags = ("--trace", path, "--capacity=1", "--start-time=10", "--policy=lru")
    flags = ("simulate", *flags, "--session-column=session")
    done = run(*flags, "--cold-column=reread", "--by-service")
    assert "by 'reread' (in s)" in done.stderr
    assert done.stdout.splitlines()[-2].split()[:5] == ["1", "a", "lru", "5", "5.4"]


def test_several_runs_give_each_services_means_and_intervals(log):
    cases = (scenario(log(HEAD + TURNS)), scenario(log(HEAD + TURNS), cold="none"))
    a = summarise([simulate(each, "lru", 1) for each in cases])["services"]["a"]
    assert (a["served"], a["mean_wait_seconds"], a["starts"], a["ci95"]["starts"]) == (5, 4.7, 2, 0)
