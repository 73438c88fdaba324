"""Three agents that share, under load, and what can be done to one of them.

Each round does each of the harmless faults to one, in any order. All three then exit cleanly, and
the totals must be exact. Last, one is killed and one loses its power, which may lose their counts.
Each edge also has a service of every other protocol, whose totals are checked apart.
Services take file locks, so that one too many on an edge, or in the group, would be seen. While
edges cannot hear each other, each side may run a copy, and those are counted.
"""

import http.client
import json
import math
import os
import random
import signal
import threading
import time
from collections import Counter
from contextlib import closing
from itertools import count, permutations

import psutil

from benchmarks.ports import free_port
from slotwise import Client, SlotwiseError
from tests.faults.others import OtherProtocols
from tests.harness.cable import Cable
from tests.harness.programs import backend, fetch, wait_until, write_edge
from tests.harness.protocols import OTHERS

EDGES, CAPACITY = range(3), 2
HARMLESS = ("freeze", "stall", "cut off", "cut one way", "restart", "cordon", "stop")
MOODS = {"fail at": "fail", "hang at": "hang"}
DEADLY = ("kill", "cut the power of")
PARTITIONS = ("freeze", "stall", "cut off", "cut one way")
LIMITS = {
    "a": {"max_copies": 2, "max_concurrency": 2},
    "f": {"max_copies": 1},
    "e": {"sticky": True},
    "h": {"max_copies": 1},
}
SHARED, APPS = tuple("abcdefg"), ("h",)  # an app's requests must stay where they entered
BOUND = (
    *"aef",
    *APPS,
    *OTHERS,
)  # these may have to wait for a peer that is away, or cannot use one
_SHARES = (8, 6, 5, 4, 3, 2, 0.3, 0.6, 0.4, 1, 1)
LONGEST_HOLD, PATIENCE = 5.0, 60
IN_FLIGHT = 0.5  # a request that began so soon after a fault may have got in before it took effect


