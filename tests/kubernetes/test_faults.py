"""After each fault, no slot is lost and no GPU is counted twice."""

import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from tests.harness.programs import wait_until
from tests.kubernetes.cluster import (
    POOL,
    apply,
    command,
    events,
    helm_upgrade,
    kubectl,
    listed,
    pods_of,
    process,
    replicas,
    workload,
)
from tests.kubernetes.conftest import NAMES

THREE = ("chat", "embed", "index")


@pytest.fixture
def running(release):
    """Three workloads, with their pods. At the end all six must answer, and three run at once."""
    yield {name: release.get(name) for name in THREE}
    release.await_true_books()
    for name in NAMES:
        assert release.get(name).startswith(name)
    wait_until(lambda: release.books() == release.truth() == ({"node-1": 2, "node-2": 1}, {}))


@contextmanager
def frozen(found):
    found.suspend()
    try:
        yield
    finally:
        found.resume()


@contextmanager
def steady_calls(release, service):
    """Yields the answers so far. None of the calls may fail."""
    answers, is_over = [], []

    def call():
        while not is_over:
            answers.append(release.get(service, "seconds=0.05"))

    with ThreadPoolExecutor(1) as client:
        calling = client.submit(call)
        try:
            yield answers
        finally:
            is_over.append(True)
    calling.result()


def identities():
    pods = listed("pods")
    return {
        (p["metadata"]["uid"], p["status"]["containerStatuses"][0]["restartCount"]) for p in pods
    }


@pytest.mark.parametrize("name", ["embed", "index"])
def test_a_deleted_pod_is_followed_by_its_successor(release, running, name):
    (before,) = pods_of(name)

    kubectl("delete", "pod", running[name])

    (after,) = wait_until(lambda: release.get(name) and pods_of(name))
    assert after["metadata"]["uid"] != before["metadata"]["uid"]
    assert release.get("chat") == running["chat"]


def test_a_pod_that_ignores_sigterm_keeps_its_slot_until_it_has_ended(release, add):
    add(workload("deaf", flags=["deaf"], gpus=2, pod={"terminationGracePeriodSeconds": 6}))
    add(workload("large", gpus=2))
    release.get("deaf")

    release.get("large")

    assert [pod for pod in pods_of("deaf") if pod["status"]["phase"] == "Running"] == []
    assert events("FailedScheduling") == []


def test_anothers_scaling_changes_what_is_placed(release, running):
    kubectl("scale", "deployment/embed", "--replicas=0")
    wait_until(lambda: release.phase("embed") == "stopped")

    kubectl("scale", "deployment/ocr", "--replicas=1")
    wait_until(lambda: release.phase("ocr") == "running")
    assert release.get("ocr") == pods_of("ocr")[0]["metadata"]["name"]

    kubectl("scale", "deployment/speech", "deployment/chat", "--replicas=2")  # there is no room
    wait_until(lambda: (replicas("deployment/speech"), replicas("deployment/chat")) == (0, 1))
    assert "Insufficient" in wait_until(lambda: events("ScaledBack", "speech"))[0]
    assert release.get("chat") == running["chat"]


def test_pods_beyond_max_copies_go_and_the_one_that_serves_stays(release, add):
    add(workload("many"))
    serving = release.get("many")
    # It will be the one that is taken over, and the ReplicaSet would remove it first.
    kubectl("annotate", "pod", serving, "controller.kubernetes.io/pod-deletion-cost=-5")
    kubectl("label", "deployment/many", "slotwise/pool-")
    wait_until(lambda: "many" not in release.services())
    kubectl("scale", "deployment/many", "--replicas=3")
    kubectl("rollout", "status", "deployment/many")

    kubectl("label", "deployment/many", f"slotwise/pool={POOL}")

    wait_until(lambda: len(pods_of("many")) == 1)
    assert release.get("many") == pods_of("many")[0]["metadata"]["name"] == serving


def test_a_pod_that_takes_the_room_of_a_start_fails_no_request(release, running):
    apply(workload("rival", count=1, labels={}))
    wait_until(lambda: events("FailedScheduling"))

    assert release.get("ocr").startswith("ocr-")

    wait_until(lambda: pods_of("rival")[0]["spec"].get("nodeName") or not release.get("speech"))
    assert release.metric("capacity") == 2
    kubectl("delete", "deployment/rival")


def test_a_helm_upgrade_cuts_no_request_and_restarts_no_pod(release, running, add):
    add(workload("slow", load=20))
    release.operate("/services/index/unload", "POST")
    wait_until(lambda: not pods_of("index"))
    before, old = identities(), {each["metadata"]["name"] for each in release.agents()}

    with steady_calls(release, "embed") as answers, ThreadPoolExecutor(2) as clients:
        long = clients.submit(release.get, "chat", "seconds=35")
        cold = clients.submit(release.get, "slow")
        helm_upgrade("--set", "edge.defaults.max_queue=500")
        wait_until(
            lambda: old.isdisjoint(each["metadata"]["name"] for each in release.agents()), 90
        )

    assert (set(answers), long.result()) == ({running["embed"]}, running["chat"])
    assert cold.result().startswith("slow-")
    assert identities() > before
    kubectl("delete", "deployment/slow")


