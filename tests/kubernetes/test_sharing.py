"""Workloads share the GPUs."""

import json
import random
import socket
import time
import urllib.request
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.programs import fetch, metric, wait_until
from tests.kubernetes.cluster import (
    NAME,
    POOL,
    apply,
    asked_by_agents,
    command,
    events,
    helm_upgrade,
    kubectl,
    listed,
    patch,
    pods_of,
    replicas,
    workload,
)
from tests.kubernetes.conftest import NAMES


def arrivals(release):
    report = json.loads(
        release.slotwise("status", "--edge", POOL, "--json", component="-controller")
    )
    return Counter({s["name"]: int(s["arrivals"]) for s in report["edges"][0]["services"]})


def served(release):
    lines = fetch(f"{release.admin}/metrics")
    return Counter(
        {n: metric(lines, "slotwise_request_duration_seconds_count", service=n) for n in NAMES}
    )


def test_six_workloads_share_three_gpus_through_300_requests(release):
    asked = random.Random(1).choices(NAMES, [8, 5, 3, 2, 2, 2], k=300)
    before = arrivals(release), served(release)

    with ThreadPoolExecutor(4) as clients:
        answers = list(clients.map(lambda name: release.get(name, "seconds=0.05"), asked))

    assert [pod.partition("-")[0] for pod in answers] == asked
    assert release.metric("starts_total") > 20
    assert events("FailedScheduling") == []
    assert served(release) - before[1] == Counter(asked)
    wait_until(lambda: arrivals(release) - before[0] == Counter(asked))


def test_a_pod_is_used_before_the_kubelet_finds_it_ready_but_not_before_it_is(release, add):
    slow_probe = {"httpGet": {"path": "/ready", "port": 8000}, "initialDelaySeconds": 300}
    add(workload("eager", load=2, container={"readinessProbe": slow_probe}))

    assert release.get("eager").startswith("eager-")  # and not the 503 of a server that loads
    assert not pods_of("eager")[0]["status"]["containerStatuses"][0]["ready"]


def test_a_probe_that_only_the_kubelet_can_run_is_waited_for(release, add):
    probe = {"exec": {"command": ["true"]}, "initialDelaySeconds": 3, "periodSeconds": 1}
    add(workload("patient", load=2, container={"readinessProbe": probe}))

    release.get("patient")
    assert pods_of("patient")[0]["status"]["containerStatuses"][0]["ready"]


def test_a_large_pod_gets_a_whole_node(release, add):
    add(workload("large", gpus=2))
    for name in ("chat", "embed", "ocr"):
        release.get(name)

    release.get("large")

    assert pods_of("large")[0]["spec"]["nodeName"] == "node-1"
    assert len(listed("pods")) == 2  # the one on the other node was left alone
    assert events("FailedScheduling") == []


def test_a_tcp_server_is_reached_on_its_own_port(release, add):
    add(workload("store", "{protocol: tcp, listen: '0.0.0.0:6379', insecure: true}", serves="tcp"))
    (agent,) = (each for each in release.agents() if each["metadata"]["name"] == release.active())

    with socket.create_connection((agent["status"]["podIP"], 6379), 40) as client:
        client.sendall(b"hello\n")
        assert client.recv(100).startswith(b"store-")


@pytest.mark.parametrize("kind", ["Deployment", "StatefulSet"])
def test_copies_are_replicas_and_each_is_drained_before_it_goes(release, add, kind):
    add(workload("busy", "{max_copies: 3, max_concurrency: 1}", kind=kind))

    with ThreadPoolExecutor(9) as clients:
        answers = list(clients.map(lambda _: release.get("busy", "seconds=1"), range(36)))
        assert len(set(answers)) == replicas(f"{kind}/busy") == 3
        long = [clients.submit(release.get, "busy", f"seconds={n}") for n in (12, 8)]
        wait_until(lambda: release.metric("in_service", service="busy") == 2)

        release.get("embed")  # which takes the room of the idle copy
        kubectl("annotate", "--overwrite", f"{kind}/busy", "slotwise/service={max_copies: 1}")

        assert len({each.result() for each in long}) == 2
    wait_until(lambda: replicas(f"{kind}/busy") <= 1)
    assert release.metric("failures_total", service="busy") == 0
    assert events("FailedScheduling") == []


def test_an_apps_own_service_leads_to_the_agent(release):
    ports = [{"name": "web", "port": 80, "targetPort": "own"}, {"name": "metrics", "port": 9100}]
    spec = {"selector": {"app": "embed"}, "ports": ports[::-1]}
    apply({"apiVersion": "v1", "kind": "Service", "metadata": {"name": "embed"}, "spec": spec})
    url = f"http://{listed('services')[0]['spec']['clusterIP']}/"
    release.get("embed")
    wait_until(lambda: fetch(url), ignoring=[OSError])

    kubectl("label", "service/embed", f"slotwise/pool={POOL}")
    wait_until(lambda: "remove its selector" in "".join(events("NotLedToAgent", "embed")))
    patch("service/embed", {"spec": {"selector": None}})
    wait_until(
        lambda: [s["metadata"]["name"] for s in listed("endpointslices")] == ["embed-slotwise"]
    )
    release.operate("/unload", "POST")

    wait_until(lambda: not pods_of("embed"))
    wait_until(lambda: fetch(url), ignoring=[OSError])  # once kube-proxy has heard
    assert all(fetch(url).startswith("embed-") for _ in range(10))
    assert "what targets 9100 leads nowhere" in "".join(events("NotLedToAgent", "embed"))
    kubectl("label", "service/embed", "slotwise/pool-")
    wait_until(lambda: not listed("endpointslices"))


def test_logs_and_ps_work_in_the_agents_pod(release):
    release.get("gpt", "say=hello+from+the+pod")

    wait_until(lambda: "hello from the pod" in release.slotwise("logs", "chat"))
    assert "chat" in release.slotwise("ps")


def test_an_idle_agent_asks_for_nothing_and_only_renews_its_lease(release):
    time.sleep(1)  # the last stop's calls
    before = len(asked_by_agents())

    wait_until(lambda: len(asked_by_agents()) >= before + 5)

    assert set(asked_by_agents()[before:]) == {("patch", "leases", NAME)}


def test_the_ports_are_guarded_and_the_annotated_one_has_the_metrics(release):
    for url in (f"{release.admin}/services", f"http://{release.controller}:7071/metrics"):
        with pytest.raises(urllib.error.HTTPError, match="401"):
            fetch(url)
    texts = [
        fetch(
            f"http://{a['status']['podIP']}:{a['metadata']['annotations']['prometheus.io/port']}/metrics"
        )
        for a in release.agents()
    ]
    assert sorted("slotwise_capacity" in each for each in texts) == [False, True]


def test_an_uninstall_leaves_the_pods_and_the_keys_and_no_slice(release):
    meta = {"name": "embed", "labels": {"slotwise/pool": POOL}}
    spec = {"ports": [{"port": 80, "targetPort": 8000}]}
    apply({"apiVersion": "v1", "kind": "Service", "metadata": meta, "spec": spec})
    wait_until(lambda: listed("endpointslices"))
    pod, tokens = release.get("embed"), release.tokens

    command("helm", "uninstall", POOL, "--namespace", "slotwise", "--wait")
    try:
        wait_until(lambda: not listed("endpointslices") and not release.agents(), 90)
    finally:
        helm_upgrade()
        release.find()

    assert wait_until(lambda: release.get("embed"), ignoring=[OSError]) == pod
    assert release.tokens == tokens
