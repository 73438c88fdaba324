"""The `kubernetes` key, and workloads' annotations. tests/kubernetes has the real cluster."""

import subprocess
import sys
from pathlib import Path

import pytest

from edge_agent.kubernetes.amounts import requested
from edge_agent.kubernetes.objects import Declared, Subject
from edge_agent.kubernetes.rivalry import Rivalry
from edge_agent.kubernetes.services import admit, candidates, unused_keys
from slotwise.config.document import Document
from slotwise.config.edge import read_edge
from slotwise.errors import InputError
from tests.harness.programs import SLOTWISE

POOL = "name: gpus\nkubernetes: {namespaces: [ml]}\n"


def declared(name, keys="", *, namespace="ml", created="1", amount=1, ports=(("", 80),)):
    subject = Subject("Deployment", namespace, name, f"{namespace}/{name}")
    return Declared(subject, created, keys, amount, ports)


def admitted(*workloads, text="", before=None):
    document = Document(Path("edge.yaml"), POOL + text)
    return admit(document, read_edge(document), candidates(workloads, (), ["ml", "other"]), before)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kubernetes:\n", "1: name: `kubernetes` needs a name"),
        ("name: My Box\nkubernetes:\n", "1: name: .*small letters"),
        ("name: a\nkubernetes: {resource: gpu}\n", "2: kubernetes.resource: should be cpu"),
        ("name: a\nkubernetes: {namespace: ml}\n", "unknown key; did you mean 'namespaces'"),
        (POOL + "capacity: 3\n", "3: capacity: does not go with `kubernetes`"),
        (POOL + "defaults: {evict: pause}\n", "3: defaults.evict: is not a key of a"),
        (POOL + "services: {a: {command: x}}\n", "services.a.command: beside `kubernetes`"),
        (POOL + "services: {a: {max_wait: soon}}\n", "services.a.max_wait: 'soon' is not a"),
        ("capacity: 1\nservices: {a: {workload: b}}\n", "2: services.a.workload: "),
    ],
)
def test_a_mistake_in_the_file_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        read_edge(Document(Path("edge.yaml"), text))


def test_the_file_goes_before_an_annotation_and_that_before_the_defaults():
    text = """defaults: {max_wait: 1s, max_queue: 1, weight: 1}
services:
  chat: {weight: 3, origin: "http://elsewhere"}
  absent: {weight: 3}
  hosted: {address: "https://example.com"}
"""
    config = admitted(declared("chat", "max_queue: 2\nweight: 2\n", amount=2), text=text).config

    chat = config.services["chat"]
    assert (chat.max_wait, chat.max_queue, chat.weight, chat.size) == (1, 2, 3, 2)
    assert (chat.origin.url, list(config.services)) == ("http://elsewhere", ["hosted", "chat"])


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (declared("b", "{max_wiat: 1s}"), "slotwise/service:1: max_wiat: unknown key; did you"),
        (declared("b", "{max_wait: soon}"), "max_wait: 'soon' is not a duration"),
        (declared("b", "{max_wait: 1s"), "bad YAML"),
        (declared("b", "pinned"), "expected lines of `key: value`"),
        (declared("b", "command: sh"), "only keys of placing and routing"),
        (declared("b", "origin: http://elsewhere"), "only keys of placing and routing"),
        (declared("b", 'description: "\\x24{env.HOME}"'), "may hold no variable"),
        (declared("b", "description: " + "x" * 20_000), "over 20,000 characters"),
        (declared("b", "aliases: [gpt]", created="2"), "'gpt' already leads to 'a'"),
        (declared("b", "aliases: [c]", created="0"), "'c' already leads to 'c'"),
        (declared("b", "metadata: {a: &a x, b: *a}"), "may not repeat a value"),
        (declared("b", f"max_wait: {'9' * 19_000}x!"), "is not a duration"),
        (declared("b", "listen: é..b:9000"), "cannot listen on"),
        (declared("a", namespace="other", created="0"), "Deployment ml/a is the service of that"),
        (declared("b", "protocol: tcp"), "tcp needs a port of its own"),
        (declared("b", "listen: 127.0.0.1:8080"), "port 8080 is also that of `listen`"),
        (declared("b", "listen: 192.0.2.1:9000"), "cannot listen on 192.0.2.1:9000"),
        (declared("b", amount=0), "its pods request no nvidia.com/gpu"),
        (declared("b", ports=()), "no containerPort"),
    ],
)
def test_a_workloads_mistake_is_its_own(wrong, message):
    found = admitted(declared("a", "aliases: [gpt]"), wrong, declared("c", created="3"))

    assert list(found.config.services) == ["a", "c"]
    assert list(found.problems) == [wrong.subject]
    assert message in found.problems[wrong.subject]
    assert "edge.yaml" not in found.problems[wrong.subject]


