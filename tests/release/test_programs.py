"""A program that follows a release's manual keeps working."""

import json
import re
import subprocess
import urllib.error
from itertools import product

import pytest
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.ports import free_port
from slotwise import Client
from tests.harness.programs import ROOT, backend, fetch, need, run_json, wait_until
from tests.release.changes import ADDED_LABELS, EXCUSED, RELEASES

QUERIES = ("ListEdges", "LocateService?service=a")
QUERIES += tuple(f"Get{it}?edge=edge" for it in ("Placement", "Estimates", "IndexTable", "History"))
ROUTES = ("GET /health", "GET /models", "GET /running", "GET /props", "POST /models/unload")
ROUTES += ("POST /api/models/unload/NAME", "POST /api/models/unload", "POST /models/load")
ADMIN_ROUTES = ("POST /services/NAME/warm", "GET /services", "GET /services/NAME/logs")
ADMIN_ROUTES += ("POST /services/NAME/unload", "POST /unload", "POST /reload", "POST /uncordon")


def fields(document, path=""):
    """Every path into some JSON, with the type at its end."""
    if isinstance(document, dict):
        return {path}.union(*(fields(value, f"{path}.{key}") for key, value in document.items()))
    if isinstance(document, list):
        return {path}.union(*(fields(value, f"{path}[]") for value in document))
    kind = "number" if type(document) in (int, float) else type(document).__name__
    return {path} if document is None else {path, f"{path}: {kind}"}


def lost(release, old, new):
    """What is gone, less the fields that the release's manual never named."""
    words = set(re.findall(r"\w+", " ".join(release.manual.values())))
    return {
        entry
        for entry in old - new - EXCUSED
        if entry[:1] != "." or re.findall(r"\w+", entry.partition(": ")[0])[-1] in words
    }


def answered(url, routes, release):
    """Those of the routes that the release's manual names and that answer, with their answers."""
    answers, manual = {}, " ".join(release.manual.values())
    for route in routes:
        method, path = route.split()
        if path not in manual:
            continue
        body = b'{"model": "a"}' if method == "POST" else None
        try:
            text = fetch(url + path.replace("NAME", "a"), body)
        except urllib.error.HTTPError as error:
            error.close()
        else:
            answers[route] = json.loads(text) if text.startswith("{") else text
    return answers


def series(url, added=()):
    found = set()
    for family in text_string_to_metric_families(fetch(f"{url}/metrics")):
        for sample, left_out in product(family.samples, [(), *added]):
            labels = sorted(each for each in sample.labels.items() if each[0] not in left_out)
            found.add(f"{family.type} {sample.name} {labels}")
    return found


def test_every_command_flag_key_and_name_is_still_there(release, today):
    old, new = (set(tree.report("surface.py")) for tree in (release, today))
    assert {"command agent --listen", "key edge: services.container.gpus", "name Client"} <= old
    assert not {entry for entry in old - new - EXCUSED if not entry.startswith("required")}
    for entry in new - old:  # only what is new itself may require anything
        if entry.startswith("required"):
            owner = entry.removeprefix("required ").rpartition("." if ":" in entry else " ")[0]
            if "." in entry and ":" in entry:  # A key that had no keys of its own has a new form.
                assert not any(known.startswith(f"key {owner}.") for known in old), entry
                continue
            assert not any(known.partition(" ")[2] == owner.split(" <")[0] for known in old), entry


def test_every_json_field_route_and_series_is_still_there(release, today, programs, tmp_path):
    def observe(tree, store):
        options, found = tree.options, set()
        controller = programs.controller(f"--store={store}", **options)
        origin = {"origin": f"http://127.0.0.1:{free_port()}", "on_miss": "forward"}
        services = {"a": {"command": backend()}, "b": {"emulate": {}, "evict": "pause", **origin}}
        services["a"]["passive_paths"] = "/up"
        agent = programs.agent(
            services, capacity=2, controllers=[controller.address], options=options
        )
        agent.event("connected")
        answers = {"passive": json.loads(fetch(f"{agent.url}/upstream/a/up"))}
        for path in ("upstream/b/", "upstream/c/", "v1/models", "v1/models/a"):
            try:
                answers[path] = json.loads(fetch(f"{agent.url}/{path}"))
            except urllib.error.HTTPError as error:
                answers[f"{path} {error.status}"] = json.load(error)
        answers["load"] = run_json(
            "load", agent.url, "--rate=a=20", "--rate=b=20", "--seconds=4", **options
        )
        with Client(controller.address) as client:
            wait_until(lambda: client.get_history("edge").traffic)
        asks = ("--controller", controller.address)
        answers["status"] = run_json("status", *asks, **options)
        answers |= {
            query: json.loads(fetch(f"{controller.admin}/api/{query}")) for query in QUERIES
        }
        for program in (controller, agent):
            found |= series(program.admin, ADDED_LABELS if tree is today else ())
            found |= {f"{path} {fetch(program.admin + path)}" for path in ("/healthz", "/readyz")}
        routes = answered(agent.url, ROUTES, release) | answered(agent.admin, ADMIN_ROUTES, release)
        assert release.name != RELEASES[-1] or routes.keys() == {*ROUTES, *ADMIN_ROUTES}
        found, answers = found | routes.keys(), answers | routes
        assert agent.stop() == 0
        answers["forget"] = run_json("forget", "edge", *asks, **options)
        assert controller.stop() == 0
        answers["copy-store"] = run_json("copy-store", store, f"{store}.copy", **options)
        for program in (controller, agent):
            lines = map(json.loads, program.log.splitlines())
            answers |= {f"log {line['event']}": line for line in lines if "event" in line}
        return found | fields(answers)

    old = observe(release, tmp_path / "old.db")
    assert ".status.edges[].services[].arrivals: number" in old and len(old) > 300
    assert not lost(release, old, observe(today, tmp_path / "new.db"))


@pytest.mark.parametrize("release", RELEASES[-1:], indirect=True)
@pytest.mark.parametrize(
    "command",
    [
        "check {examples}/emulated/edge.yaml --commands",
        "index --arrival-rate=10 --delivery-rate=5",
        "simulate {examples}/emulated/edge.yaml --workload {examples}/emulated/workload.yaml",
        "simulate --trace {examples}/planning/requests.csv --capacity=1-2 --start-time=20s",
        "demo --seconds=3",
        "reproduce --quick --out=results",
    ],
)
def test_every_json_field_of_a_report_is_still_there(release, today, tmp_path_factory, command):
    """These take long, so only the last release is run. It was held to the ones before it."""
    words = [word.format(examples=release.root / "examples") for word in command.split()]
    old, new = (
        fields({words[0]: run_json(*words, cwd=tmp_path_factory.mktemp("run"), **tree.options)})
        for tree in (release, today)
    )
    assert len(old) > 3 and not lost(release, old, new)


def test_the_controllers_protocols_have_only_grown(release):
    """Peers speak one version of their protocol, which releases had in peer.proto."""
    rules = {"use": ["FILE"], "ignore": ["proto/slotwise/v1/peer.proto"]}
    config = json.dumps({"version": "v2", "modules": [{"path": "proto"}], "breaking": rules})
    command = [need("buf"), "breaking", "--config", config, "--against", release.root]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