def test_a_connection_to_the_earlier_agent_holds_only_its_own_workload(release, add):
    keys = "{protocol: tcp, listen: '0.0.0.0:6379', insecure: true}"
    add(workload("store", keys, serves="tcp", gpus=2), workload("large", gpus=2))
    old = release.active()
    (agent,) = (each for each in release.agents() if each["metadata"]["name"] == old)

    with (
        ThreadPoolExecutor(1) as client,
        socket.create_connection((agent["status"]["podIP"], 6379), 40) as idle,
    ):
        idle.sendall(b"who\n")
        pod = idle.recv(100)
        release.get("chat")
        kubectl("delete", "pod", old, "--wait=false", namespace="slotwise")
        wait_until(lambda: "draining;" in kubectl("logs", old, namespace="slotwise"))

        assert release.get("embed").startswith("embed-")
        large = client.submit(release.get, "large")
        wait_until(lambda: "store may not be scaled down yet" in release.operate("/requests"))
        idle.sendall(b"who\n")
        assert idle.recv(100) == pod

    assert large.result().startswith("large-")
    wait_until(lambda: old not in {each["metadata"]["name"] for each in release.agents()})


def test_the_standby_serves_within_20_s_of_an_agents_loss_and_no_pod_restarts(release, running):
    before, lost = identities(), release.active()
    agent = process("agent", "/etc/slotwise/edge.yaml", lost)

    with frozen(agent):  # as when its node is cut off: it neither restarts nor gives up the Lease
        began = time.monotonic()
        wait_until(lambda: answers_within_a_second(release, "chat"))
        took = time.monotonic() - began
        assert release.active() != lost

    assert took < 20
    wait_until(lambda: not agent.is_running())  # it learns that it is deposed, and starts anew
    assert {name: release.get(name) for name in THREE} == running
    assert identities() == before
    wait_until(lambda: all(a["status"]["containerStatuses"][0]["ready"] for a in release.agents()))


def answers_within_a_second(release, service):
    url = f"{release.url}/upstream/{service}/"
    return command("sh", "-c", f"curl -fsm 1 {url} || true")


def test_a_killed_agent_takes_its_pods_over_again(release, running):
    before = identities()

    process("agent", "/etc/slotwise/edge.yaml", release.active()).send_signal(signal.SIGKILL)

    wait_until(lambda: answers_within_a_second(release, "chat"))
    assert {name: release.get(name) for name in THREE} == running
    assert identities() == before
    wait_until(lambda: all(a["status"]["containerStatuses"][0]["ready"] for a in release.agents()))


def test_running_services_answer_while_the_api_server_is_frozen(release, running):
    active = release.active()

    with ThreadPoolExecutor(1) as client:
        with frozen(process("kube-apiserver", "--etcd-servers")):
            cold = client.submit(release.get, "ocr")  # its eviction begins, and must be called off
            thaw_at = time.monotonic() + 20  # long after the Lease has lapsed
            while time.monotonic() < thaw_at:
                assert {name: release.get(name) for name in THREE} == running
            assert not cold.done()
        assert cold.result().startswith("ocr-")

    assert release.active() == active


def test_what_changed_during_an_expired_watch_is_caught_up_with(release, running):
    with ExitStack() as cut:
        for agent in release.agents():
            ip = agent["status"]["podIP"]
            for way in (f"INPUT -s {ip} -p tcp --dport", f"OUTPUT -d {ip} -p tcp --sport"):
                rule = f"{way} 6443 -j REJECT --reject-with tcp-reset".split()
                command("iptables", "-I", *rule)
                cut.callback(command, "iptables", "-D", *rule)
        kubectl("create", "configmap", "unseen")  # so that even the newest watch is behind
        process("kube-apiserver", "--etcd-servers").kill()  # the next has no history to go on from
        wait_until(lambda: kubectl("get", "--raw", "/readyz"), 90, ignoring=[AssertionError])
        kubectl("scale", "deployment/embed", "--replicas=0")
        wait_until(lambda: not pods_of("embed"))
        assert release.phase("embed") == "running"

    wait_until(lambda: release.phase("embed") == "stopped")
    assert "the watch of /api/v1/pods has expired" in release.log()


def test_a_drained_node_takes_its_gpus_with_it(release, running):
    kubectl("drain", "node-1", "--delete-emptydir-data")
    try:
        wait_until(lambda: release.metric("capacity") == 1, ignoring=[OSError])
        for name in ("ocr", *THREE):
            release.get(name)
            assert pods_of(name)[0]["spec"]["nodeName"] == "node-2"
    finally:
        kubectl("uncordon", "node-1")
    kubectl("wait", "--for=condition=Available", "deployments", "--all", namespace="slotwise")


@pytest.mark.parametrize("is_found_late", [False, True])
def test_a_lost_node_takes_its_gpus_along_and_its_service_starts_elsewhere(
    release, add, is_found_late
):
    """A workload that is labelled late is as one that an agent finds at its boot."""
    (agent,) = (each for each in release.agents() if each["metadata"]["name"] == release.active())
    (number,) = {"1", "2"} - {agent["spec"]["nodeName"][-1]}
    there = {
        "matchFields": [{"key": "metadata.name", "operator": "In", "values": [f"node-{number}"]}]
    }
    wish = {
        "preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "preference": there}]
    }
    add(workload("moved", pod={"affinity": {"nodeAffinity": wish}}))
    first = release.get("moved")

    if is_found_late:
        kubectl("label", "deployment/moved", "slotwise/pool-")

    with frozen(process("kubelet", f"10.200.0.{number}")):
        kubectl("wait", "--for=condition=Ready=Unknown", f"node/node-{number}", "--timeout=2m")
        kubectl("label", "deployment/moved", f"slotwise/pool={POOL}")
        wait_until(lambda: release.phase("moved") == "stopped", ignoring=[KeyError])
        wait_until(lambda: release.metric("capacity") == int(number))  # as the other node has
        assert release.get("moved") != first

    wait_until(lambda: release.metric("capacity") == 3, 90)
