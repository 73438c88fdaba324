"""What is wrong with one workload is said at once, and harms no other."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.programs import wait_until
from tests.kubernetes.cluster import (
    CHART,
    GPU,
    Refused,
    apply,
    asked_by_agents,
    command,
    events,
    kubectl,
    patch,
    pods_of,
    replicas,
    workload,
)

CRASH = ["sh", "-c", "echo no such model; exit 3"]


@pytest.mark.parametrize(
    ("container", "words"),
    [
        ({"command": CRASH}, "exited with code 3: Error"),
        ({"command": ["/nowhere"]}, "StartError.*no such file"),
        ({"image": "localhost/missing:1"}, "ErrImagePull|ImagePullBackOff"),
        ({"envFrom": [{"secretRef": {"name": "absent"}}]}, 'secret "absent" not found'),
        (
            {"resources": {"limits": {GPU: 1, "memory": "900Ti"}}},
            "Unschedulable.*Insufficient memory",
        ),
    ],
    ids=["crash", "command", "image", "secret", "unschedulable"],
)
def test_a_start_that_cannot_succeed_fails_in_kubernetes_words(release, add, container, words):
    add(workload("broken", container=container))

    with pytest.raises(Refused, match=words):  # long before its start_timeout
        release.get("broken")

    wait_until(lambda: replicas("deployment/broken") == 0 and not pods_of("broken"))
    if container.get("command") == CRASH:
        assert "no such model" in release.operate("/services/broken/logs")


def test_a_kill_for_memory_is_named(release, add):
    add(workload("greedy", container={"resources": {"limits": {GPU: 1, "memory": "64Mi"}}}))

    with pytest.raises(Refused, match="OOMKilled"):
        release.get("greedy", "mib=200")

    assert release.get("greedy").startswith("greedy-")


@pytest.mark.parametrize("count", [0, 1])
def test_a_pod_that_may_not_be_made_fails_at_once(release, add, count):
    add(workload("barred", count=count, pod={"serviceAccountName": "absent"}))

    with pytest.raises(Refused, match='serviceaccount "absent" not found'):
        release.get("barred")


def test_a_paused_deployment_fails_at_once_only_if_it_has_never_been_rolled_out(release, add):
    add(workload("paused", spec={"paused": True}))

    with pytest.raises(Refused, match="paused since before its first rollout"):
        release.get("paused")

    kubectl("rollout", "resume", "deployment/paused")
    wait_until(lambda: release.get("paused"), ignoring=[Refused])
    release.operate("/services/paused/unload", "POST")
    kubectl("rollout", "pause", "deployment/paused")
    assert release.get("paused").startswith("paused-")


def test_a_stateful_set_that_may_make_no_pod_does_not_hold_its_slot(release, add):
    add(workload("barred", kind="StatefulSet", pod={"serviceAccountName": "absent"}))

    with pytest.raises(Refused, match="StatefulSet ml/barred makes no pod"):
        release.get("barred")


def test_a_pod_larger_than_any_node_is_refused_and_evicts_nothing(release, add):
    add(workload("huge", gpus=3))
    pod = release.get("chat")

    with pytest.raises(Refused, match=f"no node of the pool has 3 of {GPU}"):
        release.get("huge")

    assert wait_until(lambda: events("NeverFits", "huge"))
    assert release.get("chat") == pod


def test_a_mistake_in_an_annotation_is_an_event_on_that_workload_alone(release, add):
    add(workload("edited", "{aliases: [first]}"))
    pod = release.get("first")

    kubectl("annotate", "--overwrite", "deployment/edited", "slotwise/service={aliases: [gpt]}")
    apply(workload("misspelt", "{max_wiat: 3s}"), workload("sly", "{origin: 'http://localhost:1'}"))

    for name, words in (
        ("edited", "'gpt' already leads"),
        ("misspelt", "max_wait"),
        ("sly", "origin"),
    ):
        (message,) = wait_until(lambda name=name: events("InvalidService", name))
        assert words in message
    assert release.get("first") == pod
    assert release.get("gpt").startswith("chat-")
    assert "misspelt" not in release.services()


def test_a_pinned_workload_that_is_deleted_evicts_no_other(release, add):
    add(workload("kept", "pinned: true"))
    pods = {name: release.get(name) for name in ("kept", "embed", "ocr")}

    kubectl("delete", "deployment/kept")

    wait_until(lambda: "kept" not in release.services())
    assert (release.get("embed"), release.get("ocr")) == (pods["embed"], pods["ocr"])


def test_room_is_made_on_another_node_when_the_one_with_room_refuses_the_pod(release, add):
    only = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["node-1"]}]}
    terms = {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [only]}}
    add(*(workload(name, pod={"affinity": {"nodeAffinity": terms}}) for name in "abc"))

    assert [release.get(name)[0] for name in "abcabc"] == list("abcabc")


def test_a_workload_that_is_made_anew_starts_again(release, add):
    add(again := workload("again"))
    release.get("again")
    release.operate("/services/again/unload", "POST")

    kubectl("replace", "--force", "-f", "-", given=json.dumps(again))

    assert wait_until(lambda: release.get("again"), ignoring=[Refused]).startswith("again-")


def test_a_pod_too_large_for_a_line_of_the_watch_stops_nothing(release):
    vast = workload("vast", container={"env": [{"name": "X", "value": "<" * 800_000}]}, labels={})
    pod = vast["spec"]["template"] | {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": "vast"},
    }
    pod["spec"]["nodeSelector"] = {"no": "where"}
    kubectl("create", "--raw", "/api/v1/namespaces/ml/pods", "-f", "-", given=json.dumps(pod))
    try:
        assert release.get("embed").startswith("embed-")
        assert "the watch of /api/v1/pods has failed" in release.log()
    finally:
        kubectl("delete", "pod/vast")


def test_a_workload_with_no_label_is_never_touched_and_its_gpu_is_not_ours(release, add):
    apply(workload("theirs", count=1, labels={}))
    add(workload("leaving"))
    release.get("leaving")

    kubectl("label", "deployment/leaving", "slotwise/pool-")
    wait_until(lambda: "leaving" not in release.services() and release.metric("capacity") == 1)
    before = len(asked_by_agents())
    for name in ("chat", "embed", "ocr"):
        release.get(name)

    assert (replicas("deployment/theirs"), replicas("deployment/leaving")) == (1, 1)
    assert "theirs" not in str(asked_by_agents())
    assert "leaving" not in str(asked_by_agents()[before:])
    assert events("FailedScheduling") == []


def test_a_real_autoscaler_is_given_way_to_and_its_workload_can_still_be_evicted(release, add):
    add(workload("scaled"))
    kubectl("autoscale", "deployment/scaled", "--min=2", "--max=3")
    try:
        release.get("scaled")

        (message, *_) = wait_until(lambda: events("ScaledByAnother", "scaled"), 90)
        assert "kube-controller-manager keeps putting replicas back to 2" in message
        release.operate("/services/scaled/unload", "POST")
        wait_until(lambda: not pods_of("scaled"))
    finally:
        kubectl("delete", "hpa/scaled")


def test_a_workload_that_is_always_put_back_is_left_running_and_the_rest_share(release, add):
    add(workload("synced", count=1))

    def heal():
        if replicas("deployment/synced") == 0:
            kubectl("scale", "deployment/synced", "--replicas=1")

    with ThreadPoolExecutor(1) as client:
        asking = client.submit(
            lambda: [release.get(n) for n in ("chat", "embed", "ocr", "speech") * 4]
        )
        wait_until(lambda: heal() or asking.done(), 180)
        assert len(asking.result()) == 16
    assert "keeps putting replicas back to 1" in events("ScaledByAnother", "synced")[0]


def test_a_rolling_update_with_no_spare_gpu_is_told_and_is_brought_to_an_end(release, add):
    add(workload("rolled"))
    old, *_ = [release.get(name) for name in ("rolled", "embed", "ocr")]

    patch("deployment/rolled", {"spec": {"template": {"metadata": {"labels": {"version": "2"}}}}})

    assert "Recreate" in wait_until(lambda: events("RolloutStuck", "rolled"))[0]
    assert release.get("rolled") != old
    assert [each["metadata"]["labels"].get("version") for each in pods_of("rolled")] == ["2"]


def test_a_rolling_update_with_a_spare_gpu_goes_on_to_the_new_pod(release, add):
    add(workload("rolled"))
    old = release.get("rolled")

    kubectl("rollout", "restart", "deployment/rolled")
    kubectl("rollout", "status", "deployment/rolled")

    (new,) = wait_until(lambda: len(pods := pods_of("rolled")) == 1 and pods)
    assert release.get("rolled") == new["metadata"]["name"] != old
    assert events("RolloutStuck") == events("ScaledBack") == []


@pytest.mark.usefixtures("installed")
def test_a_release_whose_services_could_not_be_named_is_refused():
    def check(name):
        made = command("helm", "template", name, CHART, "--set", "image=x")
        kubectl("create", "--dry-run=server", "-f", "-", namespace="default", given=made)

    check("a" * 43)
    with pytest.raises(AssertionError, match="43 characters at most"):
        check("a" * 44)