def test_of_two_that_clash_the_edited_one_gives_way_and_keeps_its_last_good_keys():
    newer = declared("b", "aliases: [gpt]", created="2")
    before = admitted(declared("a", "weight: 2"), newer)

    for _ in range(2):
        before = admitted(edited := declared("a", "aliases: [gpt]"), newer, before=before)
        assert list(before.problems) == [edited.subject]
        assert before.config.services["a"].weight == 2
        assert before.config.services["b"].aliases == ("gpt",)


def test_keys_for_a_workload_that_the_pool_lacks_are_warned_of():
    text = "services:\n  chat: {weight: 2}\n  embde: {weight: 2}\n"
    text += "  hosted: {address: 'https://example.com'}\n"
    document = Document(Path("edge.yaml"), POOL + text)
    offered = candidates([declared("chat"), declared("embed")], (), ["ml"])

    (warning,) = unused_keys(document, read_edge(document), offered)

    assert warning.startswith("edge.yaml:5: services.embde: the pool has no workload")
    assert "did you mean 'embed'" in warning


def test_a_pods_request_is_counted_as_kubernetes_does():
    def container(amount, given="requests", **more):
        return {"resources": {given: {"memory": amount}}, **more}

    sidecar = container("100M", restartPolicy="Always")
    spec = {"containers": [container("0.5G", "limits"), container("1Mi"), {}]}
    assert requested(spec, "memory") == 502
    assert requested(spec | {"initContainers": [sidecar, container("2e8")]}, "memory") == 602
    assert requested(spec | {"initContainers": [sidecar, container("1G")]}, "memory") == 1100
    assert requested({"containers": [{"resources": {"requests": {"cpu": "1500m"}}}]}, "cpu") == 1500


def test_a_truce_follows_the_second_undoing_and_doubles():
    rivalry, truces = Rivalry(), []
    for now in (0, 10, 50, 120, 2000):
        rivalry.scaled(1, 0, now)
        rivalry.rescaled(1, now + 1)
        truces.append(sum(rivalry.holds(now + 1 + later) for later in range(500)))
    assert truces == [0, 30, 60, 120, 0]


@pytest.mark.slow
def test_an_agent_with_no_kubernetes_imports_none_of_it(programs):
    traced = {"program": [sys.executable, "-X", "importtime", "-m", "slotwise_cli"]}
    agent = programs.agent({"a": {"emulate": {}}}, options=traced)
    agent.get("a")
    agent.stop()

    assert " edge_agent.agent\n" in agent.log
    assert "kubernetes_asyncio" not in agent.log and "edge_agent.kubernetes" not in agent.log


@pytest.mark.slow
def test_with_no_cluster_the_agent_says_how_to_name_one(tmp_path, monkeypatch):
    (tmp_path / "edge.yaml").write_text(POOL)
    monkeypatch.setenv("KUBECONFIG", str(tmp_path / "absent"))

    done = subprocess.run(
        [*SLOTWISE, "agent", tmp_path / "edge.yaml"], capture_output=True, text=True
    )

    assert done.returncode == 1 and "or set KUBECONFIG" in done.stderr
    assert "Traceback" not in done.stderr
