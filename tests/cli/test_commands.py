import csv
import json
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from benchmarks.ports import free_port
from tests.harness.programs import ROOT, alive, run, run_json, wait_until, write_edge

BAD_INPUT = [
    ("check missing.yaml", 2, "missing.yaml: cannot read it: No such file"),
    ("agent zero.yaml", 2, "zero.yaml:1: capacity: should be greater"),
    ("index --arrival-rate nan --delivery-rate 1", 2, "the arrival rate must be a positive"),
    ("index --arrival-rate 1", 2, "--delivery-rate"),
    ("load http://127.0.0.1:{port} --rate a=-1", 2, "--rate a=-1"),
    ("load http://127.0.0.1:{port} --rate a=1", 1, "cannot reach http://127.0.0.1"),
    ("status --controller 127.0.0.1:{port}", 1, "cannot reach the controller at 127.0.0.1"),
    ("simulate --rate a=1 --capacity 0", 2, "--capacity 0"),
    ("demo --policy ucb", 2, "no policy called 'ucb'; did you mean"),
    ("demo --clients --peers", 2, "neither --peers nor --edges"),
    ("controller --listen 0.0.0.0:{port}", 2, "open to the network"),
    ("plan", 2, "No such command"),
]


@pytest.mark.parametrize(
    ("line", "code", "message"), BAD_INPUT, ids=[case[0] for case in BAD_INPUT]
)
def test_bad_input_gets_one_line_and_its_exit_code(tmp_path, line, code, message):
    (tmp_path / "zero.yaml").write_text("capacity: 0\nservices: {a: {emulate: {}}}")
    done = run(*line.format(port=free_port()).split(), cwd=tmp_path)
    errors = [text for text in done.stderr.splitlines() if not text.startswith("assuming")]
    assert (done.returncode, done.stdout, len(errors)) == (code, "", 1), done.stderr
    assert message in errors[0]


def test_help_imports_nothing_heavy():
    script = "import sys, slotwise_cli.main; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "typer" in loaded and not {"numpy", "grpc", "aiohttp", "pydantic", "rich"} & set(loaded)


def test_index_prints_the_papers_values():
    index = run_json("index", "--arrival-rate", 10, "--delivery-rate", 5, "--states", 4)["index"]
    assert index == pytest.approx([0, 0.176159, 0.419453, 0.744905, 1.160578], abs=1e-6)


def test_what_if_planning_needs_only_a_log(tmp_path):
    trace = ROOT / "examples/planning/requests.csv"
    flags = (
        "simulate",
        "--trace",
        trace,
        "--capacity",
        "2-3,8",
        "--start-time",
        "20s",
        "--policy",
        "ucb-whittle,lru",
    )
    with ThreadPoolExecutor() as pool:
        table, report = (
            pool.submit(run, *flags, cwd=tmp_path),
            run_json(*flags, "--plot", tmp_path / "p.svg"),
        )
    waits = [block["policies"]["lru"]["mean_wait_seconds"] for block in report["capacities"]]
    assert waits == sorted(waits, reverse=True) and len(waits) == 3
    assert report["policies"]["lru"]["served"] == len(trace.read_text().splitlines()) - 1
    assert f"{waits[0]:.4g}" in table.result().stdout
    assert (tmp_path / "capacity.png").read_bytes().startswith(b"\x89PNG") and (
        tmp_path / "p.svg"
    ).exists()


@pytest.mark.slow
def test_a_trace_replays_and_status_shows_its_totals_and_reasons(programs):
    trace = ROOT / "examples/planning/requests.csv"
    names = [row["model"] for row in csv.DictReader(trace.read_text().splitlines())]
    agent = programs.agent({name: {"emulate": {}} for name in (*names, "[bold]x")}, capacity=3)
    controller = f"127.0.0.1:{agent.event('controller_ready')['listen']}"
    assert programs.load(agent, "--trace", trace, "--speed", 10_000).report()["served"] == len(
        names
    )

    def totals():
        (edge,) = run_json("status", "--controller", controller)["edges"]
        return {
            service["name"]: service["arrivals"]
            for service in edge["services"]
            if service["arrivals"]
        }

    wait_until(lambda: totals() == {name: names.count(name) for name in names})
    shown = run("status", "--controller", controller).stdout
    assert "[bold]x" in shown and all(
        re.search(r"\w replaces \S+: [a-z]", each) for each in (shown, agent.log)
    )


@pytest.mark.slow
def test_a_trace_says_where_each_request_enters(tmp_path):
    rows = "".join(f"{10 * n},a,1,{'west' if n else 'east'}\n" for n in range(10))
    (trace := tmp_path / "trace.csv").write_text("time,service,duration,edge\n" + rows)
    flags = ("simulate", "--trace", trace, "--capacity=1", "--start-time=5s", "--policy=lru")
    alone = run_json(*flags, "--edges=2", "--alone")["policies"]["lru"]
    assert (alone["starts"], alone["forwarded"], alone["mean_wait_seconds"]) == (2, 0, 1)
    shared = run_json(*flags, "--edges=2")["policies"]["lru"]
    assert shared["starts"] == 1 and shared["forwarded"] in (0.1, 0.9)
    assert "names 2 edges, but --edges is 1" in run(*flags, "--edges=1").stderr


@pytest.mark.slow
def test_the_demo_of_peers_shows_the_gain():
    report = run_json("demo", "--peers", "--seconds", 16)
    alone, shared = report["alone"], report["shared"]
    assert alone["sent"] == alone["served"] == shared["served"] > 100
    assert alone["forwarded"] == 0 < shared["forwarded"] and shared["starts"] < alone["starts"] / 2


