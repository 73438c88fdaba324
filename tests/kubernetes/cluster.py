"""The cluster of scripts/with-cluster, with the chart installed, as kubectl and helm show it."""

import base64
import json
import os
import subprocess
import tempfile
import urllib.error
import urllib.request
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

import grpc
import psutil

from tests.harness.programs import ROOT, fetch, metric, wait_until

GPU, GPUS = "example.com/gpu", {"node-1": 2, "node-2": 1}
IMAGE, POOL, NAME = "localhost/slotwise:1", "gpus", "slotwise-gpus"
CHART = ROOT / "deploy/helm/slotwise"
VALUES = {"image": IMAGE, "kubernetes": {"namespaces": ["ml"], "resource": GPU}}
_FORGOTTEN = [""]
_SERVER = Path(__file__).with_name("server.py").read_text()


def command(*words, given=None):
    done = subprocess.run(list(map(str, words)), input=given, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def kubectl(*words, namespace="ml", given=None):
    return command("kubectl", "--namespace", namespace, *words, given=given)


def listed(kind, *flags, namespace="ml"):
    return json.loads(kubectl("get", kind, *flags, "-o", "json", namespace=namespace))["items"]


def apply(*items):
    kubectl(
        "apply", "-f", "-", given=json.dumps({"apiVersion": "v1", "kind": "List", "items": items})
    )


def patch(what, change):
    kubectl("patch", what, "--type=merge", "-p", json.dumps(change))


def pods_of(name):
    return listed("pods", "-l", f"app={name}")


def replicas(what):
    return int(kubectl("get", what, "-o", "jsonpath={.spec.replicas}"))


def forget_events():
    kubectl("delete", "--raw", "/api/v1/namespaces/ml/events")
    _FORGOTTEN.append(datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ"))


def events(reason, name=None):
    """Their messages. Kubernetes' scheduler writes a repeated one again after six minutes."""
    only = f"reason={reason}" + (f",involvedObject.name={name}" if name else "")
    found, since = listed("events", "--field-selector", only), _FORGOTTEN[-1]
    return [each["message"] for each in found if (each["eventTime"] or since) >= since]


def workload(
    name, keys="", *, kind="Deployment", serves="http", load=0, flags=(), gpus=1, count=0, **more
):
    """`more` has further keys of its `container`, its `pod` and its `spec`, and its `labels`."""
    container = {
        "name": "server",
        "image": IMAGE,
        "command": ["/opt/slotwise/bin/python", "-c", _SERVER, serves, str(load), *flags],
        "ports": [{"name": "own", "containerPort": 8000}],
        "resources": {"limits": {GPU: gpus}},
    }
    if serves == "http":
        container["readinessProbe"] = {"httpGet": {"path": "/ready", "port": "own"}}
    pod = {"containers": [container | more.get("container", {})], **more.get("pod", {})}
    return {
        "apiVersion": "apps/v1",
        "kind": kind,
        "metadata": {
            "name": name,
            "labels": more.get("labels", {"slotwise/pool": POOL}),
            "annotations": {"slotwise/service": keys},
        },
        "spec": {
            "replicas": count,
            "selector": {"matchLabels": {"app": name}},
            "template": {"metadata": {"labels": {"app": name}}, "spec": pod},
            **more.get("spec", {}),
        },
    }


def prepare():
    """Gives the nodes their GPUs, and the controller a volume."""
    for node, count in GPUS.items():
        capacity = json.dumps({"status": {"capacity": {GPU: str(count)}}})
        kubectl("patch", "node", node, "--subresource=status", "--type=merge", "-p", capacity)
    folder = tempfile.mkdtemp(dir=os.environ["KUBE_STATE"])
    os.chown(folder, 10001, 10001)
    volume = {"capacity": {"storage": "1Gi"}, "accessModes": ["ReadWriteOnce"]}
    apply(
        {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": "ml"}},
        {
            "apiVersion": "v1",
            "kind": "PersistentVolume",
            "metadata": {"name": Path(folder).name.replace("_", "x")},
            "spec": volume | {"hostPath": {"path": folder}},
        },
    )
    wait_until(lambda: all(GPU in each["status"]["allocatable"] for each in listed("nodes")))


def helm_upgrade(*flags):
    where = ("--namespace", "slotwise", "--create-namespace")
    words = ("upgrade", "--install", POOL, CHART, *where, "--wait", "--values", "-", *flags)
    command("helm", *words, given=json.dumps(VALUES))


def process(*words):
    """The one process of this cluster whose command has these words."""
    root = psutil.Process(int(Path(os.environ["KUBE_STATE"], "pid").read_text()))
    (found,) = (each for each in root.children(recursive=True) if _has(each, words))
    return found


def _has(each, words):
    try:
        return {*words} <= {each.name(), *each.cmdline(), *each.environ().values()}
    except psutil.Error:
        return False


def asked_by_agents():
    """The verb, resource and name of each call that they have made, from the audit log."""
    lines = Path(os.environ["KUBE_STATE"], "audit.log").read_text().split("\n")[:-1]
    calls = [(each["verb"], each.get("objectRef", {})) for each in map(json.loads, lines)]
    return [(verb, what.get("resource"), what.get("name")) for verb, what in calls]


class Release:
    """The installed chart, reached by its Services."""

    def __init__(self):
        self.find()

    def find(self):
        services = listed("services", namespace="slotwise")
        at = {each["metadata"]["name"]: each["spec"]["clusterIP"] for each in services}
        self.ip, self.controller = at[NAME], at[f"{NAME}-controller"]
        self.url, self.admin = f"http://{self.ip}:8080", f"http://{at[f'{NAME}-admin']}:8081"
        (secret,) = listed("secrets", "-l", "app.kubernetes.io/name=slotwise", namespace="slotwise")
        self.tokens = {key: base64.b64decode(each).decode() for key, each in secret["data"].items()}

    def get(self, service, query=""):
        """The name of the pod that answers."""
        if service == "ranker":
            with grpc.insecure_channel(f"{self.ip}:9090") as channel:
                return channel.unary_unary("/t.Pod/Name")(b"", timeout=90).decode()
        try:
            return fetch(f"{self.url}/upstream/{service}/?{query}")
        except urllib.error.HTTPError as error:
            raise Refused(error.code, json.load(error)["error"]["message"]) from None

    def operate(self, path, method="GET"):
        headers = {"Authorization": f"Bearer {self.tokens['operator-token']}"}
        return fetch(urllib.request.Request(self.admin + path, headers=headers, method=method))

    def services(self):
        return {each["name"]: each for each in json.loads(self.operate("/services"))["services"]}

    def phase(self, service):
        return self.services()[service]["phase"]

    def metric(self, name, **labels):
        return metric(fetch(f"{self.admin}/metrics"), f"slotwise_{name}", **labels)

    def slotwise(self, *words, component=""):
        """Runs the command in the active agent's pod, or in the `-controller`'s."""
        return kubectl(
            "exec", f"svc/{NAME}{component}", "--", "slotwise", *words, namespace="slotwise"
        )

    def active(self):
        """The name of the agent's pod that holds the Lease."""
        return kubectl("get", "lease", NAME, "-o", "jsonpath={.spec.holderIdentity}")

    def agents(self):
        return listed("pods", "-l", f"slotwise/agent={POOL}", namespace="slotwise")

    def log(self):
        only = ("-l", f"slotwise/agent={POOL}", "--prefix", "--tail=-1", "--ignore-errors")
        return kubectl("logs", *only, namespace="slotwise")

    def books(self):
        """By the agent, the GPUs that are placed on each node, and those that are free."""
        text = fetch(f"{self.admin}/metrics")
        named = [node for node in GPUS if f'device="{node}"' in text]
        used, room = (
            Counter(
                {node: int(metric(text, f"slotwise_device_{what}", device=node)) for node in named}
            )
            for what in ("used", "capacity")
        )
        return +used, room - used

    def truth(self):
        """The same, by the cluster."""
        ours, free, names = Counter(), Counter(GPUS), self.services()
        for pod in listed("pods", "--all-namespaces"):
            limits = pod["spec"]["containers"][0]["resources"].get("limits", {})
            if node := pod["spec"].get("nodeName"):
                free[node] -= (count := int(limits.get(GPU, 0)))
                ours[node] += count * (pod["metadata"].get("labels", {}).get("app") in names)
        for node in listed("nodes"):
            free[node["metadata"]["name"]] *= not node["spec"].get("taints")
        return +ours, +free

    def await_true_books(self):
        wait_until(lambda: self.books() == self.truth(), 60, ignoring=[OSError])


class Refused(Exception):
    """With the status and the message."""