class PeerStage:
    def __init__(self, programs, rng):
        self._programs, self._rng, self._folder = programs, rng, programs.folder
        self._runs = programs.folder / "runs"
        self._runs.touch()
        self._port, self._ports = free_port(), [free_port() for _ in EDGES]
        self._controller = programs.controller(port=self._port)
        self._cables = {(a, b): Cable(self._ports[b]) for a, b in permutations(EDGES, 2)}
        self._agents, self._round = {}, []
        self._others, self._lost_of = [OtherProtocols() for _ in EDGES], Counter()
        self._victim, self._faults, self._silent_since = None, [], math.inf
        self._marks, self._threads = count(), []
        self._served, self._counted = Counter(), Counter()
        self._problems, self._answered, self._lost, self._longest = [], [], 0, 0.0
        self._errors = self._split_copies = 0
        self._start_all()

    def _service(self, number, name):
        flags = ["--events", self._runs, "--mood", self._folder / f"mood-{number}-{name}"]
        locks = [f"edge-{number}:{CAPACITY}"]
        if most := LIMITS.get(name, {}).get("max_copies"):
            locks.append(f"copies-{name}:{most}")
        flags += ["--locks", ",".join(f"{self._folder}/{lock}" for lock in locks)]
        consent = {"share": True} if name in SHARED else {}
        return {"command": backend(*flags)} | consent | LIMITS.get(name, {})

    def _start(self, number):
        services = {name: self._service(number, name) for name in (*SHARED, *APPS)}
        services |= self._others[number].services(self._service(number, "other"))
        keys = {
            "name": f"edge-{number}",
            "capacity": CAPACITY,
            "listen": f"127.0.0.1:{self._ports[number]}",
        }
        keys["peers"] = [cable.url for (a, _), cable in self._cables.items() if a == number]
        file = self._folder / f"edge-{number}.yaml"
        write_edge(file, services, controllers=[f"127.0.0.1:{self._port}"], **keys)
        state = os.environ | {"STATE_DIRECTORY": str(self._folder / "state")}
        self._agents[number] = self._programs.start("agent", file, "--log-format=json", env=state)

    def _wait_until_whole(self):
        for agent in self._agents.values():
            agent.ready("agent")
            wait_until(lambda agent=agent: agent.metric("slotwise_peer_up") == 2)
        self._victim = None

    def _start_all(self):
        for number in EDGES:
            self._start(number)
        self._wait_until_whole()
        self._stopping = threading.Event()
        self._load = threading.Thread(target=self._keep_asking, args=(self._rng.random(),))
        self._load.start()

    # The load, which never waits for an answer. Nobody is sent to an edge that cannot answer.

    def _keep_asking(self, seed):
        rng = random.Random(seed)
        while not self._stopping.wait(0.04):
            began = time.monotonic()  # first, so that none enters at an edge after its fault
            entry = rng.choice([number for number in EDGES if number != self._victim])
            service = rng.choices([*SHARED, *APPS, *OTHERS], _SHARES)[0]
            asked = entry, service, rng.choice([None, b"a body"]), rng.choice([0, 0, 0.3])
            self._threads.append(
                threading.Thread(target=self._ask, args=(*asked, rng.randrange(9), began))
            )
            self._threads[-1].start()

    def _ask_http(self, entry, service, query, body, client):
        """The edge that served it, if any did, and what was said."""
        try:
            with closing(
                http.client.HTTPConnection("127.0.0.1", self._ports[entry], PATIENCE)
            ) as to:
                path = f"/upstream/{service}/{query}"
                to.request("POST" if body else "GET", path, body, {"X-API-Key": str(client)})
                answer = to.getresponse()
                said = answer.read().decode()
                if answer.status in (200, 500):
                    self._errors += answer.status == 500
                    return answer.getheader("X-Served-By"), said
                return None, json.loads(said)["error"]["message"]
        except (OSError, http.client.HTTPException) as error:
            return None, repr(error)

    def _ask(self, entry, service, body, seconds, client, began):
        mark = f"mark-{next(self._marks)}"
        query, kind = f"?mark={mark}&seconds={seconds}", _kind_of(service)
        if kind == "http":
            served_by, said = self._ask_http(entry, service, query, body, client)
        else:
            answer = self._others[entry].ask(service, query)
            served_by, said = f"edge-{entry}" if answer.status else None, str(answer)
        took, (fault, victim, _) = time.monotonic() - began - seconds, self._last_fault()
        if served_by is not None:
            self._answered.append((mark, (served_by, kind)))
            if service in APPS and served_by != f"edge-{entry}":
                self._problems.append(f"{mark} entered at edge-{entry}, and went to {served_by}")
            if began > self._silent_since and service not in BOUND:
                self._longest = max(self._longest, took)
                if took > LONGEST_HOLD:
                    self._problems.append(f"{mark} was held {took:.1f} s after a {fault}")
            return
        self._lost += 1
        self._lost_of[kind] += 1
        if "Timeout" in said or not any(
            _excuses(*each, began, entry, said) for each in self._faults[-3:]
        ):
            where = f"{mark} for {service} at edge-{entry}"
            self._problems.append(f"{where}, after {fault} {victim}: {said}")

    def _last_fault(self):
        return self._faults[-1] if self._faults else ("", None, 0.0)

    def stop_load(self):
        self._stopping.set()
        self._load.join()
        while self._threads:
            self._threads.pop().join()

    # The faults.

    def next_fault(self):
        """Yields what it does, in words."""
        rng = self._rng
        if not self._round:
            harmless = [*HARMLESS, *MOODS]
            self._round = [*rng.sample(DEADLY, 2), *rng.sample(harmless, len(harmless))]
        fault, number = self._round.pop(), rng.choice(EDGES)
        if len(self._round) == 1:
            yield self._audit()
        time.sleep(rng.uniform(1, 2))
        yield "stop the controller" if fault == "stop" else f"{fault} edge-{number}"
        before, self._silent_since = self._extra_copies(), math.inf
        self._victim = None if fault in ("stop", "cordon", "cut one way", *MOODS) else number
        self._faults.append((fault, number, time.monotonic()))
        self._inflict(fault, number)
        self._wait_until_whole()
        self._split_copies += (self._extra_copies() - before) * (fault in PARTITIONS)
        if fault in DEADLY:
            yield self._audit(killed=f"edge-{number}")

    def _extra_copies(self):
        return self._runs.read_text().count("over-copies")

    def _inflict(self, fault, number):
        rng, agent = self._rng, self._agents[number]
        cables = [cable for ends, cable in self._cables.items() if number in ends]
        if fault == "stop":
            self._controller.stop()
            time.sleep(rng.uniform(1, 3))
            self._controller = self._programs.controller(port=self._port)
        elif fault in ("freeze", "stall"):
            agent.signal(signal.SIGSTOP)
            wait_until(lambda: psutil.Process(agent.pid).status() == psutil.STATUS_STOPPED)
            self._time_holds() if fault == "freeze" else time.sleep(rng.uniform(0.3, 4))
            agent.signal(signal.SIGCONT)
            time.sleep(1)  # for what was inside it to end
        elif fault in ("cut off", "cut one way"):
            for cable in cables if fault == "cut off" else [rng.choice(cables)]:
                cable.cut()
            self._time_holds() if fault == "cut off" else self._outlast_a_hold()
            for cable in cables:
                cable.mend()
            time.sleep(1)
        elif fault == "cordon":
            fetch(f"{agent.admin}/cordon", b"")
            time.sleep(rng.uniform(1, 3))
            fetch(f"{agent.admin}/uncordon", b"")
        elif fault in MOODS:
            moods = [self._folder / f"mood-{number}-{name}" for name in SHARED]
            for mood in moods:
                mood.write_text(MOODS[fault])
            time.sleep(rng.uniform(1, 3))
            for mood in moods:
                mood.write_text("")
        else:
            for cable in cables if fault == "cut the power of" else ():
                cable.forget()
            self._stop(agent) if fault == "restart" else agent.kill()
            time.sleep(rng.uniform(0, 2))
            self._start(number)

    def _time_holds(self):
        """The victim is silent by now. A request that began earlier may have got inside it."""
        self._silent_since = time.monotonic()
        self._outlast_a_hold()

    def _outlast_a_hold(self):
        time.sleep(LONGEST_HOLD + self._rng.uniform(1, 2))

    def _stop(self, *agents):
        for agent in agents:
            agent.process.terminate()
        for agent in agents:
            if (code := agent.process.wait(60)) != 0 or agent.events("totals_lost"):
                self._problems.append(f"an agent exited with {code}, or lost its totals")

    def _audit(self, killed=None, again=True):
        """A request that failed may have been counted. With none, the totals must be exact."""
        self.stop_load()
        self._stop(*self._agents.values())
        served = Counter(where for _, where in self._answered)
        counted = wait_until(self._totals, ignoring=[SlotwiseError])
        doubts, self._lost_of = self._lost_of, Counter()
        for where in {*counted, *served}:
            (edge, kind), before = where, self._counted[where] - self._served[where]
            over = counted[where] - served[where] - before
            if over > doubts[kind] or (over < 0 and edge != killed):
                self._problems.append(f"{edge} counted {over:+} against what it served by {kind}")
        new = served.total() - self._served.total(), counted.total() - self._counted.total()
        self._served, self._counted = served, counted
        if again:
            self._start_all()
        return "  all exit: {} served, {} counted, {} failed".format(*new, doubts.total())

    def _totals(self):
        totals = Counter()
        with Client(f"127.0.0.1:{self._port}") as client:
            for edge in client.list_edges():
                for service in client.get_placement(edge.name).placement.services:
                    totals[edge.name, _kind_of(service.name)] += service.arrivals
        return totals

    def finish(self):
        self._audit(again=False)
        runs = Counter(line.split()[0] for line in self._runs.read_text().splitlines())
        twice = [mark for mark, times in runs.items() if times > 1 and mark.startswith("mark")]
        never = [mark for mark, _ in self._answered if mark not in runs]
        self._problems += [f"{mark} ran {runs[mark]} times" for mark in twice + never]
        self._problems += [
            f"{mark}: {runs[mark]} times" for mark in runs if mark.startswith("over-edge")
        ]
        if extra := self._extra_copies() - self._split_copies:
            self._problems.append(f"max_copies was exceeded {extra} times with no partition")
        logs = [p.log_path for p in self._programs.started if "Traceback" in p.log]
        return self._problems + [f"{path} has a traceback" for path in logs]

    def summary(self):
        kinds = Counter(kind for _, (_, kind) in self._answered)
        others = ", ".join(f"{kinds[each]} {each}" for each in OTHERS)
        return (
            f"{len(self._answered) + self._lost} requests ({others}), "
            f"{self._lost} failed inside a lost peer, "
            f"{self._errors} answered 500 by a bad copy, "
            f"{self._split_copies} copies too many across a partition, "
            f"the longest hold by a silent one {self._longest:.1f} s"
        )


def _kind_of(service):
    return service if service in OTHERS else "http"


def _excuses(fault, victim, since, began, entry, said):
    """Only what was inside an agent that went away may fail. A broken answer names none."""
    at_victim = entry == victim or f"edge-{victim}" in said or "IncompleteRead" in said
    may_lose = fault in DEADLY or (fault == "restart" and entry == victim)
    return may_lose and at_victim and began < since + IN_FLIGHT