@pytest.mark.slow
def test_the_demo_of_clients_shows_the_gain():
    runs = run_json("demo", "--clients", "--seconds", 24)["runs"]
    lru, ours = runs["lru"], runs["ucb-whittle"]
    assert lru["sent"] == lru["served"] == ours["served"] > 20
    assert ours["starts"] < 0.6 * lru["starts"]


@pytest.mark.slow
def test_sessions_that_were_sent_and_logged_are_simulated_as_sessions(programs, tmp_path):
    sessions = [{"service": name, "clients": 1, "requests": 20, "think": 0.01} for name in "ab"]
    (tmp_path / "sessions.yaml").write_text(json.dumps({"sessions": sessions}))
    services = {name: {"emulate": {"start_time": 0.5, "delivery_time": 0.05}} for name in "ab"}
    agent = programs.agent(services, access_log="access.csv")
    assert programs.load(agent, "--workload", "sessions.yaml").report()["served"] == 40
    agent.stop()
    flags = ("simulate", agent.file, "--trace", tmp_path / "access.csv")
    alone, shared = (run_json(*flags, *more)["policies"] for more in ((), ("--edges=2",)))
    assert alone["ucb-whittle"]["starts"] < 10 < 25 < alone["lru"]["starts"]
    assert shared["ucb-whittle"]["starts"] == 2


def test_the_demo_runs_the_real_system():
    report = run_json("demo", "--seconds", 3, "--edges", 1, "--policy", "q-whittle")
    assert report["sent"] == report["served"] == report["arrivals_at_controller"] > 400
    assert report["failed"] == 0 and report["tables_applied"] > 1
    assert report["lower_bound"] == pytest.approx(3.5198, abs=1e-4) and report["cost"] > 2


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_demo_leaves_no_process(programs, how, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    demo = programs.start("demo", "--edges", 1)
    children = wait_until(lambda: len(found := psutil.Process(demo.pid).children()) == 3 and found)
    demo.signal(how)
    assert demo.process.wait(40) == (130 if how == signal.SIGINT else -9)
    wait_until(
        lambda: not any(alive(child.pid) for child in children), 0 if how == signal.SIGINT else 40
    )


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_reproduce_writes_every_plot_and_table(tmp_path):
    report = run_json("reproduce", "--quick", "--out", tmp_path)
    assert {path.stem for path in tmp_path.glob("*.csv")} == set(report["experiments"])
    assert len(list(tmp_path.glob("*.png"))) == 5
    assert report["experiments"]["optimality-gap"][-1]["gap_percent"] == pytest.approx(
        1.31, abs=0.01
    )


@pytest.mark.slow
@pytest.mark.timeout(400)
def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "-q"]
    subprocess.check_call([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT])
    subprocess.check_call([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"])
    wheel = next(tmp_path.glob("*.whl"))
    subprocess.check_call(
        [
            *pip,
            "--python",
            tmp_path / "env/bin/python",
            "install",
            "-c",
            ROOT / "constraints.txt",
            wheel,
        ]
    )
    demo = [tmp_path / "env/bin/slotwise", "demo", "--seconds", "3", "--json"]
    assert json.loads(subprocess.check_output(demo, cwd=tmp_path))["served"] > 800


def test_a_repeated_flag_adds_up_or_else_is_warned_of():
    flags = ("--rate=a=1", "--seconds=5", "--policy", "lru", "--policy=greedy-dual", "--capacity=1")
    done = run("simulate", *flags, "--start-time=1", "--seed", "1", "--seed", "2", "--json")
    assert list(json.loads(done.stdout)["policies"]) == ["lru", "greedy-dual"]
    assert "--seed takes one value" in done.stderr


def test_simulate_sends_a_request_for_a_choice_to_what_will_answer_soonest(tmp_path):
    services = {name: {"emulate": {"delivery_time": 1, "start_time": 10}} for name in "abc"}
    file = write_edge(tmp_path / "edge.yaml", services, choices={"any": list("abc")})

    def wait(*rates):
        flags = ("--seconds=6000", "--policy=ucb-whittle", *(f"--rate={each}" for each in rates))
        report = run_json("simulate", file, "--rate=b=0.02", "--rate=c=0.02", *flags)
        return report["policies"]["ucb-whittle"]["mean_wait_seconds"]

    assert wait("a=0.02", "any=0.06") < 0.7 * wait("a=0.08")


def test_a_what_if_leaves_an_earlier_plot_alone(tmp_path):
    (tmp_path / "capacity.png").write_text("mine")
    flags = ("--rate=a=1", "--seconds=5", "--policy=lru", "--capacity=1-2", "--start-time=1")
    report = run_json("simulate", *flags, cwd=tmp_path)
    assert (tmp_path / "capacity.png").read_bytes() == b"mine"
    assert (tmp_path / report["plot"]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_reproduce_leaves_earlier_results_alone(tmp_path):
    (earlier := tmp_path / "results/optimality-gap.csv").parent.mkdir()
    earlier.write_text("mine")
    report = run_json("reproduce", "--quick", cwd=tmp_path)
    assert earlier.read_text() == "mine"
    assert (tmp_path / report["out"] / earlier.name).is_file()


@pytest.mark.slow
def test_load_sends_a_logs_demand_and_not_its_polls_or_scans(programs, tmp_path):
    rows = "0,a,0,/run,200\n0.1,b,0,/health,200\n0.2,wp-admin,0,/,404\n0.3,a,0,/run,200\n"
    (trace := tmp_path / "trace.csv").write_text("time,service,duration,path,status\n" + rows)
    agent = programs.agent({name: {"emulate": {}} for name in "ab"})
    sent = run("load", agent.url, "--trace", trace, "--json").stdout
    assert {name: each["sent"] for name, each in json.loads(sent)["services"].items()} == {"a": 2}
