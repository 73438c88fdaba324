import os

import pytest

from tests.harness.programs import missing, wait_until
from tests.kubernetes.cluster import (
    Release,
    apply,
    forget_events,
    helm_upgrade,
    kubectl,
    listed,
    prepare,
    workload,
)

SIX = [
    workload("chat", "{aliases: [gpt]}", load=0.5),
    workload("embed"),
    workload("ocr", "max_wait: 20s"),
    workload("speech", container={"readinessProbe": None}),
    workload("index", kind="StatefulSet"),
    workload("ranker", "{protocol: grpc, grpc_services: [t.Pod]}", serves="grpc"),
]
NAMES = [each["metadata"]["name"] for each in SIX]


@pytest.fixture(scope="session")
def installed():
    if "KUBE_STATE" not in os.environ:
        missing("a cluster: run make test-kubernetes")
    prepare()
    apply(*SIX)
    helm_upgrade()
    return Release()


@pytest.fixture
def release(installed):
    """With the six workloads, all stopped. At the end, its books must agree with the cluster."""
    wait_until(lambda: sorted(installed.services()) == sorted(NAMES), ignoring=[OSError])
    wait_until(lambda: len(installed.agents()) == 2, 90)  # none is still handing over
    installed.operate("/unload", "POST")
    wait_until(lambda: not listed("pods"))
    forget_events()
    try:
        yield installed
        installed.await_true_books()
        assert "Traceback" not in installed.log()
    finally:
        print(
            *sorted(installed.log().splitlines(), key=lambda line: line.partition("] ")[2])[-80:],
            sep="\n",
        )
        found = kubectl("get", "deployments,statefulsets,services", "-o", "name").split()
        if added := [each for each in found if each.partition("/")[2] not in NAMES]:
            kubectl("delete", *added)


@pytest.fixture
def add(release):
    """Adds workloads, and waits until they are services."""

    def add(*workloads):
        apply(*workloads)
        names = {each["metadata"]["name"] for each in workloads}
        wait_until(lambda: names <= release.services().keys())

    return add
